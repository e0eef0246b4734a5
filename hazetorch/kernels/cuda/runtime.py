"""Launching kernels, and reading pixels and options of any kind within them.

Every program writes only its own part of an output, so there are no atomics and no races. Launch grids have
one axis, whose limit no batch can reach, and offsets start from a 64-bit program id.

Tensors are contiguous `(N, C, H, W)`. An option is passed as two arguments: its value or pointer, then its
stride, named in capitals; see `each`.
"""

from contextlib import nullcontext
from types import FunctionType
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import TRITON

kernel = TRITON.kernel
Value: TypeAlias = tl.tensor  # a block, a number or a pointer, inside a kernel
BLOCK = 1024  # pixels per program, for kernels that treat the image as one long row


def launch(function: Any, programs: int, *args: Any, **constants: Any) -> None:
    tensors = [x.view(torch.uint8) if isinstance(x, Tensor) and x.dtype == torch.bool else x for x in args]
    with torch.cuda.device(args[0].device) if args[0].is_cuda else nullcontext():
        function[(programs,)](*tensors, **constants)


def dense(values: Tensor | None) -> Any:
    return None if values is None else values.detach().contiguous()


def count(image: Tensor) -> int:
    return image.shape[:-3].numel()


def area(image: Tensor) -> int:
    return image.shape[-2:].numel()


def blocks(image: Tensor) -> int:
    """The number of blocks of `BLOCK` pixels in one image."""
    return triton.cdiv(area(image), BLOCK)


def all_blocks(image: Tensor) -> int:
    """The number of programs for a kernel that uses `flat_block`."""
    return count(image) * blocks(image)


def empty(image: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """An output with the batch shape of `image`. A single number is a channel count, at the image's size."""
    if len(shape) == 1:
        shape = (*shape, *image.shape[-2:])
    return image.new_empty((*image.shape[:-3], *shape), dtype=dtype)


def each(value: float | Tensor, image: Tensor, channels: int = 1) -> tuple[Any, int]:
    """An option and its stride, for `option`. A number needs no copy to the device."""
    if not isinstance(value, Tensor):
        return float(value), -1
    if value.numel() == 1:
        return dense(value), 0
    return dense(value.expand(*image.shape[:-3], channels, 1, 1)), 1


def shared(function: Any) -> Any:
    """Compile a plain arithmetic function for kernels to call. Triton needs `tl` among its globals."""
    return triton.jit(FunctionType(function.__code__, globals()))


@triton.jit
def option(value: Value, STEP: tl.constexpr, index: Value) -> Value:
    if STEP < 0:  # noqa: SIM108
        result = value
    else:
        result = tl.load(value + index * STEP)
    return result


@triton.jit
def flat_block(pixels: Value, BLOCK: tl.constexpr) -> Value:
    """This program's image, its pixels there, and which of them exist."""
    program = tl.program_id(0).to(tl.int64)
    each = tl.cdiv(pixels, BLOCK)
    at = program % each * BLOCK + tl.arange(0, BLOCK)
    return program // each, at, at < pixels


@triton.jit
def read(pointer: Value, valid: Value) -> Value:
    """As float32, with uint8 scaled to [0, 1]; 0 where not `valid`."""
    value = tl.load(pointer, valid, 0).to(tl.float32)
    if pointer.dtype.element_ty == tl.uint8:
        value = value * (1 / 255)
    return value


@triton.jit
def write(pointer: Value, value: Value, valid: Value) -> None:
    if pointer.dtype.element_ty == tl.uint8:
        value = (value * 255 + 0.5).to(tl.int32)
    tl.store(pointer, value.to(pointer.dtype.element_ty), valid)


@triton.jit
def unmasked(mask: Value, at: Value, valid: Value) -> Value:
    if mask is not None:
        valid = valid & (tl.load(mask + at, valid, 0) != 0)
    return valid


@triton.jit
def clip(value: Value, low: Value, high: Value) -> Value:
    """Clamp, propagating NaN."""
    return tl.where(value < low, low, tl.where(value > high, high, value))


@triton.jit
def passed(grad: Value, value: Value, low: Value, high: Value) -> Value:
    """The gradient through `clip`."""
    return tl.where((value >= low) & (value <= high), grad, 0.0)
