"""Whole files in forked copies of this process, which share no GIL and send no pixels through a pipe.

A fork is only a faster way for the usual file. What it fails on, dies on or finds large goes the way of
threads and helpers afterwards, and that alone gives the error.
"""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection, Pipe

import torch

from ..io.isolation import decode_here
from ..layer.base import Dehazer
from .report import Outcome
from .task import DISK_FULL, Task
from .worker import PIXELS_PER_THREAD, Worker

_FILES_PER_FORK = 8  # starting one costs no more than starting a helper
_MOST_BYTES = 4_000_000  # a larger file gains little, and would be read twice if it has too many pixels
_PROGRESS_BARS = ("rich.", "tqdm.")
Work = Callable[[Task], Outcome | None]


def _is_ours(layer: Dehazer) -> bool:
    """A user's own code may keep state, or hold what does not survive a fork."""
    parts = [*layer.modules(), *filter(callable, vars(layer).values())]
    return all(type(part).__module__.startswith(("hazetorch.", "torch.nn.")) for part in parts)


def _has_other_threads() -> bool:
    """A fork could hang on their locks, or while it frees their data. The kernels' own are idle."""
    others = set(threading.enumerate()) - {threading.current_thread()}
    return not all(
        thread.name.startswith("hazetorch") or type(thread).__module__.startswith(_PROGRESS_BARS)
        for thread in others
    )


def forks_for(tasks: list[Task], worker: Worker) -> int:
    """How many would speed these tasks up. Only Linux forks safely, and no GPU survives it."""
    if sys.platform != "linux" or not worker.compute.one_by_one:
        return 0
    if not _is_ours(worker.settings.layer) or _has_other_threads():
        return 0
    count = min(worker.threads, len(tasks) // _FILES_PER_FORK)
    return count if count > 1 else 0


@contextmanager
def _ready_to_fork() -> Iterator[None]:
    """Garbage is for this process to finalise. Python's warning is of threads that were found harmless."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield
    finally:
        if collecting:
            gc.enable()


def _serve(line: Connection, work: Work) -> None:
    torch.set_num_threads(1)
    with suppress(EOFError, OSError):  # the job was killed
        while task := line.recv():
            with warnings.catch_warnings(record=True) as caught:
                outcome = work(task)
            line.send((outcome, [warning.message for warning in caught]))


def _live(line: Connection, work: Work) -> None:
    """A fork's life. It works on a new thread, where the caller's settings do not hold, as in a pool."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the job decides what Ctrl-C ends
    sys.stdout = sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115  # past any progress bar
    gc.freeze()
    gc.enable()
    decode_here()
    thread = threading.Thread(target=_serve, args=(line, work))
    thread.start()
    thread.join()


class _Fork:
    def __init__(self, work: Work) -> None:
        self._line, theirs = Pipe()
        with theirs, _ready_to_fork():
            self._pid = os.fork()
            if self._pid == 0:
                try:
                    self._line.close()
                    _live(theirs, work)
                finally:
                    os._exit(0)

    def run(self, task: Task) -> Outcome | None:
        self._line.send(task)
        outcome, messages = self._line.recv()
        for message in messages:
            warnings.warn(message, stacklevel=1)
        return outcome

    def close(self) -> None:
        with suppress(OSError), self._line:
            self._line.send(None)
        with suppress(ChildProcessError):
            os.waitpid(self._pid, 0)


class ForkingWorker(Worker):
    """Each thread that calls it waits for a fork. None stands for a file that is left to the threads."""

    def __init__(self, worker: Worker, count: int) -> None:
        most = min(worker.settings.max_pixels, PIXELS_PER_THREAD)  # so they need no common budget
        super().__init__(replace(worker.settings, max_pixels=most, workers=count))
        self.stop = worker.stop
        self._idle: list[_Fork] = []

    def start(self) -> None:
        """Call it before the threads exist."""
        with suppress(OSError):  # the system allows no more processes
            for _ in range(self.threads):
                self._idle.append(_Fork(partial(super().__call__, alone=False)))

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def __call__(self, task: Task, alone: bool = False) -> Outcome | None:
        outcome = self._in_a_fork(task)
        if outcome is None or outcome.error is None:
            return outcome
        if outcome.error == DISK_FULL:
            self.stop.set()
            return outcome
        return None

    def _in_a_fork(self, task: Task) -> Outcome | None:
        try:
            if task.source.stat().st_size > _MOST_BYTES:
                return None
            fork = self._idle.pop()
        except (OSError, IndexError):  # the file is gone, or this thread's fork
            return None
        try:
            outcome = fork.run(task)
        except (EOFError, OSError):  # it died
            fork.close()
            return None
        self._idle.append(fork)
        return outcome
