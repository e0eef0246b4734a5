"""Choosing a device, and copying to and from it."""

import torch
from torch import Tensor

# The messages of CUDA and MPS, of MPS for one buffer, of the CPU, and of CUDA's libraries.
_OUT_OF_MEMORY = ("out of memory", "Invalid buffer size", "can't allocate memory", "ALLOC_FAILED")


def pick_device(name: str) -> torch.device:
    """The device of that name, or for "auto" the accelerator if there is one."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if name == "auto":
        return accelerator or torch.device("cpu")
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"unknown device {name!r}; use auto, cpu, cuda, cuda:1 or mps") from error
    if device.type == "cpu":
        return device
    is_ours = accelerator is not None and accelerator.type == device.type
    if not is_ours or (device.index or 0) >= torch.accelerator.device_count():
        raise ValueError(f"device {name} is not available on this machine; use auto or cpu")
    return device


def is_out_of_memory(error: Exception) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return any(words in str(error) for words in _OUT_OF_MEMORY)


def upload(parts: list[Tensor], device: torch.device) -> Tensor:
    """Stack tensors into one batch on the device."""
    first = parts[0]
    if device.type == "cuda":
        staging = torch.empty(len(parts), *first.shape, dtype=first.dtype, pin_memory=True)
        return torch.stack(parts, out=staging).to(device, non_blocking=True)
    return (first[None] if len(parts) == 1 else torch.stack(parts)).to(device)


def download(tensors: list[Tensor]) -> list[Tensor]:
    """Copy tensors to the CPU, with one synchronisation."""
    device = tensors[0].device
    pinned = device.type == "cuda"
    copies = [tensor.to("cpu", non_blocking=pinned) for tensor in tensors]
    if pinned:
        torch.cuda.synchronize(device)
    return copies
