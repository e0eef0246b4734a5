"""The stages on the thumbnail, in a launch or two. A program owns `_BLOCK` cells of one image or plane."""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .pixels import BLUE, GREEN, RED, colors, grey_of, write_colors
from .runtime import (
    Value,
    cdiv,
    clip,
    dense,
    empty,
    flat_block,
    greater,
    kernel,
    launch,
    lesser,
    passed,
    program,
    read,
)

_BLOCK = 128


@program()
def _ranges(
    small: Value, out: Value, cells: Value, wide: Value, C: tl.constexpr, CELL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    plane, at, valid = flat_block(cells, BLOCK)
    corner = small + (plane * cells + at // wide * wide) * CELL * CELL + at % wide * CELL
    total = tl.zeros((BLOCK,), tl.float32)
    low = total + float("inf")
    high = total - float("inf")
    for k in range(CELL * CELL):
        value = clip(read(corner + k // CELL * wide * CELL + k % CELL, valid), 0.0, 1.0)
        total += value
        low = tl.minimum(low, value)
        high = tl.maximum(high, value)
    out += (plane // C * 3 * C + plane % C) * cells + at
    tl.store(out, total / (CELL * CELL), valid)
    tl.store(out + C * cells, tl.where(total == total, low, total), valid)  # propagates NaN
    tl.store(out + 2 * C * cells, tl.where(total == total, high, total), valid)


@kernel
def cell_ranges(small: Tensor, cell: int) -> Tensor:
    count, channels, height, width = small.shape
    out = empty(small, 3 * channels, height // cell, width // cell, dtype=small.dtype)
    cells = out.shape[-2:].numel()
    programs = count * channels * cdiv(cells, _BLOCK)
    launch(_ranges, programs, dense(small), out, cells, width // cell, channels, cell, _BLOCK)
    return out


@program()
def _ranges_backward(
    grad: Value, small: Value, out: Value, cells: Value, wide: Value, C: tl.constexpr, CELL: tl.constexpr,
    TAPS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Pixels that tie for a minimum or a maximum share its gradient."""
    plane, at, valid = flat_block(cells, BLOCK)
    k = tl.arange(0, TAPS)[None, :]
    corner = (plane * cells + at // wide * wide) * CELL * CELL + at % wide * CELL
    pixel = corner[:, None] + (k // CELL * wide * CELL + k % CELL)
    exists = valid[:, None] & (k < CELL * CELL)
    raw = read(small + pixel, exists)
    value = clip(raw, 0.0, 1.0)
    is_low = (exists & (value == tl.min(tl.where(exists, value, 1.0), 1)[:, None])).to(tl.float32)
    is_high = (exists & (value == tl.max(value, 1)[:, None])).to(tl.float32)
    grad += (plane // C * 3 * C + plane % C) * cells + at
    total = read(grad, valid)[:, None] / (CELL * CELL)
    total += is_low * (read(grad + C * cells, valid) / tl.maximum(tl.sum(is_low, 1), 1.0))[:, None]
    total += is_high * (read(grad + 2 * C * cells, valid) / tl.maximum(tl.sum(is_high, 1), 1.0))[:, None]
    tl.store(out + pixel, passed(total, raw, 0.0, 1.0), exists)


@cell_ranges.gradient
def cell_ranges_gradient(grad: Tensor, needs: list[str], small: Tensor, cell: int) -> Gradients:
    count, channels, _, width = small.shape
    out = empty(small, channels, dtype=small.dtype)
    cells = grad.shape[-2:].numel()
    sizes = cells, width // cell, channels, cell, triton.next_power_of_2(cell * cell), _BLOCK // 4
    launch(
        _ranges_backward,
        count * channels * cdiv(cells, sizes[-1]),
        dense(grad),
        dense(small),
        out,
        *sizes,
    )
    return {"small": out}


@triton.jit
def with_faint_chroma(color: Value, light: Value, faint: Value, min_luma: Value) -> Value:
    r, g, b = color
    u, v, w = light
    airlight = grey_of(u, v, w)
    level = grey_of(r, g, b) / tl.where(airlight < min_luma, min_luma, airlight)
    r, g, b = r - u * level, g - v * level, b - w * level
    share = 1 / (1 + (r * r + g * g + b * b) / (faint * faint))
    return clip(u + r * share, 0.0, 1.0), clip(v + g * share, 0.0, 1.0), clip(w + b * share, 0.0, 1.0)


@program()
def _add_chroma(
    color: Value, light: Value, out: Value, cells: Value, faint: Value, min_luma: Value, BLOCK: tl.constexpr
) -> None:
    n, at, valid = flat_block(cells, BLOCK)
    own = colors(color, n, cells, at, valid, 3)
    r, g, b = with_faint_chroma(own, colors(light, n, cells, at, valid, 3), faint, min_luma)
    write_colors(out, n, cells, at, valid, r, g, b, 3)


@kernel
def add_faint_chroma(color: Tensor, light: Tensor, faint: float, min_luma: float) -> Tensor:
    out = empty(color, 3, dtype=color.dtype)
    cells = color.shape[-2:].numel()
    programs = len(color) * cdiv(cells, _BLOCK)
    launch(_add_chroma, programs, dense(color), dense(light), out, cells, faint, min_luma, _BLOCK)
    return out


@triton.jit
def neighbour(at: Value, k: Value, cells: Value, wide: Value) -> Value:
    """Cell `k` of the 3×3 around each, and whether it exists."""
    x = at % wide + (k % 3 - 1)
    other = (at // wide + (k // 3 - 1)) * wide + x
    return other, (x >= 0) & (x < wide) & (other >= 0) & (other < cells)


@program()
def fit_windows(
    color: Value, source: Value, fits: Value, cells: Value, wide: Value, eps: Value, C: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Each window's own slope and offset. Its centre is subtracted, so a flat source is fitted exactly."""
    n, at, valid = flat_block(cells, BLOCK)
    centre = read(source + n * cells + at, valid)
    area = tl.zeros((BLOCK,), tl.float32)
    greys = area
    values = area
    squares = area
    products = area
    for k in range(9):
        other, exists = neighbour(at, k, cells, wide)
        r, g, b = colors(color, n, cells, other, exists, C)
        grey = grey_of(r, g, b)
        value = tl.where(exists, read(source + n * cells + other, exists) - centre, 0.0)
        area += exists.to(tl.float32)
        greys += grey
        values += value
        squares += grey * grey
        products += grey * value
    slope = (products - greys * values / area) / (squares - greys * greys / area + eps * area)
    tl.store(fits + 2 * n * cells + at, slope, valid)
    tl.store(fits + (2 * n + 1) * cells + at, centre + (values - slope * greys) / area, valid)


@program()
def average_fits(
    fits: Value,
    out: Value,
    cells: Value,
    wide: Value,
    C: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Their means over the windows that a cell lies in, with the slope shared out among the channels."""
    n, at, valid = flat_block(cells, BLOCK)
    area = tl.zeros((BLOCK,), tl.float32)
    slopes = area
    offsets = area
    for k in range(9):
        other, exists = neighbour(at, k, cells, wide)
        area += exists.to(tl.float32)
        slopes += read(fits + 2 * n * cells + other, exists)
        offsets += read(fits + (2 * n + 1) * cells + other, exists)
    weights = RED, GREEN, BLUE
    for c in tl.static_range(C):
        tl.store(out + (n * PLANES + c) * cells + at, slopes / area * (weights[c] if C == 3 else 1.0), valid)
    tl.store(out + (n * PLANES + C) * cells + at, tl.div_rn(offsets, area), valid)  # `/` is approximate


@kernel
def fit_grey_guide(color: Tensor, source: Tensor, eps: float) -> Tensor:
    count, channels, height, width = color.shape
    fits = empty(color, 2)
    out = empty(color, channels + 1)
    cells = height * width
    programs = count * cdiv(cells, _BLOCK)
    launch(fit_windows, programs, dense(color), dense(source), fits, cells, width, eps, channels, _BLOCK)
    launch(average_fits, programs, fits, out, cells, width, channels, channels + 1, _BLOCK)
    return out


@triton.jit
def _median(before: Value, value: Value, after: Value) -> Value:
    return greater(lesser(before, after), lesser(greater(before, after), value))


@triton.jit
def _median_across(row: Value, x: Value, valid: Value, wide: Value) -> Value:
    before = read(row + tl.maximum(x - 1, 0), valid)
    return _median(before, read(row + x, valid), read(row + tl.minimum(x + 1, wide - 1), valid))


@triton.jit
def median_at(plane: Value, at: Value, valid: Value, tall: Value, wide: Value) -> Value:
    y = at // wide
    x = at % wide
    above = _median_across(plane + tl.maximum(y - 1, 0) * wide, x, valid, wide)
    below = _median_across(plane + tl.minimum(y + 1, tall - 1) * wide, x, valid, wide)
    return _median(above, _median_across(plane + y * wide, x, valid, wide), below)


@program()
def _medians(values: Value, out: Value, tall: Value, wide: Value, BLOCK: tl.constexpr) -> None:
    plane, at, valid = flat_block(tall * wide, BLOCK)
    tl.store(
        out + plane * tall * wide + at, median_at(values + plane * tall * wide, at, valid, tall, wide), valid
    )


@kernel
def median_of_three(values: Tensor) -> Tensor:
    channels, tall, wide = values.shape[-3:]
    out = empty(values, channels, dtype=values.dtype)
    programs = values.shape[:-2].numel() * cdiv(tall * wide, _BLOCK)
    launch(_medians, programs, dense(values), out, tall, wide, _BLOCK)
    return out


@triton.jit
def _exceeds(first: Value, second: Value) -> Value:
    """A tie counts half, as in the gradient of `torch.maximum`."""
    return tl.where(first == second, 0.5, (first > second).to(tl.float32))


@triton.jit
def _shares(before: Value, value: Value, after: Value) -> Value:
    """The derivatives of `_median`."""
    high = greater(before, after)
    by_low = _exceeds(lesser(before, after), lesser(high, value))
    by_value = (1 - by_low) * _exceeds(high, value)
    by_before = by_low * _exceeds(after, before) + (1 - by_low - by_value) * _exceeds(before, after)
    return by_before, by_value, 1 - by_before - by_value


@triton.jit
def _in_line(
    plane: Value, y: Value, x: Value, k: Value, valid: Value, tall: Value, wide: Value, DOWN: tl.constexpr
) -> Value:
    """What the pass down, or the pass across, takes at a distance `k`."""
    if DOWN:
        value = _median_across(plane + tl.minimum(tl.maximum(y + k, 0), tall - 1) * wide, x, valid, wide)
    else:
        value = read(plane + y * wide + tl.minimum(tl.maximum(x + k, 0), wide - 1), valid)
    return value


@program()
def _medians_backward(
    grad: Value, values: Value, out: Value, tall: Value, wide: Value, DOWN: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    plane, at, valid = flat_block(tall * wide, BLOCK)
    values += plane * tall * wide
    grad += plane * tall * wide + at
    y = at // wide
    x = at % wide
    before = _in_line(values, y, x, -1, valid, tall, wide, DOWN)
    value = _in_line(values, y, x, 0, valid, tall, wide, DOWN)
    after = _in_line(values, y, x, 1, valid, tall, wide, DOWN)
    step = wide if DOWN else 1
    is_first = y == 0 if DOWN else x == 0
    is_last = y == tall - 1 if DOWN else x == wide - 1
    by_before, by_value, by_after = _shares(before, value, after)
    total = read(grad, valid) * (
        by_value + tl.where(is_first, by_before, 0.0) + tl.where(is_last, by_after, 0.0)
    )
    as_after = _shares(_in_line(values, y, x, -2, valid, tall, wide, DOWN), before, value)[2]
    as_before = _shares(value, after, _in_line(values, y, x, 2, valid, tall, wide, DOWN))[0]
    total += read(grad - step, valid & ~is_first) * as_after + read(grad + step, valid & ~is_last) * as_before
    tl.store(out + plane * tall * wide + at, total, valid)


@median_of_three.gradient
def median_of_three_gradient(grad: Tensor, needs: list[str], values: Tensor) -> Gradients:
    channels, tall, wide = values.shape[-3:]
    programs = values.shape[:-2].numel() * cdiv(tall * wide, _BLOCK)
    for down in (True, False):
        out = empty(values, channels)
        launch(_medians_backward, programs, dense(grad), dense(values), out, tall, wide, down, _BLOCK)
        grad = out
    return {"values": grad}
