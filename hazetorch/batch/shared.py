"""Passing tensors between a fork and its parent, in memory that both map and a card can read."""

import io
import mmap
import pickle
from typing import Any, NamedTuple

import torch
from torch import Tensor

SHARED_BYTES = 20 * 2**20  # it holds 12 megapixels in 4:2:0
_ALIGNMENT = 64


class _Place(NamedTuple):
    offset: int  # in bytes
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class SharedMemory:
    """Holds the tensors of one message at a time. Those that do not fit go into the message itself."""

    def __init__(self) -> None:
        self._buffer = mmap.mmap(-1, SHARED_BYTES)
        with torch.inference_mode(False):
            self.bytes = torch.frombuffer(self._buffer, dtype=torch.uint8)
        self._used = 0

    def _at(self, place: _Place) -> Tensor:
        values = torch.frombuffer(self._buffer, dtype=place.dtype, offset=place.offset)
        return values.as_strided(place.shape, place.strides)

    def _offset_of(self, values: Tensor) -> int | None:
        offset = values.data_ptr() - self.bytes.data_ptr()
        return offset if 0 <= offset < SHARED_BYTES else None

    def empty_like(self, values: Tensor) -> Tensor:
        """A CPU tensor for the next message, in shared memory if there is room."""
        start = -(-self._used // _ALIGNMENT) * _ALIGNMENT
        if start + values.nbytes > SHARED_BYTES:
            return torch.empty_like(values, device="cpu")
        self._used = start + values.nbytes
        dense = values if values.is_contiguous() else torch.empty_like(values, device="meta")
        return self._at(_Place(start, values.dtype, values.shape, dense.stride()))

    def describe(self, values: Tensor) -> Any:
        if self._offset_of(values) is None:
            values = self.empty_like(values).copy_(values)
        if (offset := self._offset_of(values)) is None:
            return values.numpy()
        return _Place(offset, values.dtype, tuple(values.shape), values.stride())

    def find(self, description: Any) -> Tensor:
        return self._at(description) if isinstance(description, _Place) else torch.from_numpy(description)

    def dumps(self, message: object) -> bytes:
        file = io.BytesIO()
        _Pickler(file, self).dump(message)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        """Its tensors are valid until the next message is written."""
        self._used = 0
        return _Unpickler(io.BytesIO(data), self).load()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, memory: SharedMemory) -> None:
        super().__init__(file, protocol=5)
        self._memory = memory

    def persistent_id(self, value: object) -> Any:
        return self._memory.describe(value) if isinstance(value, Tensor) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, memory: SharedMemory) -> None:
        super().__init__(file)
        self._memory = memory

    def persistent_load(self, description: Any) -> Tensor:
        return self._memory.find(description)
