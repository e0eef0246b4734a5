"""Bounding memory, however many threads decode."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class PixelBudget:
    """Limits the pixels that all threads together hold."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._used = 0
        self._changed = threading.Condition()

    @contextmanager
    def lease(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that waits until that many pixels are free. They are released on exit."""
        held = 0

        def take(pixels: int) -> None:
            nonlocal held
            with self._changed:
                self._changed.wait_for(lambda: self._used == 0 or self._used + pixels <= self._limit)
                self._used += pixels
                held = pixels

        try:
            yield take
        finally:
            with self._changed:
                self._used -= held
                self._changed.notify_all()
