"""Processing whole files in forks of this process, which share no GIL and send no pixels through a pipe.

An engine that batches, as a GPU's does, stays in this process. Then a fork decodes and encodes, and passes
the pixels through shared memory. It never calls CUDA, which does not work after a fork.

A fork is only an optimisation for ordinary files. A file that is large, fails or kills its fork is processed
again on the threads, and only that attempt reports an error.
"""

import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cache, partial
from importlib.resources import as_file, files

import torch

from ..contract.modules import is_built_in
from ..formats.decode import read_picture
from ..formats.encode import encode
from ..formats.errors import DISK_FULL
from ..formats.images import JPEG
from ..formats.images.jpeg_planes import SUBSAMPLINGS
from ..workers.processes import ChildDied, Fork
from .engine import Request, Result
from .report import Outcome
from .server import Server
from .shared import SharedMemory
from .task import Task
from .worker import PIXELS_PER_THREAD, Worker, usable_cores

_FILES_PER_FORK = 8  # a fork then costs no more than a decoder process
_FILES_PER_SPARE_FORK = 200  # forks beyond the cores only fill the batches, which gains little
_MAX_BYTES = 4_000_000  # a larger file gains little, and is read twice if it has too many pixels
_PROGRESS_BARS = ("rich.", "tqdm.")


def _has_other_threads() -> bool:
    """A fork could hang on their locks, or while freeing their data. The kernels' own threads are idle."""
    others = set(threading.enumerate()) - {threading.current_thread()}
    return not all(
        thread.name.startswith("hazetorch") or type(thread).__module__.startswith(_PROGRESS_BARS)
        for thread in others
    )


def forks_for(tasks: list[Task], worker: Worker) -> int:
    """How many forks would speed these tasks up. Forking is safe only on Linux."""
    if sys.platform != "linux":
        return 0
    # A user's code may keep state, or hold resources that do not survive a fork.
    if not is_built_in(worker.settings.layer) or _has_other_threads():
        return 0
    count = min(worker.threads, len(tasks) // _FILES_PER_FORK)
    if not worker.settings.workers:
        count = min(count, usable_cores() + 1 + len(tasks) // _FILES_PER_SPARE_FORK)
    return count if count > 1 else 0


@cache
def _load_codecs() -> None:
    """This process decodes no user's file, so each fork would import the codecs and their plugins again."""
    with as_file(files("hazetorch") / "data/sample.jpg") as sample:
        encode(read_picture(sample, subsamplings=SUBSAMPLINGS), JPEG)


class ForkingWorker(Worker):
    """Each calling thread waits for one fork. Create it before those threads exist."""

    def __init__(self, worker: Worker, count: int) -> None:
        limit = min(worker.settings.max_pixels, PIXELS_PER_THREAD)  # so the forks need no shared budget
        super().__init__(replace(worker.settings, max_pixels=limit, workers=count), engines=worker.engines)
        self.stop = worker.stop
        self._idle: list[tuple[Fork, SharedMemory]] = []
        self._resources = ExitStack()
        _load_codecs()
        with suppress(OSError):  # the system allows no more processes
            for _ in range(count):
                memory = SharedMemory()
                self._idle.append((Fork(partial(self._run_here, memory)), memory))
        for _, memory in self._idle:  # only now, since a fork does not inherit pinned pages
            self._resources.enter_context(self.engine.transfers.pinned(memory.bytes))
        self._server = self._resources.enter_context(closing(Server(self.engines, self.kernels)))

    def _run_here(
        self, memory: SharedMemory, task: Task, call_parent: Callable[[bytes], bytes | None]
    ) -> Outcome | None:
        torch.set_num_threads(1)
        self._memory = memory
        self._call_parent = call_parent
        return super().__call__(task, exclusive=False)

    def _compute(self, requests: list[Request]) -> list[Result]:
        if self.engine.unbatched:
            return super()._compute(requests)
        reply = self._call_parent(self._memory.dumps(requests))
        if reply is None:
            raise ValueError("the engine failed")
        return self._memory.loads(reply)

    def close(self) -> None:
        with self._resources:
            for fork, _ in self._idle:  # all at once, since freeing a fork's memory is slow
                fork.ask_to_end()
            while self._idle:
                self._idle.pop()[0].close()

    def __call__(self, task: Task, exclusive: bool = False) -> Outcome | None:
        """None leaves the file to the threads."""
        try:
            if task.source.stat().st_size > _MAX_BYTES:
                return None
            fork, memory = self._idle.pop()
            outcome = fork(task, callback=partial(self._server, memory))
        except (OSError, IndexError, ChildDied):  # the file is gone, or this thread's fork is
            return None
        self._idle.append((fork, memory))
        if outcome and outcome.error == DISK_FULL:
            self.stop.set()
        elif outcome and outcome.error:
            return None
        return outcome
