import os
import subprocess
import sys
import threading

import pytest

from hazetorch.kernels.cpu import threads

needs_openmp = pytest.mark.skipif(threads._openmp is None, reason="needs GNU OpenMP on Linux")


@pytest.fixture(params=[pytest.param("team", marks=needs_openmp), "pool"])
def runner(request, set_threads):
    """Two threads are all of torch's, or only some."""
    set_threads(2 if request.param == "team" else 3)
    return request.param


def test_two_threads_work_at_once(runner):
    meeting = threading.Barrier(2, timeout=60)
    met = set()

    def work():
        meeting.wait()
        met.add(threading.get_ident())

    threads.run_on_threads(work, 2)
    in_python = {thread.ident for thread in threading.enumerate()}
    assert len(met) == 2
    assert (met <= in_python) == (runner == "pool")


@pytest.mark.parametrize("on_caller", [True, False])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_on_either_thread_reaches_the_caller(runner, on_caller, error):
    caller = threading.get_ident()
    meeting = threading.Barrier(2, timeout=60)

    def work():
        meeting.wait()
        if (threading.get_ident() == caller) == on_caller:
            raise error

    with pytest.raises(error):
        threads.run_on_threads(work, 2)
    threads.run_on_threads(meeting.wait, 2)


PRELUDE = """
import os, signal, threading, torch
torch.set_num_threads(2)
def in_torch():
    assert torch.ones(1_000_000).sum() == 1_000_000
def in_ours():
    from hazetorch.kernels.cpu.threads import run_on_threads
    run_on_threads(threading.Barrier(2).wait, 2)
"""
FORK = """
{parent}()
if os.fork() == 0:
    signal.alarm(100)
    {child}()
    os._exit(0)
assert os.wait()[1] == 0
{parent}()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    ("parent", "child"), [("in_ours", "in_torch"), ("in_ours", "in_ours"), ("in_torch", "in_ours")]
)
def test_no_fork_waits_on_the_threads_of_its_parent(parent, child):
    program = PRELUDE + FORK.format(parent=parent, child=child)
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", program], env=environment, timeout=200).returncode == 0
