"""Copying images to a device and results back, on the threads that own the files."""

import threading
from typing import Any

import torch
from torch import Tensor


class Transfers:
    """For the CPU and MPS. MPS takes work from one thread at a time, so copies share the compute lock."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.lock = threading.RLock()  # held while work is queued on the device

    def upload(self, values: Tensor) -> Tensor:
        if self.device.type == "cpu":
            return values
        with self.lock:
            return values.to(self.device)

    def mark(self) -> Any:
        """For `download`: the end of the work that was queued so far."""
        return None

    def download(self, tensors: list[Tensor], mark: Any) -> list[Tensor]:
        if self.device.type == "cpu":
            return tensors
        with self.lock:
            return [tensor.cpu() for tensor in tensors]


class CudaTransfers(Transfers):
    """Each thread copies through pinned memory on a stream of its own, while others compute."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._own = threading.local()

    def _stream(self) -> Any:
        if not hasattr(self._own, "stream"):
            self._own.stream = torch.cuda.Stream(self.device)
        return self._own.stream

    def upload(self, values: Tensor) -> Tensor:
        staged = values.pin_memory()
        stream = self._stream()
        with torch.cuda.stream(stream):
            result = staged.to(self.device, non_blocking=True)
        # So that its memory is not reused while work on it is queued.
        result.record_stream(torch.cuda.current_stream(self.device))
        stream.synchronize()
        return result

    def mark(self) -> Any:
        return torch.cuda.current_stream(self.device).record_event()

    def download(self, tensors: list[Tensor], mark: Any) -> list[Tensor]:
        stream = self._stream()
        stream.wait_event(mark)
        with torch.cuda.stream(stream):
            copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]
        stream.synchronize()
        return copies


def transfers_for(device: torch.device) -> Transfers:
    return CudaTransfers(device) if device.type == "cuda" else Transfers(device)
