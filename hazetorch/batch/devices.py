"""Choosing a device, and the number of torch's threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# The messages of CUDA and MPS, of MPS for one buffer, of the CPU, and of CUDA's libraries.
_OUT_OF_MEMORY = ("out of memory", "Invalid buffer size", "can't allocate memory", "ALLOC_FAILED")


def pick_device(name: str) -> torch.device:
    """The device of that name, or for "auto" the accelerator if there is one."""
    if name == "auto":
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"unknown device {name!r}; use auto, cpu, cuda, cuda:1 or mps") from error
    if device.type == "cpu":
        return device
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    is_ours = accelerator is not None and accelerator.type == device.type
    if not is_ours or (device.index or 0) >= torch.accelerator.device_count():
        raise ValueError(f"device {name} is not available on this machine; use auto or cpu")
    return device


def pick_devices(name: str) -> list[torch.device]:
    """Like `pick_device`. "auto" and "cuda" stand for every card."""
    device = pick_device(name)
    if device.type != "cuda" or device.index is not None:
        return [device]
    return [torch.device("cuda", index) for index in range(torch.accelerator.device_count())]


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return any(words in str(error) for words in _OUT_OF_MEMORY)
