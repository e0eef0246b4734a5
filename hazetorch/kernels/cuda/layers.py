"""The layers of a small network on contiguous `(N, C, SIDE, SIDE)` features.

Products are IEEE float32, whatever torch's TF32 settings.
"""

import triton
import triton.language as tl
from torch import Tensor

from .maps import locate
from .runtime import Value, empty, flat_block, launch, own_tile, program

Layer = tuple[Tensor, Tensor]  # a weight and a bias
_CELLS = 32
_OUTPUTS = 16
_DEPTH = 32
_BLOCK = 256


@triton.jit
def sigmoid(value: Value) -> Value:
    return 1 / (1 + tl.exp(-value))


@triton.jit
def silu(value: Value) -> Value:
    return value * sigmoid(value)


@triton.jit
def product(
    weight: Value, row: Value, has_row: Value, INPUTS: tl.constexpr, values: Value, count: Value
) -> Value:
    """Some rows of a matrix of INPUTS columns, times the first `count` of a block of values."""
    column = tl.arange(0, values.shape[0])[None, :]
    weights = tl.load(weight + row[:, None] * INPUTS + column, has_row[:, None] & (column < count), 0.0)
    return tl.sum(weights * values[None, :], 1)


@triton.jit
def enlarged(plane: Value, cell: Value, valid: Value, SMALL: tl.constexpr, SIDE: tl.constexpr) -> Value:
    """A plane of side SMALL, interpolated bilinearly at the cells of a grid of side SIDE."""
    i, down = locate(cell // SIDE, SMALL, SIDE)
    j, across = locate(cell % SIDE, SMALL, SIDE)
    corner = plane + (i * SMALL + j)
    below = tl.where(i + 1 < SMALL, SMALL, 0)
    right = tl.where(j + 1 < SMALL, 1, 0)
    upper = tl.load(corner, valid, 0.0)
    lower = tl.load(corner + below, valid, 0.0)
    upper += (tl.load(corner + right, valid, 0.0) - upper) * across
    lower += (tl.load(corner + below + right, valid, 0.0) - lower) * across
    return upper + (lower - upper) * down


@program()
def _convolve(
    x: Value, weight: Value, bias: Value, before: Value, after: Value, out: Value, INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr, SIZE: tl.constexpr, SMALL: tl.constexpr, SIDE: tl.constexpr, SILU: tl.constexpr,
    BLOCK: tl.constexpr, CELLS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK channels of CELLS cells: a product of their weights and their gathered windows."""
    n, group, tile = own_tile(OUTPUTS // BLOCK, SIDE * SIDE // CELLS)
    channel = group * BLOCK + tl.arange(0, BLOCK)[:, None]
    cell = tile * CELLS + tl.arange(0, CELLS)[None, :]
    x += n * INPUTS * SMALL * SMALL
    total = tl.zeros((BLOCK, CELLS), tl.float32)
    for start in range(0, INPUTS * SIZE * SIZE, DEPTH):
        k = start + tl.arange(0, DEPTH)
        exists = k < INPUTS * SIZE * SIZE
        weights = tl.load(weight + channel * (INPUTS * SIZE * SIZE) + k[None, :], exists[None, :], 0.0)
        plane = x + (k // (SIZE * SIZE) * (SMALL * SMALL))[:, None]
        if SMALL == SIDE:
            row = cell // SIDE + (k // SIZE % SIZE - SIZE // 2)[:, None]
            column = cell % SIDE + (k % SIZE - SIZE // 2)[:, None]
            inside = (row >= 0) & (row < SIDE) & (column >= 0) & (column < SIDE)
            windows = tl.load(plane + (row * SIDE + column), exists[:, None] & inside, 0.0)
        else:
            windows = enlarged(plane, cell, exists[:, None], SMALL, SIDE)
        total = tl.dot(weights, windows, total, input_precision="ieee")

    at = (n * OUTPUTS + channel) * (SIDE * SIDE) + cell
    total += tl.load(bias + channel)
    if before is not None:
        total += tl.load(before + at)
    if SILU:
        total = silu(total)
    if after is not None:
        total += tl.load(after + at)
    tl.store(out + at, total)


def convolve(
    x: Tensor, layer: Layer, *, before: Tensor | None = None, after: Tensor | None = None, silu: bool = True
) -> Tensor:
    """`after + silu(before + conv(x))`. If `before` is larger, `x` is enlarged for a 1×1 convolution."""
    outputs, inputs, size, _ = layer[0].shape
    small = x.shape[-1]
    side = small if before is None else before.shape[-1]
    out = empty(x, outputs, side, side)
    programs = len(x) * (outputs // _OUTPUTS) * (side * side // _CELLS)
    sizes = inputs, outputs, size, small, side
    launch(_convolve, programs, x, *layer, before, after, out, *sizes, silu, _OUTPUTS, _CELLS, _DEPTH)
    return out


@program()
def _halve(
    x: Value, out: Value, C: tl.constexpr, PLANES: tl.constexpr, SIDE: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """A program owns BLOCK values of one image, and sums the 4×4 window of each."""
    n, at, valid = flat_block(C * SIDE * SIDE, BLOCK)
    tap = tl.arange(0, 16)[None, :]
    row = (at // SIDE % SIDE)[:, None] * 2 + tap // 4 - 1
    column = (at % SIDE)[:, None] * 2 + tap % 4 - 1
    inside = valid[:, None] & (row >= 0) & (row < 2 * SIDE) & (column >= 0) & (column < 2 * SIDE)
    plane = x + (n * C + at // (SIDE * SIDE))[:, None] * (4 * SIDE * SIDE)
    means = tl.sum(tl.load(plane + (row * 2 * SIDE + column), inside, 0.0), 1) / 16
    tl.store(out + n * PLANES * SIDE * SIDE + at, means, valid)


def halve(x: Tensor, out: Tensor) -> Tensor:
    """Into the first planes of `out`."""
    count, channels, _, _ = x.shape
    _, planes, side, _ = out.shape
    launch(
        _halve, count * triton.cdiv(channels * side * side, _BLOCK), x, out, channels, planes, side, _BLOCK
    )
    return out
