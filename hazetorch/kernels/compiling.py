"""Telling a caller that its call is about to compile a kernel, which takes seconds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_callback: ContextVar[Callable[[], object] | None] = ContextVar("hazetorch_before_compiling", default=None)


@contextmanager
def before_compiling(callback: Callable[[], object]) -> Iterator[None]:
    """Call this before the first kernel that this thread compiles within the block."""
    token = _callback.set(callback)
    try:
        yield
    finally:
        _callback.reset(token)


def announce_compiling() -> None:
    if callback := _callback.get():
        _callback.set(None)
        callback()
