"""Running the forks' requests on the engines, with one thread at a time for each.

Each call into torch passes the GIL on. With a thread for each fork, that takes longer than the calls.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from itertools import cycle, islice
from queue import Empty, SimpleQueue
from typing import NamedTuple

import torch

from .engine import Engine
from .shared import SharedMemory

_MAX_WAIT_SECONDS = 0.05  # a longer batch waits for the card or a compiler, so a second one starts


class _Call(NamedTuple):
    memory: SharedMemory
    message: bytes
    reply: Future[bytes | None]


class Server:
    def __init__(self, engines: list[Engine], kernels: Callable[[], AbstractContextManager[None]]) -> None:
        self._engines = cycle(engines)
        self._kernels = kernels
        self._calls = SimpleQueue[_Call]()
        self._turns = threading.Semaphore(len(engines))
        self._pool = ThreadPoolExecutor(2 * len(engines), initializer=torch.set_num_threads, initargs=(1,))

    def __call__(self, memory: SharedMemory, message: bytes) -> bytes | None:
        """The results of the requests in a message. None if they failed: a file's next attempt says why."""
        call = _Call(memory, message, Future())
        self._calls.put(call)
        self._pool.submit(self._serve)
        return call.reply.result()

    def _serve(self) -> None:
        if self._calls.empty():  # an earlier batch took this call too
            return
        has_turn = self._turns.acquire(timeout=_MAX_WAIT_SECONDS)
        try:
            self._answer(next(self._engines))
        finally:
            if has_turn:
                self._turns.release()

    def _answer(self, engine: Engine) -> None:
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
