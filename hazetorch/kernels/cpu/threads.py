"""Running a function on several threads at once.

After each operation, torch's OpenMP threads spin on their cores for some milliseconds, and would slow any
other threads by up to a half. So where it is safe, work that wants every core goes to those very threads.
All other work goes to a pool.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

Work = Callable[[], None]
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FORKED = 0x40  # among the flags of a Linux process, until it starts a program of its own
_SOFT_PAUSE = 1


class _Team:
    """The threads of the GNU OpenMP that torch has loaded."""

    def __init__(self) -> None:
        library = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        self._start = library.GOMP_parallel_start
        self._end = library.GOMP_parallel_end
        self._pause = library.omp_pause_resource_all

    def run(self, work: Work, threads: int) -> None:
        errors: list[BaseException] = []

        @_Callback
        def assist(_: None) -> None:
            try:
                work()
            except BaseException as error:  # ctypes would only print it
                errors.append(error)

        try:  # Ctrl-C can be raised as soon as the start returns
            self._start(assist, None, threads)
            work()
        finally:
            self._end()
        if errors:
            raise errors[0]

    def dismiss(self) -> None:
        """End the threads. OpenMP starts new ones when it next needs them."""
        self._pause(_SOFT_PAUSE)


def _may_be_a_fork() -> bool:
    """In one, OpenMP would wait for ever on the threads of the parent."""
    after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
    flags = int(after_name.split()[6])
    return flags == 0 or flags & _FORKED != 0  # some sandboxes report no flags


def _find_team() -> _Team | None:
    if sys.platform != "linux":
        return None
    try:
        return None if _may_be_a_fork() else _Team()
    except (OSError, AttributeError):  # another OpenMP, or too old a one
        return None


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hazetorch")


def _before_fork() -> None:
    if _team is not None:
        _team.dismiss()  # or the child's torch would wait on threads that we started


def _after_fork() -> None:
    global _team, _pool
    _team = None
    _pool = _new_pool()


_team = _find_team()
_pool = _new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


def together(work: Work, threads: int) -> None:
    """Call `work` on this thread and on others, up to `threads` in all. The calls must share one queue."""
    # A smaller team would end the spare threads, and torch would have to start them again.
    if _team is not None and threads == torch.get_num_threads():
        _team.run(work, threads)
        return
    helpers = [_pool.submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
