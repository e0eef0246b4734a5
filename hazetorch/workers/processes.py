"""Child processes that run functions for this one, so that a file which crashes a decoder fails alone.

There is one protocol and two ways to start a child. A `Decoder` is a fresh interpreter that never imports
torch. A `Fork` is a copy of this process, model included. Pickles pass only between our own processes.
"""

import atexit
import gc
import inspect
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from ..formats.errors import FileError, describe, is_system_error
from . import messages
from .signals import leave_stopping_to_parent

T = TypeVar("T")
_START = """
import sys
sys.path[:] = sys.argv[2:]
from hazetorch.workers.processes import serve_decoder
serve_decoder(int(sys.argv[1]))
"""
_PIPE_BYTES = 2**20
# Linux gives a user 64 MiB of pipes, and beyond that shrinks every new pipe of any program to two pages.
_large_pipes = threading.BoundedSemaphore(4)  # decoders that may have them
_idle: list["Decoder"] = []
_in_fork = False


class ChildDied(ValueError):
    """The child process ended in the middle of a call."""


def _picklable(error: Exception) -> Exception:
    if is_system_error(error):
        return OSError(error.errno, error.strerror, error.filename2 or error.filename)
    return type(error)(*error.args) if isinstance(error, FileError) else ValueError(describe(error))


def _serve(
    requests: Any, replies: Any, shared: Any = None, inherited: Callable[..., Any] | None = None
) -> None:
    """The child's loop. A request without a function calls `inherited`."""

    def call_parent(value: object) -> Any:
        messages.send(replies, ("call", value), shared)
        return messages.receive(requests, shared)

    def answer(function: Any, args: tuple[Any, ...], has_callback: bool) -> None:
        result = (function or inherited)(*args, *([call_parent] if has_callback else []))  # type: ignore[misc]
        if inspect.isgenerator(result):
            for item in result:
                messages.send(replies, ("yield", item))
            result = None
        messages.send(replies, ("return", result))

    with suppress(EOFError, BrokenPipeError):
        while request := messages.receive(requests):
            try:
                answer(*request)
            except Exception as error:  # decoders raise any type
                messages.send(replies, ("raise", _picklable(error)))


def serve_decoder(shared: int) -> None:
    leave_stopping_to_parent()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's prints must not mix with the replies
    import_module("hazetorch.formats.decode")  # nearly every call needs it
    _serve(sys.stdin.buffer, replies, messages.open_shared(shared))
    os._exit(0)


class _Child:
    requests: Any
    replies: Any
    shared: Any = None

    def _wait(self) -> int:
        raise NotImplementedError

    def send(self, message: object, shared: Any = None) -> None:
        with suppress(OSError):  # if the child is dead, `receive` reports how it died
            messages.send(self.requests, message, shared)

    def receive(self) -> tuple[str, Any]:
        try:
            return messages.receive(self.replies, self.shared)
        except (EOFError, OSError, pickle.UnpicklingError):
            code = self.close()
            cause = signal.strsignal(-code) if code < 0 else f"status {code}"
            raise ChildDied(f"its decoder crashed ({cause})") from None

    def close(self) -> int:
        """End the child, and return its exit code."""
        with suppress(OSError):
            self.requests.close()
        self.replies.close()
        if self.shared:
            self.shared.close()
        return self._wait()


def _search_path() -> list[str]:
    """`sys.path` without the working folder, where a downloaded `types.py` could shadow a module."""
    here = os.getcwd()
    folders = [os.path.abspath(folder) for folder in sys.path]
    return [*(folder for folder in folders if folder != here), str(Path(__file__).parents[2])]


class Decoder(_Child):
    def __init__(self) -> None:
        shared = messages.create_shared()
        self.shared = messages.open_shared(shared)
        command = [sys.executable, "-P", "-c", _START, str(shared), *_search_path()]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            pass_fds=[shared] if self.shared else [],
        )
        self.requests = self.process.stdin
        self.replies = self.process.stdout
        self._has_large_pipes = _large_pipes.acquire(blocking=False)
        if self._has_large_pipes:
            self._enlarge_pipes()

    def _enlarge_pipes(self) -> None:
        with suppress(ImportError, AttributeError, OSError):  # Linux only; saves many context switches
            import fcntl

            for pipe in (self.requests, self.replies):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def _wait(self) -> int:
        if self._has_large_pipes:
            self._has_large_pipes = False
            _large_pipes.release()
        with suppress(subprocess.TimeoutExpired):
            return self.process.wait(2)
        self.process.kill()
        return self.process.wait()


