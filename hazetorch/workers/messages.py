"""Messages between our own processes: a pickle on a pipe, and its arrays as raw buffers, without a copy.

The arrays follow on the pipe, or go into a shared file in memory. That is several times as fast, but holds
one message at a time. So it serves callbacks, where the two sides take turns.
"""

import os
import pickle
from contextlib import suppress
from typing import Any

_NONE = -1
_STANDARD_STREAMS = 3


def create_shared() -> int:
    """The descriptor of a file in memory, for `open_shared`. Only Linux has them."""
    with suppress(AttributeError, OSError):
        descriptor = os.memfd_create("hazetorch")
        if descriptor >= _STANDARD_STREAMS:  # in a child, those numbers are taken
            return descriptor
        os.close(descriptor)
    return _NONE


def open_shared(descriptor: int) -> Any:
    """Unbuffered, since the other process writes to it too."""
    return None if descriptor == _NONE else os.fdopen(descriptor, "r+b", buffering=0)


def _share(buffers: list[memoryview], shared: Any) -> bool:
    """Whether they fitted. A limit on the size of files applies to this one too."""
    with suppress(OSError):
        shared.seek(0)
        return all(shared.write(buffer) == buffer.nbytes for buffer in buffers)
    return False


def send(pipe: Any, message: object, shared: Any = None) -> None:
    arrays: list[pickle.PickleBuffer] = []
    body = pickle.dumps(message, 5, buffer_callback=arrays.append)
    buffers = [array.raw() for array in arrays]
    is_shared = shared is not None and _share(buffers, shared)
    pickle.dump((body, [buffer.nbytes for buffer in buffers], is_shared), pipe)
    if not is_shared:
        pipe.writelines(buffers)
    pipe.flush()


def _allocate(size: int) -> Any:
    import numpy as np  # imported late, so that a command can start a child before any slow import

    return np.empty(size, np.uint8)


def receive(pipe: Any, shared: Any = None) -> Any:
    body, sizes, is_shared = pickle.load(pipe)
    if is_shared:
        shared.seek(0)
    source = shared if is_shared else pipe
    buffers = [_allocate(size) for size in sizes]
    if any(source.readinto(buffer) != len(buffer) for buffer in buffers):
        raise EOFError
    return pickle.loads(body, buffers=buffers)
