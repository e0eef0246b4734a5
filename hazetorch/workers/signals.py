"""Ending on SIGTERM as on Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Terminated(KeyboardInterrupt):
    """SIGTERM, as `docker stop` and `systemctl stop` send it."""


def error_for(number: int) -> type[KeyboardInterrupt]:
    return Terminated if number == signal.SIGTERM else KeyboardInterrupt


def _terminate(*_: object) -> None:
    raise Terminated


@contextmanager
def handling(numbers: tuple[signal.Signals, ...], handler: Callable[..., None]) -> Iterator[None]:
    """Handle those of the signals that the program neither ignores nor handles itself."""
    replaced: dict[signal.Signals, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler, _terminate):
                replaced[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in replaced.items():
            signal.signal(number, previous)


def raising_on_sigterm() -> Any:
    return handling((signal.SIGTERM,), _terminate)


@contextmanager
def keeping_sigterm_handler() -> Iterator[None]:
    """Around a library that installs its own."""
    previous = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if previous is not None and signal.getsignal(signal.SIGTERM) is not previous:
            signal.signal(signal.SIGTERM, previous)


def leave_stopping_to_parent() -> None:
    """For a child process. It finishes its file, and ends when its parent closes their pipe."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