@contextmanager
def _gc_paused() -> Iterator[None]:
    """A fork must not finalise the parent's garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _serve_fork(requests: int, replies: int, function: Callable[..., Any]) -> None:
    global _in_fork
    _in_fork = True
    leave_stopping_to_parent()
    sys.stdout = sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115  # past any progress bar
    gc.freeze()
    gc.enable()

    def with_warnings(*args: Any) -> tuple[Any, list[Any]]:
        with warnings.catch_warnings(record=True) as caught:
            return function(*args), [warning.message for warning in caught]

    # On a new thread, as in a pool, the caller's thread-local settings do not apply.
    thread = threading.Thread(
        target=_serve, args=(os.fdopen(requests, "rb"), os.fdopen(replies, "wb"), None, with_warnings)
    )
    thread.start()
    thread.join()


class Fork(_Child):
    """Calling it runs `function` in a fork, which decodes by itself. Forking must be safe."""

    def __init__(self, function: Callable[..., Any]) -> None:
        their_requests, our_requests = os.pipe()
        our_replies, their_replies = os.pipe()
        self.requests = os.fdopen(our_requests, "wb")
        self.replies = os.fdopen(our_replies, "rb")
        try:
            with _gc_paused(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._pid = os.fork()
                if self._pid == 0:
                    try:
                        self.requests.close()
                        self.replies.close()
                        _serve_fork(their_requests, their_replies, function)
                    finally:
                        os._exit(0)
        finally:
            os.close(their_requests)
            os.close(their_replies)

    def __call__(self, *args: Any, callback: Callable[[Any], Any]) -> Any:
        """`callback` is passed as the last argument, and runs in this process. It must not raise."""
        self.send((None, args, True))
        kind, value = self.receive()
        while kind == "call":
            self.send(callback(value))
            kind, value = self.receive()
        if kind == "raise":
            raise value
        result, caught = value
        for message in caught:
            warnings.warn(message, stacklevel=1)
        return result

    def ask_to_end(self) -> None:
        if not self.requests.closed:
            self.send(None)  # later forks hold this pipe open, so closing it would not end this one
            with suppress(OSError):
                self.requests.close()

    def close(self) -> int:
        self.ask_to_end()
        return super().close()

    def _wait(self) -> int:
        with suppress(ChildProcessError):
            return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        return 0


def _replies(function: Callable[..., Any], args: tuple[Any, ...], callback: Any) -> Iterator[Any]:
    """Run a call in a `Decoder`. Yields what the function yields, and then what it returns."""
    try:
        decoder = _idle.pop()
    except IndexError:
        decoder = Decoder()
    try:
        # The child keeps the working folder that it started in.
        args = tuple(x.absolute() if isinstance(x, Path) else x for x in args)
        decoder.send((function, args, callback is not None))
        kind, value = decoder.receive()
        while kind in ("call", "yield"):
            if kind == "call":
                decoder.send(callback(value), decoder.shared)
            else:
                yield value
            kind, value = decoder.receive()
    except BaseException:
        decoder.close()
        raise
    _idle.append(decoder)
    if kind == "raise":
        raise value
    yield value


def isolated(function: Callable[..., T], *args: Any, callback: Callable[[Any], Any] | None = None) -> T:
    """`function(*args)` in a child. A `callback` is passed as the last argument, and runs in this process."""
    if _in_fork:
        return function(*args, callback) if callback else function(*args)
    (result,) = _replies(function, args, callback)
    return result


def isolated_items(function: Callable[..., Iterator[T]], *args: Any) -> Iterator[T]:
    """The items of a generator that runs in a child, one item ahead. It must not yield None."""
    return (item for item in _replies(function, args, None) if item is not None)


def keep_pipes_small() -> None:
    """For one of many processes that share the user's limit."""
    while _large_pipes.acquire(blocking=False):
        pass


def warm_up() -> None:
    """Start a decoder, which imports its libraries while this process continues."""
    if not _idle:
        _idle.append(Decoder())


def retry_after_crash(attempt: Callable[[], T]) -> T:
    """Try once more in a new child: an earlier file may have corrupted the memory of the one that died."""
    try:
        return attempt()
    except ChildDied:
        close_idle()
        return attempt()


@atexit.register
def close_idle() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # those decoders belong to the parent
