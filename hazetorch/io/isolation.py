"""Running native decoders in helper processes, so that a file which crashes one fails alone.

A helper imports no torch, and serves many calls. The pickles pass only between our own processes.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

T = TypeVar("T")
_START = """
import sys
sys.path[:] = sys.argv[1:]
from hazetorch.io.isolation import serve
serve()
"""
_PIPE_BYTES = 2**20
_idle: list["_Helper"] = []
_expendable = False


class DecoderDied(ValueError):
    """The helper ended in the middle of a call."""


def _send(pipe: BinaryIO, message: object) -> None:
    """Arrays follow the pickle as they lie in memory, without a copy."""
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(message, 5, buffer_callback=buffers.append)
    pickle.dump((body, [buffer.raw().nbytes for buffer in buffers]), pipe)
    for buffer in buffers:
        pipe.write(buffer.raw())
    pipe.flush()


def _room(size: int) -> Any:
    import numpy as np  # here, so that a command can start a helper before it imports anything slow

    return np.empty(size, np.uint8)


def _receive(pipe: Any) -> Any:
    body, sizes = pickle.load(pipe)
    buffers = [_room(size) for size in sizes]
    if any(pipe.readinto(buffer) != len(buffer) for buffer in buffers):
        raise EOFError
    return pickle.loads(body, buffers=buffers)


def serve() -> None:
    """A helper's life: answer calls until the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the job decides what Ctrl-C ends
    requests = sys.stdin.buffer
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's stray output must not enter the replies
    import_module(".decode", __package__)  # which nearly every call needs

    def call_back(value: object) -> Any:
        _send(replies, ("call", value))
        return _receive(requests)

    with suppress(EOFError, BrokenPipeError):
        while True:
            function, args, calls_back = _receive(requests)
            try:
                result = function(*args, call_back) if calls_back else function(*args)
                _send(replies, ("return", result))
            except Exception as error:  # decoders raise every kind, and not all of them unpickle
                if isinstance(error, OSError) and (error.errno or 0) > 0:
                    _send(replies, ("raise", OSError(error.errno, error.strerror, error.filename)))
                else:
                    _send(replies, ("raise", ValueError(str(error) or repr(error))))
    os._exit(0)


def _search_path() -> list[str]:
    """This process's, less the working folder: a download may have a `types.py` of its own."""
    here = os.getcwd()
    folders = [os.path.abspath(folder) for folder in sys.path]
    return [*(folder for folder in folders if folder != here), str(Path(__file__).parents[2])]


class _Helper:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", _START, *_search_path()]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        self.process: Any = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        with suppress(ImportError, AttributeError, OSError):  # Linux only: far fewer hand-overs
            import fcntl

            for pipe in (self.process.stdin, self.process.stdout):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)  # type: ignore[arg-type]

    def exchange(self, message: object) -> tuple[str, Any]:
        try:
            _send(self.process.stdin, message)
            return _receive(self.process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            code = self.close()
            cause = signal.strsignal(-code) if code < 0 else f"status {code}"
            raise DecoderDied(f"its decoder crashed ({cause})") from None

    def close(self) -> int:
        with suppress(OSError):
            self.process.stdin.close()
        self.process.stdout.close()
        with suppress(subprocess.TimeoutExpired):
            return self.process.wait(2)
        self.process.kill()
        return self.process.wait()


def decode_here() -> None:
    """From now on, use no helpers: this process may crash as they may."""
    global _expendable
    _expendable = True


def isolated(function: Callable[..., T], *args: Any, callback: Callable[[Any], Any] | None = None) -> T:
    """`function(*args)` in a helper. A `callback` is passed on as the last argument, and runs here."""
    if _expendable:
        return function(*args, callback) if callback else function(*args)
    try:
        helper = _idle.pop()
    except IndexError:
        helper = _Helper()
    try:
        # The helper stays in the folder where it started.
        args = tuple(x.absolute() if isinstance(x, Path) else x for x in args)
        kind, value = helper.exchange((function, args, callback is not None))
        while kind == "call" and callback:
            kind, value = helper.exchange(callback(value))
    except BaseException:
        helper.close()
        raise
    _idle.append(helper)
    if kind == "raise":
        raise value
    return value


def warm_up() -> None:
    """Start a helper, which imports its decoders while this process goes on."""
    if not _idle:
        _idle.append(_Helper())


def twice(attempt: Callable[[], T]) -> T:
    """Try again after a crash: it may have been the last file that spoilt the helper's memory."""
    try:
        return attempt()
    except DecoderDied:
        dismiss()
        return attempt()


@atexit.register
def dismiss() -> None:
    """End the helpers that are idle."""
    with suppress(IndexError):
        while True:
            _idle.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # they answer to the parent
