"""Decoding, dehazing and encoding at the same time."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
_IN_FLIGHT = 3  # chunks, which bounds memory


def run_pipeline(chunks: Iterable[T], process: Callable[[T], T], write: Callable[[T], None]) -> None:
    """Call `write(process(chunk))` for each chunk in order. Reading, processing and writing each have a
    thread.

    A chunk is written as soon as it is ready, even before the next arrives. When this returns or raises, no
    step is running.
    """
    processing = ThreadPoolExecutor(1)
    writing = ThreadPoolExecutor(1)
    in_flight = deque[Future[None]]()

    def write_when_processed(processed: Future[T]) -> None:
        write(processed.result())

    try:
        for chunk in chunks:
            in_flight.append(writing.submit(write_when_processed, processing.submit(process, chunk)))
            while in_flight and (len(in_flight) >= _IN_FLIGHT or in_flight[0].done()):
                in_flight.popleft().result()
        for future in in_flight:
            future.result()
    finally:
        processing.shutdown(cancel_futures=True)
        writing.shutdown(cancel_futures=True)
