"""Decoding, dehazing and encoding at the same time."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
_UNDER_WAY = 3  # parcels, which keeps memory flat


def overlap(parcels: Iterable[T], treat: Callable[[T], T], write: Callable[[T], None]) -> None:
    """`write(treat(parcel))` for each in order. This thread reads them, and each step has one of its own.

    A parcel is written as soon as it can be, even while the next has not come. When this returns or raises,
    no step is running.
    """
    treating = ThreadPoolExecutor(1)
    writing = ThreadPoolExecutor(1)
    under_way = deque[Future[None]]()

    def write_when_treated(treated: Future[T]) -> None:
        write(treated.result())

    try:
        for parcel in parcels:
            under_way.append(writing.submit(write_when_treated, treating.submit(treat, parcel)))
            while under_way and (len(under_way) >= _UNDER_WAY or under_way[0].done()):
                under_way.popleft().result()
        for future in under_way:
            future.result()
    finally:
        treating.shutdown(cancel_futures=True)
        writing.shutdown(cancel_futures=True)
