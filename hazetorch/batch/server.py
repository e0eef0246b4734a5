"""Running the forks' requests on the engines, with few threads.

Each call into torch passes the GIL on. With a thread for each fork, that took longer than the calls.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from itertools import cycle, islice
from queue import Empty, SimpleQueue
from typing import NamedTuple

import torch

from .engine import Engine
from .shared import SharedMemory

_THREADS_PER_ENGINE = 2  # one queues a batch while the other waits for the card, or for a compiler


class _Call(NamedTuple):
    memory: SharedMemory
    message: bytes
    reply: Future[bytes | None]


class Server:
    def __init__(self, engines: list[Engine], kernels: Callable[[], AbstractContextManager[None]]) -> None:
        self._engines = cycle(engines)
        self._kernels = kernels
        self._calls = SimpleQueue[_Call]()
        threads = _THREADS_PER_ENGINE * len(engines)
        self._pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))

    def __call__(self, memory: SharedMemory, message: bytes) -> bytes | None:
        """The results of the requests in a message. None if they failed: a file's next attempt says why."""
        call = _Call(memory, message, Future())
        self._calls.put(call)
        self._pool.submit(self._serve)
        return call.reply.result()

    def _serve(self) -> None:
        """Answer a batch of the calls that wait, if any still does."""
        if self._calls.empty():
            return
        engine = next(self._engines)
        calls: list[_Call] = []
        with suppress(Empty):
            while len(calls) < engine.batch_size:
                calls.append(self._calls.get_nowait())
        replies: list[bytes | None] = [None] * len(calls)
        with suppress(Exception), self._kernels():
            replies = [*_replies(engine, calls)]
        for call, reply in zip(calls, replies, strict=True):
            call.reply.set_result(reply)

    def close(self) -> None:
        self._pool.shutdown()


def _replies(engine: Engine, calls: list[_Call]) -> list[bytes]:
    groups = [
        [request._replace(allocate=memory.empty_like) for request in memory.loads(message)]
        for memory, message, _ in calls
    ]
    results = iter(engine([request for group in groups for request in group]))
    return [
        call.memory.dumps(list(islice(results, len(group))))
        for call, group in zip(calls, groups, strict=True)
    ]
