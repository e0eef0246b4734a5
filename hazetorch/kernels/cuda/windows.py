"""`offset + slope · min(gain · image)` over the channels and a window, and its gradient.

The minimum is separable. Down the columns, the windows of neighbouring rows share their middle, so each needs
only one running minimum from above and one from below (van Herk 1992). Along the rows, the window doubles at
each step. Of equal values the leftmost column wins, and in it the top row, as in the stage.

The gradient is routed to the argmin in two launches: along the row to its column, and then to its pixel.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients, WithSaved
from .pixels import channel, colors, with_pitch
from .runtime import (
    BLOCK,
    WITHOUT_SPILLS,
    Value,
    all_blocks,
    blocks,
    cdiv,
    count,
    dense,
    each,
    empty,
    flat_block,
    greater,
    kernel,
    launch,
    lesser,
    option,
    own_tile,
    program,
    read,
    unmasked,
    write,
)

_ROWS = 16
_SPAN = 256
_TILE_RADIUS = 32  # beyond it, most of a tile would be halo, so each axis gets a launch
_MAX_RADIUS = 1024


class Terms(NamedTuple):
    gain: float | Tensor = 1
    offset: float = 0
    slope: float | Tensor = 1
    # For the transmission: the gain is 1 / max(gain, floor), and the slope is negated.
    floor: float | None = None


@triton.jit
def _gains(gain: Value, GAIN: tl.constexpr, floor: Value, n: Value, C: tl.constexpr) -> Value:
    r = option(gain, GAIN, n * C)
    g = option(gain, GAIN, n * C + C // 2)
    b = option(gain, GAIN, n * C + C - 1)
    if floor is not None:
        r, g, b = 1 / greater(r, floor), 1 / greater(g, floor), 1 / greater(b, floor)
    return r, g, b


@triton.jit
def _slope(slope: Value, SLOPE: tl.constexpr, floor: Value, n: Value) -> Value:
    return option(slope, SLOPE, n) * (1.0 if floor is None else -1.0)


@triton.jit
def _least(pixel: Value, gains: Value) -> Value:
    return lesser(lesser(pixel[0] * gains[0], pixel[1] * gains[1]), pixel[2] * gains[2])


@triton.jit
def _row(source: Value, mask: Value, y: Value, C: tl.constexpr, PITCH: tl.constexpr) -> Value:
    """Each pixel's least channel, and its row. Repeating the first and last row changes no minimum."""
    image, gains, n, x, height, width = source
    y = tl.minimum(tl.maximum(y, 0), height - 1)
    inside = (x >= 0) & (x < width)
    least = _least(colors(image, n, height * width, y * width + x, inside, C, PITCH), gains)
    if mask is not None:
        least = tl.where(unmasked(mask + n * height * width, y * width + x, inside), least, float("inf"))
    return least, tl.zeros(x.shape, tl.int32) + y


@triton.jit
def _lower(first: Value, second: Value, argmin: Value) -> Value:
    """Of two pairs of a value and its position, the lower, or else the first. NaN is lowest."""
    if argmin is None:
        result = lesser(first[0], second[0]), first[1]
    else:
        wins = (second[0] < first[0]) | (second[0] != second[0])
        result = tl.where(wins, second[0], first[0]), tl.where(wins, second[1], first[1])
    return result


@triton.jit
def _finish_rows(
    columns: Value, mask: Value, out: Value, argmin: Value, n: Value, y: Value, x: Value, valid: Value,
    slope: Value, offset: Value, height: Value, width: Value, rx: Value, steps: Value,
) -> None:  # fmt: skip
    """Store the result for the windows that start at each of a flat block of `columns`' minima."""
    index = tl.arange(0, columns.shape[0])
    best = tl.where((x >= 0) & (x < width), columns, float("inf")), index
    span = 1
    for _ in range(steps):
        step = tl.minimum(span, 2 * rx + 1 - span)
        right = tl.minimum(index + step, columns.shape[0] - 1)
        best = _lower(best, (tl.gather(best[0], right, 0), tl.gather(best[1], right, 0)), argmin)
        span += step
    at = y * width + x + rx
    valid = valid & (x + rx < width)
    pixels = height * width
    in_mask = unmasked(mask, n * pixels + at, valid)
    write(out + n * pixels + at, tl.where(in_mask, offset + slope * best[0], 0.0), valid)
    if argmin is not None:  # a masked pixel points to no column
        across = tl.where(in_mask, best[1] - index - rx, rx + 1)
        tl.store(argmin + (2 * n + 1) * pixels + at, across.to(tl.int16), valid)


