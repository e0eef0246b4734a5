"""A folder of frames as a video. They are dehazed in order, while other threads read and write.

A frame's result depends on all earlier frames. So a resumed job dehazes those again, without writing them.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future

import torch

from ..api import VideoDehazer, step_ycbcr
from ..contract.ycbcr import YCbCr
from ..formats.picture import Picture
from ..workers.processes import retry_after_crash
from . import still
from .compute import Compute, Request, Result, batch_of, results_for
from .outputs import is_finished, skipped
from .report import Outcome
from .task import Task
from .worker import Worker, check_is_file

_AHEAD = 3  # frames that are being read, and as many that are being written


class _Smoothed:
    """Like `Compute`, for the frames of one sequence in order."""

    def __init__(self, compute: Compute) -> None:
        self._compute = compute
        self._video = VideoDehazer(compute.layer_for(panorama=False))
        self._panorama = False

    @torch.inference_mode()
    def __call__(self, request: Request) -> Result:
        if request.panorama != self._panorama:
            self._video = VideoDehazer(self._compute.layer_for(request.panorama))
            self._panorama = request.panorama
        if isinstance(request.image, YCbCr):
            planes, haze = step_ycbcr(self._video, request.image)
            return Result(haze.score, planes)
        batch = batch_of([self._compute.upload(request)])
        radiance = self._video.step(*batch)
        (result,) = results_for(self._video.layer, batch, self._video.last_estimate, radiance, request.maps)
        return self._compute.download(result, self._compute.transfers.mark())


def _read(task: Task, worker: Worker) -> Picture | None:
    check_is_file(task)
    return retry_after_crash(lambda: still.read(task, worker.settings, worker.compute))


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
    """Yield an outcome for each frame. A frame that cannot be read is left out of the sequence."""
    settings = worker.settings
    compute = _Smoothed(worker.compute)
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
        if is_finished(task, settings):
            yield skipped(task, settings)
            continue
        writing.append((task, pool.submit(still.write, task, settings, picture, found)))
        if len(writing) > _AHEAD:
            oldest, future = writing.popleft()
            yield _outcome(oldest, worker, future)
    for task, future in writing:
        yield _outcome(task, worker, future)
