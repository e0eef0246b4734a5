"""`offset + slope · min(gain · image)`, over the channels and a window, in one launch.

A program owns ROWS rows and SPAN − 2·rx columns. It takes each column's minimum over the window's rows, and
then doubles the window along the row. The gradient is routed to the argmin in two launches: horizontally to
its column, then vertically to its pixel. There a program owns BLOCK pixels, which gather from their
neighbours.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients, WithSaved
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    blocks,
    count,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    read,
    unmasked,
    write,
)

_TILE = 2048  # values that a program holds


@triton.jit
def _is_lower(value: Value, best: Value) -> Value:
    return (value < best) | (value != value)


@triton.jit
def _least(
    image: Value, gain: Value, GAIN: tl.constexpr, n: Value, pixels: Value, at: Value, valid: Value,
    C: tl.constexpr,
) -> Value:  # fmt: skip
    least = tl.full(at.shape, float("inf"), tl.float32)
    for c in tl.static_range(C):
        value = read(image + (n * C + c) * pixels + at, valid) * option(gain, GAIN, n * C + c)
        least = tl.where(valid & _is_lower(value, least), value, least)
    return least


@triton.jit
def _minimum(
    image: Value, mask: Value, out: Value, argmin: Value, gain: Value, GAIN: tl.constexpr, slope: Value,
    SLOPE: tl.constexpr, offset: Value, height: Value, width: Value, ry: Value, rx: Value, C: tl.constexpr,
    ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """`argmin` gets two offsets per pixel: to the row of its column's minimum, and to the window's column."""
    program = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(width, SPAN - 2 * rx)
    tile_rows = tl.cdiv(height, ROWS)
    n = program // tiles // tile_rows
    top = program // tiles % tile_rows * ROWS
    left = program % tiles * (SPAN - 2 * rx)
    pixels = tl.cast(height, tl.int64) * width
    lane = tl.arange(0, SPAN)[None, :]
    row = tl.arange(0, ROWS)[:, None]
    x = left - rx + lane
    y = top + row
    best = tl.full((ROWS, SPAN), float("inf"), tl.float32)
    down = tl.zeros((ROWS, SPAN), tl.int32)
    for step in range(ROWS + 2 * ry):  # each row is read once for all the windows that hold it
        near = top - ry + step
        inside = (x >= 0) & (x < width) & (near >= 0) & (near < height)
        valid = unmasked(mask, n * pixels + near * width + x, inside)
        value = _least(image, gain, GAIN, n, pixels, near * width + x, valid, C)
        wins = (step >= row) & (step <= row + 2 * ry) & _is_lower(value, best)
        best = tl.where(wins, value, best)
        down = tl.where(wins, step - ry - row, down)
    if argmin is not None:
        own = (lane >= rx) & (lane < SPAN - rx) & (x < width) & (y < height)
        tl.store(argmin + 2 * n * pixels + y * width + x, down.to(tl.int16), own)
    across = tl.zeros((ROWS, SPAN), tl.int32) - rx
    span = 1
    while span < 2 * rx + 1:
        step = tl.minimum(span, 2 * rx + 1 - span)
        index = tl.broadcast_to(tl.minimum(lane + step, SPAN - 1), (ROWS, SPAN))
        value = tl.gather(best, index, 1)
        if argmin is not None:
            across = tl.where(_is_lower(value, best), tl.gather(across, index, 1) + step, across)
        best = tl.where(_is_lower(value, best), value, best)
        span = span + step
    at = y * width + x + rx
    valid = (lane < SPAN - 2 * rx) & (x + rx < width) & (y < height)
    in_mask = unmasked(mask, n * pixels + at, valid)
    write(out + n * pixels + at, tl.where(in_mask, offset + option(slope, SLOPE, n) * best, 0.0), valid)
    if argmin is not None:  # a masked pixel points to no column
        tl.store(argmin + (2 * n + 1) * pixels + at, tl.where(in_mask, across, rx + 1).to(tl.int16), valid)


def _radii(image: Tensor, size: int) -> tuple[int, int]:
    return min(size // 2, image.shape[-2] - 1), min(size // 2, image.shape[-1] - 1)


@kernel
def window_minimum(
    image: Tensor, size: int, gain: float | Tensor, offset: float, slope: float | Tensor, mask: Tensor | None
) -> WithSaved:
    channels, height, width = image.shape[-3:]
    ry, rx = _radii(image, size)
    span = max(128, triton.next_power_of_2(4 * rx))
    if max(span, ry) > _TILE:
        return NotImplemented
    learns = any(isinstance(x, Tensor) and x.requires_grad for x in (image, gain, slope))
    out = empty(image, 1)
    argmin = empty(image, 2, dtype=torch.int16) if learns else None
    rows = _TILE // span
    programs = count(image) * triton.cdiv(height, rows) * triton.cdiv(width, span - 2 * rx)
    options = *each(gain, image, channels), *each(slope, image), float(offset)
    sizes = height, width, ry, rx, channels, rows, span
    launch(_minimum, programs, dense(image), dense(mask), out, argmin, *options, *sizes, num_warps=8)
    return WithSaved(out, () if argmin is None else (argmin,))


@triton.jit
def _collect(
    grad: Value, ways: Value, at: Value, place: Value, length: Value, stride: Value, radius: Value,
    valid: Value,
) -> Value:  # fmt: skip
    """Sum the gradients of the neighbours along one axis whose argmin offset points here."""
    total = tl.zeros(at.shape, tl.float32)
    for way in range(-radius, radius + 1):
        near = valid & (place - way >= 0) & (place - way < length)
        source = at - tl.cast(way, tl.int64) * stride
        total += read(grad + source, near & (tl.load(ways + source, near, 0) == way))
    return total


@triton.jit
def _route_across(
    grad: Value, argmin: Value, out: Value, pixels: Value, width: Value, rx: Value, BLOCK: tl.constexpr
) -> None:
    n, at, valid = flat_block(pixels, BLOCK)
    ways = argmin + (2 * n + 1) * pixels
    grad_value = _collect(grad + n * pixels, ways, at, at % width, width, 1, rx, valid)
    write(out + n * pixels + at, grad_value, valid)


@triton.jit
def _route_down(
    grad: Value, argmin: Value, image: Value, out: Value, sums: Value, gain: Value, GAIN: tl.constexpr,
    slope: Value, SLOPE: tl.constexpr, pixels: Value, width: Value, ry: Value, C: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`sums` gets this program's gradients of the gains, then of the slope."""
    n, at, valid = flat_block(pixels, BLOCK)
    ways = argmin + 2 * n * pixels
    grad_value = _collect(grad + n * pixels, ways, at, at // width, pixels // width, width, ry, valid)
    won = valid & (grad_value != 0)
    least = _least(image, gain, GAIN, n, pixels, at, won, C)
    ties = tl.zeros(at.shape, tl.float32)
    for c in tl.static_range(C):
        value = read(image + (n * C + c) * pixels + at, won)
        ties += tl.where(value * option(gain, GAIN, n * C + c) == least, 1.0, 0.0)
    sums += tl.program_id(0).to(tl.int64) * (C + 1)
    tl.store(sums + C, tl.sum(grad_value * tl.where(won, least, 0.0)))
    for c in tl.static_range(C):
        value = read(image + (n * C + c) * pixels + at, won)
        scale = option(gain, GAIN, n * C + c)
        share = tl.where(
            value * scale == least, grad_value * option(slope, SLOPE, n) / tl.maximum(ties, 1.0), 0.0
        )
        write(out + (n * C + c) * pixels + at, share * scale, valid)
        tl.store(sums + c, tl.sum(share * value))


@window_minimum.gradient
def window_minimum_gradient(
    grad: Tensor,
    needs: list[str],
    image: Tensor,
    size: int,
    gain: float | Tensor,
    offset: float,
    slope: float | Tensor,
    mask: Tensor | None,
    argmin: Tensor,
) -> Gradients:
    channels, height, width = image.shape[-3:]
    ry, rx = _radii(image, size)
    columns = empty(image, 1)
    sums = empty(image, blocks(image), channels + 1)
    programs = all_blocks(image)
    out = empty(image, channels, dtype=image.dtype if "image" in needs else torch.float32)
    launch(_route_across, programs, dense(grad), argmin, columns, height * width, width, rx, BLOCK)
    options = *each(gain, image, channels), *each(slope, image)
    sizes = height * width, width, ry, channels, BLOCK
    launch(_route_down, programs, columns, argmin, dense(image), out, sums, *options, *sizes, num_warps=8)
    grad_gain, grad_slope = sums.sum(-2)[..., None, None].split(channels, -3)
    return {"image": out, "gain": grad_gain, "slope": grad_slope}