@program()
def _tile_minimum(
    image: Value, PITCH: tl.constexpr, mask: Value, out: Value, argmin: Value, gain: Value,
    GAIN: tl.constexpr, floor: Value, slope: Value, SLOPE: tl.constexpr, offset: Value, height: Value,
    width: Value, ry: Value, rx: Value, steps: Value, C: tl.constexpr, ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns ROWS rows, or as many as a window has, and SPAN − 2·rx columns.

    `argmin` gets two offsets per pixel: to the row of its column's minimum, and to the window's column.
    """
    band = tl.minimum(ROWS, 2 * ry + 1)
    n, i, j = own_tile(tl.cdiv(height, band), tl.cdiv(width, SPAN - 2 * rx))
    top = i * band
    left = j * (SPAN - 2 * rx) - rx
    source = image, _gains(gain, GAIN, floor, n, C), n, left + tl.arange(0, SPAN)[None, :], height, width

    above = _row(source, mask, top + band - 1 - ry, C, PITCH)
    for near in range(top + band - ry, top + ry + 1):  # the rows that all of these windows hold
        above = _lower(above, _row(source, mask, near, C, PITCH), argmin)
    row = tl.arange(0, ROWS)[:, None]
    best = tl.broadcast_to(above[0], (ROWS, SPAN)), tl.broadcast_to(above[1], (ROWS, SPAN))
    for k in tl.static_range(ROWS - 2, -1, -1):
        above = _lower(_row(source, mask, top + tl.minimum(k, band - 1) - ry, C, PITCH), above, argmin)
        best = tl.where(row == k, above[0], best[0]), tl.where(row == k, above[1], best[1])
    below = tl.full((1, SPAN), float("inf"), tl.float32), above[1]
    for k in tl.static_range(1, ROWS):
        below = _lower(below, _row(source, mask, top + k + ry, C, PITCH), argmin)
        whole = _lower(best, below, argmin)
        best = tl.where(row == k, whole[0], best[0]), tl.where(row == k, whole[1], best[1])

    # Along one axis of a tile, Triton would gather by many shuffles. A flat block goes through shared memory.
    index = tl.arange(0, ROWS * SPAN)
    lane = index % SPAN
    y = top + index // SPAN
    x = left + lane
    own = y < tl.minimum(top + band, height)
    if argmin is not None:
        down = tl.reshape(best[1], (ROWS * SPAN,)) - y
        is_centre = own & (lane >= rx) & (lane < SPAN - rx) & (x < width)
        tl.store(argmin + 2 * n * height * width + (y * width + x), down.to(tl.int16), is_centre)
    _finish_rows(
        tl.reshape(best[0], (ROWS * SPAN,)), mask, out, argmin, n, y, x, own & (lane < SPAN - 2 * rx),
        _slope(slope, SLOPE, floor, n), offset, height, width, rx, steps,
    )  # fmt: skip


@program()
def _column_minimum(
    image: Value, PITCH: tl.constexpr, mask: Value, out: Value, argmin: Value, gain: Value,
    GAIN: tl.constexpr, floor: Value, height: Value, width: Value, ry: Value, C: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns as many rows as a window has, of SPAN columns.

    Going up, it stores the upper part of each window. Going down, it adds the lower part.
    """
    band = 2 * ry + 1
    n, i, j = own_tile(tl.cdiv(height, band), tl.cdiv(width, SPAN))
    top = i * band
    x = j * SPAN + tl.arange(0, SPAN)
    source = image, _gains(gain, GAIN, floor, n, C), n, x, height, width
    out += n * height * width
    nothing = tl.full((SPAN,), float("inf"), tl.float32), tl.zeros((SPAN,), tl.int32)

    above = nothing
    for k in range(band):
        y = top + band - 1 - k
        above = _lower(_row(source, mask, y - ry, C, PITCH), above, argmin)
        at = tl.minimum(y, height - 1) * width + x
        write(out + at, above[0], (x < width) & (y < height))
        if argmin is not None:
            tl.store(
                argmin + 2 * n * height * width + at, (above[1] - y).to(tl.int16), (x < width) & (y < height)
            )
    tl.debug_barrier()
    below = nothing
    for y in range(top + 1, tl.minimum(top + band, height)):
        below = _lower(below, _row(source, mask, y + ry, C, PITCH), argmin)
        at = y * width + x
        upper = read(out + at, x < width)
        write(out + at, lesser(upper, below[0]), x < width)
        if argmin is not None:
            wins = (x < width) & ((below[0] < upper) | (below[0] != below[0]))
            tl.store(argmin + 2 * n * height * width + at, (below[1] - y).to(tl.int16), wins)


@program()
def _row_minimum(
    columns: Value, mask: Value, out: Value, argmin: Value, floor: Value, slope: Value, SLOPE: tl.constexpr,
    offset: Value, height: Value, width: Value, rx: Value, steps: Value, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns SPAN − 2·rx pixels of one row."""
    n, y, j = own_tile(height, tl.cdiv(width, SPAN - 2 * rx))
    lane = tl.arange(0, SPAN)
    x = j * (SPAN - 2 * rx) - rx + lane
    values = read(columns + n * height * width + (y * width + x), (x >= 0) & (x < width))
    _finish_rows(
        values, mask, out, argmin, n, y, x, lane < SPAN - 2 * rx, _slope(slope, SLOPE, floor, n), offset,
        height, width, rx, steps,
    )  # fmt: skip


def _radii(image: Tensor, size: int) -> tuple[int, int]:
    return min(size // 2, image.shape[-2] - 1), min(size // 2, image.shape[-1] - 1)


def minimum(
    image: Tensor, size: int, terms: Terms, mask: Tensor | None, dtype: torch.dtype = torch.float32
) -> WithSaved:
    channels, height, width = image.shape[-3:]
    ry, rx = _radii(image, size)
    if max(ry, rx) > _MAX_RADIUS:
        return NotImplemented
    out = empty(image, 1, dtype=dtype)
    learns = any(isinstance(x, Tensor) and x.requires_grad for x in (image, *terms))
    argmin = empty(image, 2, dtype=torch.int16) if learns else None
    source = *with_pitch(image), dense(mask)
    gain = *each(terms.gain, image, channels), terms.floor
    line = *each(terms.slope, image), float(terms.offset)
    steps = (2 * rx).bit_length()
    if size // 2 <= _TILE_RADIUS:
        rows, span = (_ROWS, _SPAN) if size > 5 else (1, BLOCK)
        tiles = cdiv(height, min(rows, 2 * ry + 1)) * cdiv(width, span - 2 * rx)
        sizes = height, width, ry, rx, steps, channels, rows, span
        options = WITHOUT_SPILLS if learns else {}  # positions double the registers
        launch(_tile_minimum, count(image) * tiles, *source, out, argmin, *gain, *line, *sizes, **options)
    else:
        columns = torch.empty_like(out)
        tiles = cdiv(height, 2 * ry + 1) * cdiv(width, _SPAN)
        shape = height, width, ry, channels, _SPAN
        launch(_column_minimum, count(image) * tiles, *source, columns, argmin, *gain, *shape)
        span = max(BLOCK, triton.next_power_of_2(4 * rx))
        tiles = height * cdiv(width, span - 2 * rx)
        given = columns, dense(mask), out, argmin, terms.floor, *line
        launch(
            _row_minimum, count(image) * tiles, *given, height, width, rx, steps, span, num_warps=span // 512
        )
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
        source = at - way * stride
        total += read(grad + source, near & (tl.load(ways + source, near, 0) == way))
    return total


@program()
def _route_across(
    grad: Value, argmin: Value, out: Value, pixels: Value, width: Value, rx: Value, BLOCK: tl.constexpr
) -> None:
    n, at, valid = flat_block(pixels, BLOCK)
    ways = argmin + (2 * n + 1) * pixels
    grad_value = _collect(grad + n * pixels, ways, at, at % width, width, 1, rx, valid)
    write(out + n * pixels + at, grad_value, valid)


@program()
def _route_down(
    grad: Value, argmin: Value, image: Value, PITCH: tl.constexpr, out: Value, sums: Value, gain: Value,
    GAIN: tl.constexpr, floor: Value, slope: Value, SLOPE: tl.constexpr, pixels: Value, width: Value,
    ry: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`sums` gets this program's gradients of the gains, then of the slope."""
    n, at, valid = flat_block(pixels, BLOCK)
    ways = argmin + 2 * n * pixels
    grad_value = _collect(grad + n * pixels, ways, at, at // width, pixels // width, width, ry, valid)
    won = valid & (grad_value != 0)
    gains = _gains(gain, GAIN, floor, n, C)
    pixel = colors(image, n, pixels, at, won, C, PITCH)
    least = _least(pixel, gains)
    ties = tl.zeros(at.shape, tl.float32)
    for c in tl.static_range(C):
        ties += tl.where(pixel[c] * gains[c] == least, 1.0, 0.0)
    sums += tl.program_id(0).to(tl.int64) * (C + 1)
    tl.store(sums + C, tl.sum(grad_value * tl.where(won, least, 0.0)) * _slope(1.0, -1, floor, n))
    per_tie = grad_value * _slope(slope, SLOPE, floor, n) / tl.maximum(ties, 1.0)
    for c in tl.static_range(C):
        grad_scaled = tl.where(pixel[c] * gains[c] == least, per_tie, 0.0)
        if out is not None:
            write(channel(out, n, c, pixels, at, C, 1), grad_scaled * gains[c], valid)
        grad_gain = tl.sum(grad_scaled * pixel[c])
        if floor is not None:
            grad_gain = tl.where(
                option(gain, GAIN, n * C + c) >= floor, -grad_gain * gains[c] * gains[c], 0.0
            )
        tl.store(sums + c, grad_gain)


def _gradients(
    grad: Tensor, needs: list[str], image: Tensor, size: int, terms: Terms, argmin: Tensor
) -> tuple[Any, Tensor, Tensor]:
    """Those of the image if it needs one, of the gain and of the slope. A program owns BLOCK pixels."""
    channels, height, width = image.shape[-3:]
    ry, rx = _radii(image, size)
    columns = empty(image, 1)
    sums = empty(image, blocks(image), channels + 1)
    programs = all_blocks(image)
    out = empty(image, channels, dtype=image.dtype) if "image" in needs else None
    launch(
        _route_across, programs, dense(grad), argmin, columns, height * width, width, rx, BLOCK, num_warps=8
    )
    options = *each(terms.gain, image, channels), terms.floor, *each(terms.slope, image)
    sizes = height * width, width, ry, channels, BLOCK
    given = columns, argmin, *with_pitch(image), out, sums
    launch(_route_down, programs, *given, *options, *sizes, **WITHOUT_SPILLS)
    grad_gain, grad_slope = sums.sum(-2)[..., None, None].split(channels, -3)
    return out, grad_gain, grad_slope


@kernel
def window_minimum(
    image: Tensor, size: int, gain: float | Tensor, offset: float, slope: float | Tensor, mask: Tensor | None
) -> WithSaved:
    return minimum(image, size, Terms(gain, offset, slope), mask)


@window_minimum.gradient
def window_minimum_gradient(
    grad: Tensor, needs: list[str], image: Tensor, size: int, gain: float | Tensor, offset: float,
    slope: float | Tensor, mask: Tensor | None, argmin: Tensor,
) -> Gradients:  # fmt: skip
    found = _gradients(grad, needs, image, size, Terms(gain, offset, slope), argmin)
    return dict(zip(("image", "gain", "slope"), found, strict=True))


@kernel
def dark_channel_transmission(
    image: Tensor, size: int, light: Tensor, floor: float, omega: float | Tensor, mask: Tensor | None
) -> WithSaved:
    return minimum(image, size, Terms(light, 1, omega, floor), mask)


@dark_channel_transmission.gradient
def dark_channel_transmission_gradient(
    grad: Tensor, needs: list[str], image: Tensor, size: int, light: Tensor, floor: float,
    omega: float | Tensor, mask: Tensor | None, argmin: Tensor,
) -> Gradients:  # fmt: skip
    found = _gradients(grad, needs, image, size, Terms(light, 1, omega, floor), argmin)
    return dict(zip(("image", "light", "omega"), found, strict=True))
