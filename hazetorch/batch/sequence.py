"""A folder of frames as a video. They are dehazed in order, while other threads read ahead and write behind.

A frame's result depends on all before it. So a job that continues dehazes those again, without writing.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future

import torch

from ..io.isolation import twice
from ..io.picture import Picture
from ..layer.memory import SMOOTHING, Memory
from ..metrics import haze
from . import still
from .compute import Compute, Request, Result
from .report import Outcome
from .task import Task
from .worker import Worker, check_is_file

_AHEAD = 3  # frames that are being read, and as many that are being written


class _InOrder:
    """`Compute` for the frames of one sequence, which it smooths over time."""

    def __init__(self, compute: Compute) -> None:
        self._compute = compute
        self._memory = Memory()
        self._panorama = False

    @torch.inference_mode()
    def __call__(self, request: Request) -> Result:
        if request.panorama != self._panorama:  # which keeps other averages
            self._memory = Memory()
            self._panorama = request.panorama
        layer = self._compute.layer_for(request.panorama)
        image = request.image.to(self._compute.device)
        mask = None if request.mask is None else request.mask.to(image.device)
        self._memory.advance(image, mask, SMOOTHING)
        amount = haze(image, mask=mask).cpu()
        if not request.maps:
            radiance, _ = layer._dehaze(image, mask, self._memory)
            return Result(amount, radiance.cpu())
        scene = layer._decompose(image, mask, self._memory)
        return Result(amount, scene.radiance.cpu(), scene.transmission.cpu(), scene.depth.cpu())


def _read(task: Task, worker: Worker) -> Picture | None:
    check_is_file(task)
    return twice(lambda: still.read(task, worker.settings))


def _read_ahead(frames: list[Task], worker: Worker, pool: Executor) -> Iterator[Future[Picture | None]]:
    reading = deque[Future[Picture | None]]()
    for task in frames:
        reading.append(pool.submit(_read, task, worker))
        if len(reading) > _AHEAD:
            yield reading.popleft()
    yield from reading


def _outcome(task: Task, worker: Worker, future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return worker.fail(task, error)


def run_sequence(frames: list[Task], worker: Worker, pool: Executor) -> Iterator[Outcome]:
    """An outcome for each frame. If one cannot be read, the rest go on as if it were not there."""
    settings = worker.settings
    compute = _InOrder(worker.compute)
    writing = deque[tuple[Task, Future[Outcome]]]()
    for task, reading in zip(frames, _read_ahead(frames, worker, pool), strict=True):
        if worker.stop.is_set():
            break
        try:
            picture = reading.result()
            if picture is None:
                yield still.copy_label_map(task, settings)
                continue
            with worker.kernels():
                found = still.dehaze(task, settings, picture, compute)
        except Exception as error:  # one bad file must not end the job
            yield worker.fail(task, error)
            continue
        if task.exists and not settings.overwrite:
            yield task.skipped()
            continue
        writing.append((task, pool.submit(still.write, task, settings, picture, found)))
        if len(writing) > _AHEAD:
            oldest, future = writing.popleft()
            yield _outcome(oldest, worker, future)
    for task, future in writing:
        yield _outcome(task, worker, future)
