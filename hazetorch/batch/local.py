"""Running tasks on this machine's threads, so that decoding, compute and encoding overlap."""

from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice

import torch

from .report import Outcome
from .sequence import run_sequence
from .task import Task, sort_out
from .worker import Worker


@contextmanager
def _pool(worker: Worker) -> Iterator[Executor]:
    """Torch gets one thread meanwhile, which saves hand-overs and gives the same bytes on any cores.

    On an interrupt, the files under way are finished and no more begun.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(worker.threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _side_by_side(tasks: list[Task], worker: Worker, pool: Executor) -> Generator[Outcome, None, list[Task]]:
    """A thread a file. Return those that want the machine to themselves."""
    queue = iter(tasks)
    running: dict[Future[Outcome | None], Task] = {}
    large: list[Task] = []
    while True:
        if not worker.stop.is_set():
            for task in islice(queue, 2 * worker.threads - len(running)):
                running[pool.submit(worker, task, alone=False)] = task
        if not running:
            return large
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            task = running.pop(future)
            if outcome := future.result():
                yield outcome
            else:
                large.append(task)


def run_local(tasks: list[Task], worker: Worker) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come."""
    singles, sequences = sort_out(tasks)
    with _pool(worker) as pool:
        large = yield from _side_by_side(singles, worker, pool)
        for frames in sequences:
            yield from run_sequence(frames, worker, pool)
    # Frames and bands must go in order, so a video or a streamed picture gets all the cores in place of one.
    for task in sorted(large, key=lambda task: task.source):
        if not worker.stop.is_set() and (outcome := worker(task)):
            yield outcome
