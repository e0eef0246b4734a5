"""The working precision, and conversions to and from it."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from ..kernels import accelerated


@accelerated
def from_uint8(values: Tensor) -> Tensor:
    return values.to(torch.float32).div_(255)


@accelerated
def to_uint8(image: Tensor) -> Tensor:
    return (image * 255).round_().clamp_(0, 255).to(torch.uint8)


def upcast(values: Tensor) -> Tensor:
    """Half types as float32; others as they are."""
    return values.float() if values.dtype in (torch.float16, torch.bfloat16) else values


def as_float(values: Tensor) -> Tensor:
    """In working precision: uint8 as float32 in [0, 1], half types as float32."""
    return from_uint8(values) if values.dtype == torch.uint8 else upcast(values)


def as_dtype(image: Tensor, dtype: torch.dtype) -> Tensor:
    """A float image in `dtype`. uint8 is rounded and clamped."""
    if image.dtype == dtype:
        return image
    return to_uint8(image.detach()) if dtype == torch.uint8 else image.to(dtype)


def cast_like(result: Tensor, source: Tensor) -> Tensor:
    """A map in the dtype of the float tensor it came from; maps of uint8 images stay float32."""
    return result.to(source.dtype) if source.is_floating_point() else result


def working_dtype(image: Tensor) -> torch.dtype:
    return torch.float64 if image.dtype == torch.float64 else torch.float32


def needs_grad(values: Tensor) -> bool:
    return values.requires_grad and torch.is_grad_enabled()


def full_precision(image: Tensor) -> AbstractContextManager[object]:
    """Disable autocast. If it is off already, this adds nothing to an exported graph."""
    device = image.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()
