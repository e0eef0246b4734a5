"""Running tasks on this machine's threads, so that decoding, compute and encoding overlap."""

from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice

import torch

from .plan import Task
from .report import Outcome
from .worker import Worker


def run_local(tasks: list[Task], worker: Worker) -> Generator[Outcome, None, None]:
    """Yield outcomes as they come. On an interrupt, the files under way are finished and no more begun."""
    images, threads = (task for task in tasks if not task.is_video), torch.get_num_threads()
    running: set[Future[Outcome]] = set()
    # A thread a file wastes no time on hand-overs, and gives the same bytes whatever the number of cores.
    pool = ThreadPoolExecutor(worker.threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        while True:
            if not worker.stop.is_set():
                running |= {
                    pool.submit(worker, task) for task in islice(images, 2 * worker.threads - len(running))
                }
            if not running:
                break
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
    # Frames must go in order, so a video gets all the cores in place of one.
    yield from (worker(task) for task in tasks if task.is_video and not worker.stop.is_set())
