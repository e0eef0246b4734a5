"""Copying images to a device and results back, on the threads that own the files."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

# Of pinned memory per thread, whatever the images' sizes. torch would round any other size up to a power of
# two, and keep each size that it has used.
STAGING_BYTES = 2**23
_PORTABLE = 1  # a flag of cudaHostRegister: for every card
_thread = threading.local()

Allocate = Callable[[Tensor], Tensor]  # an empty CPU tensor like the one given


class Transfers:
    """For the CPU and MPS. MPS takes work from one thread at a time, so copies share the compute lock."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.lock = threading.RLock()  # held while work is queued on the device

    def upload(self, values: Tensor) -> Tensor:
        """Pinned values may be read later, so leave them unchanged until a result has been downloaded."""
        if self.device.type == "cpu":
            return values
        with self.lock:
            return values.to(self.device)

    def mark(self) -> Any:
        """For `download`: the end of the work that was queued so far."""
        return None

    def download(self, tensors: list[Tensor], mark: Any, allocate: Allocate | None = None) -> list[Tensor]:
        if allocate is None and self.device.type == "cpu":
            return tensors
        with self.lock:
            return [allocate(values).copy_(values) if allocate else values.cpu() for values in tensors]

    @contextmanager
    def pinned(self, memory: Tensor) -> Iterator[None]:
        """Let the device copy from and to this memory directly, if it can."""
        yield


def _bytes_of(values: Tensor) -> Tensor:
    """The memory of a tensor without gaps, in whatever order it has."""
    return values.as_strided((values.numel(),), (1,)).view(torch.uint8)


def _without_gaps(values: Tensor) -> Tensor:
    """Interleaved pixels stay so, since reordering them is faster on the card."""
    if values.is_contiguous() or (values.ndim >= 3 and values.movedim(-3, -1).is_contiguous()):
        return values
    return values.contiguous()


def _staging_buffer() -> Tensor:
    if not hasattr(_thread, "staging"):
        with torch.inference_mode(False):  # it is also written outside that mode
            _thread.staging = torch.empty(STAGING_BYTES, dtype=torch.uint8, pin_memory=True)
    return _thread.staging


def _wait_for(stream: Any) -> None:
    """Sleep until the stream's work is done. `stream.synchronize()` would spin on a core."""
    stream.record_event(torch.cuda.Event(blocking=True)).synchronize()


class CudaTransfers(Transfers):
    """Each thread copies on a stream of its own, while others compute.

    Pinned memory takes as few calls as possible. Each passes the GIL on, which is what limits a job's speed.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._own = threading.local()

    def _stream(self) -> Any:
        if not hasattr(self._own, "stream"):
            self._own.stream = torch.cuda.Stream(self.device)
        return self._own.stream

    def _staged(self, values: Tensor, result: Tensor, is_upload: bool) -> Tensor:
        """Copy on this thread's stream and through its buffer, piece by piece."""
        pieces = (_bytes_of(x).split(STAGING_BYTES) for x in (values, result))
        for source, target in zip(*pieces, strict=True):
            staged = _staging_buffer()[: len(source)]
            if is_upload:
                target.copy_(staged.copy_(source), non_blocking=True)
                _wait_for(self._stream())
            else:
                staged.copy_(source, non_blocking=True)
                _wait_for(self._stream())
                target.copy_(staged)
        return result

    def upload(self, values: Tensor) -> Tensor:
        values = _without_gaps(values)
        if values.is_pinned():
            return values.to(self.device, non_blocking=True)
        with torch.cuda.stream(self._stream()):
            result = self._staged(values, torch.empty_like(values, device=self.device), is_upload=True)
        # So that its memory is not reused while work on it is queued.
        result.record_stream(torch.cuda.current_stream(self.device))
        return result

    def mark(self) -> Any:
        return torch.cuda.current_stream(self.device).record_event()

    def _to_host(self, values: Tensor, allocate: Allocate | None) -> Tensor:
        result = allocate(values) if allocate else torch.empty_like(values, device="cpu")
        if result.is_pinned():
            return result.copy_(values, non_blocking=True)
        return self._staged(values, result, is_upload=False)

    def download(self, tensors: list[Tensor], mark: Any, allocate: Allocate | None = None) -> list[Tensor]:
        self._stream().wait_event(mark)
        with torch.cuda.stream(self._stream()):
            results = [self._to_host(_without_gaps(values), allocate) for values in tensors]
        _wait_for(self._stream())
        return results

    def _succeeds(self, name: str, *args: int) -> bool:
        """Call CUDA's runtime on a new thread, or torch would raise its error at this one's next launch."""

        def call() -> bool:
            with torch.cuda.device(self.device):
                return int(getattr(torch.cuda.cudart(), name)(*args)) == 0

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(call).result()

    @contextmanager
    def pinned(self, memory: Tensor) -> Iterator[None]:
        is_pinned = self._succeeds("cudaHostRegister", memory.data_ptr(), memory.nbytes, _PORTABLE)
        try:
            yield
        finally:
            if is_pinned:
                self._succeeds("cudaHostUnregister", memory.data_ptr())


def transfers_for(device: torch.device) -> Transfers:
    return CudaTransfers(device) if device.type == "cuda" else Transfers(device)
