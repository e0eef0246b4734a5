"""Launching kernels, and reading pixels and options of any kind within them.

Every program writes only its own part of an output, so there are no atomics and no races. Launch grids have
one axis, whose limit no batch can reach. An image's index has 64 bits, and offsets within it have 32.

Tensors are contiguous `(N, C, H, W)`, unless they come with a `PITCH`; see `pixels`. An option is passed as
two arguments: its value or pointer, then its stride, named in capitals; see `each`.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from types import FunctionType
from typing import Any, NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import TRITON, Function, Kernel
from ..compiling import announce_compiling
from ..verification import note_launch

Value: TypeAlias = tl.tensor  # a block, a number or a pointer, inside a kernel
BLOCK = 1024  # pixels per program, for kernels that treat the image as one long row
PARTS = 1024  # the most programs that share a sum over one image; see `own_part`
# Launch options. Without a limit, NVIDIA's assembler spills a few registers to reach a round number.
WITHOUT_SPILLS = {"num_warps": 8} if torch.version.hip else {"num_warps": 8, "maxnreg": 255}
_PARTS = tl.constexpr(PARTS)
_MAX_AREA = 2**29  # so that the offsets within an RGB image fit into 32 bits


class Launch(NamedTuple):
    binary: Any
    programs: int
    args: tuple[Any, ...]


_recorded: ContextVar[list[Launch] | None] = ContextVar("hazetorch_recorded", default=None)


def kernel(forward: Function) -> Kernel:
    """Register a kernel for the stage of the same name."""

    @wraps(forward)
    def within_limits(*args: Any) -> Any:
        return forward(*args) if area(args[0]) <= _MAX_AREA else NotImplemented

    return TRITON.kernel(within_limits)


def program(*aligned: str) -> Callable[[Function], Any]:
    """`triton.jit` for a function that is launched.

    Triton would compile a binary for each combination of arguments that are 1 or multiples of 16. It does so
    only for those named here, whose alignment lets it load vectors.
    """

    def compiled(function: Function) -> Any:
        names = inspect.signature(function).parameters
        plain = [name for name in names if name not in aligned and not name.isupper()]
        result = triton.jit(function, do_not_specialize=plain)
        result._do_compile = partial(_compile, result)  # Triton's public hook is one for the whole process
        return result

    return compiled


def _compile(function: Any, *args: Any, **options: Any) -> Any:
    announce_compiling()
    return type(function)._do_compile(function, *args, **options)


def launch(function: Any, programs: int, *args: Any, **options: Any) -> None:
    if args[0].is_cuda and args[0].get_device() != torch.cuda.current_device():
        with torch.cuda.device(args[0].device):
            return launch(function, programs, *args, **options)
    binary = function.run(*args, grid=(programs,), warmup=False, **options)
    if binary and (launches := _recorded.get()) is not None:
        launches.append(Launch(binary, programs, args))
    return note_launch(binary or function)  # the interpreter has no binaries


@contextmanager
def recording_launches() -> Iterator[list[Launch]]:
    launches: list[Launch] = []
    token = _recorded.set(launches)
    try:
        yield launches
    finally:
        _recorded.reset(token)


def dense(values: Tensor | None) -> Any:
    if values is None:
        return None
    return (values.detach() if values.requires_grad else values).contiguous()


def cdiv(length: int, block: int) -> int:
    """Triton's own takes many times as long on the host."""
    return -(-length // block)


def count(image: Tensor) -> int:
    return image.shape[:-3].numel()


def area(image: Tensor) -> int:
    return image.shape[-2:].numel()


def blocks(image: Tensor) -> int:
    """The number of blocks of `BLOCK` pixels in one image."""
    return cdiv(area(image), BLOCK)


def all_blocks(image: Tensor) -> int:
    """The number of programs for a kernel that uses `flat_block`."""
    return count(image) * blocks(image)


def parts(image: Tensor) -> int:
    """The number of programs per image for a kernel that uses `own_part`."""
    return min(blocks(image), PARTS)


def empty(image: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """An output with the batch shape of `image`. A single number is a channel count, at the image's size."""
    like = tuple(image.shape)  # slicing a tuple is faster
    return image.new_empty(like[:-3] + (shape + like[-2:] if len(shape) == 1 else shape), dtype=dtype)


def each(value: float | Tensor, image: Tensor, channels: int = 1) -> tuple[Any, int]:
    """An option and its stride, for `option`. A number needs no copy to the device."""
    if not isinstance(value, Tensor):
        return float(value), -1
    if all(length == 1 or step == 0 for length, step in zip(value.shape, value.stride(), strict=True)):
        return value.detach()[(0,) * value.ndim], 0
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
    each = tl.cdiv(pixels, BLOCK)
    at = tl.program_id(0) % each * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // each).to(tl.int64), at, at < pixels


@triton.jit
def own_part(parts: Value) -> Value:
    """This program's image and part. It owns every `parts`-th block, and stores one partial result."""
    return (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts


@triton.jit
def sum_of_parts(partial: Value, n: Value, parts: Value) -> Value:
    """In a fixed order, so that the result is deterministic."""
    part = tl.arange(0, _PARTS)
    return tl.sum(tl.load(partial + n * parts + part, part < parts, 0.0))


@triton.jit
def own_tile(rows: Value, columns: Value) -> Value:
    """This program's image, and its row and column in a grid of tiles."""
    tile = tl.program_id(0)
    return (tile // columns // rows).to(tl.int64), tile // columns % rows, tile % columns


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
    return lesser(greater(value, low), high)


@triton.jit
def lesser(first: Value, second: Value) -> Value:
    return tl.minimum(first, second, tl.PropagateNan.ALL)


@triton.jit
def greater(first: Value, second: Value) -> Value:
    return tl.maximum(first, second, tl.PropagateNan.ALL)


@triton.jit
def passed(grad: Value, value: Value, low: Value, high: Value) -> Value:
    """The gradient through `clip`."""
    return tl.where((value >= low) & (value <= high), grad, 0.0)
