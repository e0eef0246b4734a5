"""Running tasks on this machine's threads, so that decoding, compute and encoding overlap."""

from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from itertools import islice

import torch

from .devices import torch_threads
from .forks import ForkingWorker, forks_for
from .report import Outcome
from .sequence import run_sequence
from .task import Task, split_sequences
from .worker import Worker

_WARM_UP_TRIES = 4  # a file that fails, or is only copied, loads no kernels


@contextmanager
def _pool(worker: Worker) -> Iterator[Executor]:
    """A thread pool. Meanwhile torch has one thread, which is faster and gives reproducible results.

    On an interrupt, the files in progress are finished and no others are started.
    """
    pool = ThreadPoolExecutor(worker.threads, initializer=torch.set_num_threads, initargs=(1,))
    with torch_threads(1):
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _run_in_threads(
    tasks: list[Task], worker: Worker, pool: Executor
) -> Generator[Outcome, None, list[Task]]:
    """Run one file per thread. Returns the tasks that the worker declined."""
    queue = iter(tasks)
    running: dict[Future[Outcome | None], Task] = {}
    left: list[Task] = []
    while True:
        if not worker.stop.is_set():
            for task in islice(queue, 2 * worker.threads - len(running)):
                running[pool.submit(worker, task, exclusive=False)] = task
        if not running:
            return left
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            task = running.pop(future)
            if outcome := future.result():
                yield outcome
            else:
                left.append(task)


def _warm_up(tasks: list[Task], worker: Worker) -> Generator[Outcome, None, list[Task]]:
    """Dehaze one file of each extension, which loads or compiles the kernels that the forks then inherit.

    Returns the tasks that remain.
    """
    left = []
    tries = Counter[str]()
    with _pool(worker) as pool:
        for task in tasks:
            suffix = task.source.suffix.lower()
            if tries[suffix] >= _WARM_UP_TRIES or worker.stop.is_set():
                left.append(task)
                continue
            outcome = pool.submit(worker, task, exclusive=False).result()
            tries[suffix] += _WARM_UP_TRIES if outcome and outcome.haze is not None else 1
            if outcome:
                yield outcome
            else:
                left.append(task)
    return left


def _in_forks(tasks: list[Task], worker: Worker) -> Generator[Outcome, None, list[Task]]:
    """Return the tasks that are left for threads, which may be all."""
    pictures = [task for task in tasks if not task.copy and not task.is_video]
    count = forks_for(pictures, worker)
    if not count:
        return tasks
    pictures = yield from _warm_up(pictures, worker)
    with closing(ForkingWorker(worker, count)) as forking, _pool(forking) as pool:
        left = yield from _run_in_threads(pictures, forking, pool)
    return left + [task for task in tasks if task.copy or task.is_video]


def run_local(tasks: list[Task], worker: Worker, may_fork: bool = False) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come."""
    singles, sequences = split_sequences(tasks)
    if may_fork:
        singles = yield from _in_forks(singles, worker)
    with _pool(worker) as pool:
        large = yield from _run_in_threads(singles, worker, pool)
        for frames in sequences:
            yield from run_sequence(frames, worker, pool)
    # Frames and tiles must be processed in order, so each video or streamed image gets all cores.
    for task in sorted(large, key=lambda task: task.source):
        if not worker.stop.is_set() and (outcome := worker(task)):
            yield outcome
