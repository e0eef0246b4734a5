"""The layers of a small network on contiguous `(N, C, SIDE, SIDE)` features.

Products are IEEE float32, whatever torch's TF32 settings.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..unet_layers import Operations
from .maps import map_at, place_of
from .runtime import Value, cdiv, empty, flat_block, launch, own_tile, program

Layer = tuple[Tensor, Tensor]  # a weight and a bias
_CELLS = 16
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
def silu_slope(value: Value) -> Value:
    return sigmoid(value) * (1 + value * (1 - sigmoid(value)))


@triton.jit
def element(values: Value, k: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, values.shape[0]) == k, values, 0.0))


@triton.jit
def times(first: Value, second: Value) -> Value:
    return tl.dot(first, second, input_precision="ieee")


@triton.jit
def transposed_product(
    weight: Value, rows: Value, INPUTS: tl.constexpr, values: Value, count: Value, BLOCK: tl.constexpr
) -> Value:
    """A block of values, times the first `count` columns of a matrix of INPUTS columns."""
    row = tl.arange(0, values.shape[0])[:, None]
    column = tl.arange(0, BLOCK)[None, :]
    weights = tl.load(weight + row * INPUTS + column, (row < rows) & (column < count), 0.0)
    return tl.sum(weights * values[:, None], 0)


@triton.jit
def product(
    weight: Value, row: Value, has_row: Value, INPUTS: tl.constexpr, values: Value, count: Value
) -> Value:
    """Some rows of a matrix of INPUTS columns, times the first `count` of a block of values."""
    column = tl.arange(0, values.shape[0])[None, :]
    weights = tl.load(weight + row[:, None] * INPUTS + column, has_row[:, None] & (column < count), 0.0)
    return tl.sum(weights * values[None, :], 1)


@triton.jit
def enlarged(plane: Value, cell: Value, SMALL: tl.constexpr, SIDE: tl.constexpr) -> Value:
    """A plane of side SMALL, interpolated bilinearly at the cells of a grid of side SIDE."""
    return map_at(plane, place_of(cell // SIDE, cell % SIDE, (0, SIDE, 0, SIDE), SMALL, SMALL))


@program()
def _convolve(
    x: Value, weight: Value, bias: Value, before: Value, after: Value, linear: Value, out: Value,
    INPUTS: tl.constexpr, OUTPUTS: tl.constexpr, SIZE: tl.constexpr, SMALL: tl.constexpr, SIDE: tl.constexpr,
    SILU: tl.constexpr, BLOCK: tl.constexpr, CELLS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK channels of CELLS cells: a product of their weights and their gathered windows.

    Without a bias it is the transposed convolution.
    """
    n, group, tile = own_tile((OUTPUTS + BLOCK - 1) // BLOCK, SIDE * SIDE // CELLS)
    channel = group * BLOCK + tl.arange(0, BLOCK)[:, None]
    cell = tile * CELLS + tl.arange(0, CELLS)[None, :]
    x += n * INPUTS * SMALL * SMALL
    total = tl.zeros((BLOCK, CELLS), tl.float32)
    for start in range(0, INPUTS * SIZE * SIZE, DEPTH):
        k = start + tl.arange(0, DEPTH)
        exists = k < INPUTS * SIZE * SIZE
        if bias is None:
            mirrored = k // (SIZE * SIZE) * (OUTPUTS * SIZE * SIZE) + (SIZE * SIZE - 1 - k % (SIZE * SIZE))
            tap = channel * (SIZE * SIZE) + mirrored[None, :]
        else:
            tap = channel * (INPUTS * SIZE * SIZE) + k[None, :]
        weights = tl.load(weight + tap, exists[None, :] & (channel < OUTPUTS), 0.0)
        plane = x + (k // (SIZE * SIZE) * (SMALL * SMALL))[:, None]
        if SMALL == SIDE:
            row = cell // SIDE + (k // SIZE % SIZE - SIZE // 2)[:, None]
            column = cell % SIDE + (k % SIZE - SIZE // 2)[:, None]
            inside = (row >= 0) & (row < SIDE) & (column >= 0) & (column < SIDE)
            windows = tl.load(plane + (row * SIDE + column), exists[:, None] & inside, 0.0)
        else:
            tl.static_assert(INPUTS % DEPTH == 0)
            windows = enlarged(plane, cell, SMALL, SIDE)
        total = tl.dot(weights, windows, total, input_precision="ieee")

    at = (n * OUTPUTS + channel) * (SIDE * SIDE) + cell
    if bias is not None:
        total += tl.load(bias + channel)
    if before is not None:
        total += tl.load(before + at)
    if linear is not None:
        tl.store(linear + at, total)
    if SILU:
        total = silu(total)
    if after is not None:
        total += tl.load(after + at, channel < OUTPUTS, 0.0)
    tl.store(out + at, total, channel < OUTPUTS)


def _run(x: Tensor, weight: Tensor, others: tuple[Tensor | None, ...], out: Tensor, silu: bool) -> Tensor:
    count, outputs, side, _ = out.shape
    _, inputs, small, _ = x.shape
    programs = count * cdiv(outputs, _OUTPUTS) * (side * side // _CELLS)
    sizes = inputs, outputs, weight.shape[-1], small, side
    launch(_convolve, programs, x, weight, *others, out, *sizes, silu, _OUTPUTS, _CELLS, _DEPTH)
    return out


def result_of(x: Tensor, layer: Layer) -> Tensor:
    return empty(x, layer[0].shape[0])


def convolve(x: Tensor, layer: Layer, *, after: Tensor | None = None, linear: Tensor | None = None) -> Tensor:
    """`after + silu(conv(x))`. `linear` gets the argument of `silu`."""
    return _run(x, layer[0], (layer[1], None, after, linear), result_of(x, layer), silu=True)


def residual(x: Tensor, layer: Layer) -> Tensor:
    return convolve(x, layer, after=x)


def transposed(grad: Tensor, weight: Tensor, after: Tensor | None) -> Tensor:
    """`after`, plus the gradient of a convolution's input."""
    return _run(grad, weight, (None, None, after, None), empty(grad, weight.shape[1]), silu=False)


@program()
def _merge(
    skip: Value, small: Value, linear: Value, out: Value, SMALL: tl.constexpr, SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    plane, cell, valid = flat_block(SIDE * SIDE, BLOCK)
    at = plane * SIDE * SIDE + cell
    total = tl.load(skip + at, valid, 0.0) + enlarged(small + plane * SMALL * SMALL, cell, SMALL, SIDE)
    if linear is not None:
        tl.store(linear + at, total, valid)
    tl.store(out + at, silu(total), valid)


def merge(skip: Tensor, x: Tensor, layer: Layer, linear: Tensor | None = None) -> Tensor:
    weight, bias = layer
    count, channels, side, _ = skip.shape
    out = empty(skip, channels)
    if weight.shape[-1] == 1:  # then enlarging can come first, in the same launch
        return _run(x, weight, (bias, skip, None, linear), out, silu=True)
    small = _run(x, weight, (bias, None, None, None), result_of(x, layer), silu=False)
    programs = count * channels * cdiv(side * side, _BLOCK)
    launch(_merge, programs, skip, small, linear, out, x.shape[-1], side, _BLOCK)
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


def halve(x: Tensor, out: Tensor | None = None) -> Tensor:
    """Into the first planes of `out`, if it is given."""
    count, channels, side, _ = x.shape
    side //= 2
    if out is None:
        out = empty(x, channels, side, side)
    programs = count * cdiv(channels * side * side, _BLOCK)
    launch(_halve, programs, x, out, channels, out.shape[1], side, _BLOCK)
    return out


OPERATIONS = Operations(convolve, residual, merge, halve, halve)
