"""A folder of frames as a video. They are dehazed in order, while other threads read and write.

A frame's result depends on all earlier frames. So a resumed job dehazes those again, without writing them.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from functools import partial

from ..formats.picture import Picture
from ..workers.processes import retry_after_crash
from . import still
from .engine import Video
from .outputs import is_finished, skipped
from .report import Outcome
from .route import Route
from .task import Task
from .worker import Worker

_AHEAD = 3  # frames that are being read, and as many that are being written
Read = tuple[Route, Picture | None]


def _read(task: Task, worker: Worker) -> Read:
    route = worker.route_for(task)
    return route, retry_after_crash(lambda: still.read(task, route, worker.settings))


def _read_ahead(frames: list[Task], worker: Worker, pool: Executor) -> Iterator[Future[Read]]:
    reading = deque[Future[Read]]()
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
    video = Video()
    writing = deque[tuple[Task, Future[Outcome]]]()
    for task, reading in zip(frames, _read_ahead(frames, worker, pool), strict=True):
        if worker.stop.is_set():
            break
        try:
            route, picture = reading.result()
            if picture is None:
                yield still.copy_label_map(task, settings)
                continue
            with worker.kernels():
                found = still.dehaze(task, settings, picture, partial(worker.engine, video=video))
        except Exception as error:  # one bad file must not end the job
            yield worker.fail(task, error)
            continue
        if is_finished(task, settings):
            yield skipped(task, settings)
            continue
        writing.append((task, pool.submit(still.write, task, route, settings, picture, found)))
        if len(writing) > _AHEAD:
            oldest, future = writing.popleft()
            yield _outcome(oldest, worker, future)
    for task, future in writing:
        yield _outcome(task, worker, future)
