"""Running a function on several threads at once.

After each operation, torch's OpenMP threads spin for some milliseconds, which slows other threads by up to
half. So where it is safe, work that needs every core runs on those OpenMP threads. All other work runs on a
thread pool.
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
_FORKED = 0x40  # PF_FORKNOEXEC: set from a fork until the next exec
_SOFT_PAUSE = 1


class _OpenMPThreads:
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

    def stop(self) -> None:
        """End the threads. OpenMP starts new ones when it next needs them."""
        self._pause(_SOFT_PAUSE)


def _may_be_a_fork() -> bool:
    """Whether this may be a forked process, where OpenMP would wait forever for the parent's threads."""
    after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
    flags = int(after_name.split()[6])
    return flags == 0 or flags & _FORKED != 0  # some sandboxes report no flags


def _find_openmp() -> _OpenMPThreads | None:
    if sys.platform != "linux":
        return None
    try:
        return None if _may_be_a_fork() else _OpenMPThreads()
    except (OSError, AttributeError):  # another OpenMP, or too old a one
        return None


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hazetorch")


def _before_fork() -> None:
    if _openmp is not None:
        _openmp.stop()  # or the child's torch would wait on threads that we started


def _after_fork() -> None:
    global _openmp, _pool
    _openmp = None
    _pool = _new_pool()


_openmp = _find_openmp()
_pool = _new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


def run_on_threads(work: Work, threads: int) -> None:
    """Call `work` on this thread and on others, up to `threads` in all. The calls must share one queue."""
    # A smaller team would end the spare threads, and torch would have to start them again.
    if _openmp is not None and threads == torch.get_num_threads():
        _openmp.run(work, threads)
        return
    helpers = [_pool.submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
