"""The coarse maps at a pixel, and what they do to its colour.

The maps are `(N, K, tall, wide)`. A kernel holds them as ten values: three slopes and the offset of t, the
airlight's three channels, and a tone curve's pivot, slope and level. A grey image runs as three equal
channels that share their maps.
"""

import triton
import triton.language as tl

from .runtime import Value, clip


@triton.jit
def locate(offset: Value, cells: Value, length: Value) -> Value:
    """The cell before a pixel, and the interpolation weight of the next cell."""
    position = clip((tl.cast(offset, tl.float32) + 0.5) * (cells / length) - 0.5, 0.0, cells - 1.0)
    return position.to(tl.int32), position - position.to(tl.int32)


@triton.jit
def _across(cell: Value, right: Value, weight: Value) -> Value:
    left = tl.load(cell)
    return left + (tl.load(cell + right) - left) * weight


@triton.jit
def place_of(y: Value, x: Value, box: Value, rows: Value, columns: Value) -> Value:
    """Among a box's cells: the offset of the one before, the steps to the next ones, and their weights."""
    i, down = locate(y - box[0], rows, box[1])
    j, across = locate(x - box[2], columns, box[3])
    return i * columns + j, tl.where(i + 1 < rows, columns, 0), tl.where(j + 1 < columns, 1, 0), down, across


@triton.jit
def map_at(plane: Value, place: Value) -> Value:
    """Bilinear interpolation at a `place_of`."""
    cell, below, right, down, across = place
    upper = _across(plane + cell, right, across)
    return upper + (_across(plane + cell + below, right, across) - upper) * down


@triton.jit
def row_of_maps(
    maps: Value, i: Value, j: Value, weight: Value, tall: Value, wide: Value, C: tl.constexpr, K: tl.constexpr
) -> Value:
    """Those of one image on row `i` of its cells, between the columns `j` and `j + 1`."""
    cell = maps + (tl.minimum(i, tall - 1) * wide + j)
    right = tl.where(j + 1 < wide, 1, 0)
    size = tall * wide
    # Without curves the last three are unused, and are not loaded.
    return (
        _across(cell, right, weight),
        _across(cell + C // 2 * size, right, weight),
        _across(cell + (C - 1) * size, right, weight),
        _across(cell + C * size, right, weight),
        _across(cell + (C + 1) * size, right, weight),
        _across(cell + (C + 1 + C // 2) * size, right, weight),
        _across(cell + 2 * C * size, right, weight),
        _across(cell + (K - 3) * size, right, weight),
        _across(cell + (K - 2) * size, right, weight),
        _across(cell + (K - 1) * size, right, weight),
    )


@triton.jit
def move_to(
    i: Value, held: Value, upper: Value, lower: Value, maps: Value, j: Value, weight: Value, tall: Value,
    wide: Value, C: tl.constexpr, K: tl.constexpr,
) -> Value:  # fmt: skip
    """From the `row_of_maps` at `held` and the next: `i`, which is no less, and the same rows there.

    `held` counts in the body, since Triton 3.6 does not carry a value that only bounds an inner loop.
    """
    for _ in range(i - held):
        held += 1
        upper = lower
        lower = row_of_maps(maps, held + 1, j, weight, tall, wide, C, K)
    return held, upper, lower


@triton.jit
def between(upper: Value, lower: Value, down: Value) -> Value:
    """Interpolate two results of `row_of_maps`."""
    return (
        upper[0] + (lower[0] - upper[0]) * down,
        upper[1] + (lower[1] - upper[1]) * down,
        upper[2] + (lower[2] - upper[2]) * down,
        upper[3] + (lower[3] - upper[3]) * down,
        upper[4] + (lower[4] - upper[4]) * down,
        upper[5] + (lower[5] - upper[5]) * down,
        upper[6] + (lower[6] - upper[6]) * down,
        upper[7] + (lower[7] - upper[7]) * down,
        upper[8] + (lower[8] - upper[8]) * down,
        upper[9] + (lower[9] - upper[9]) * down,
    )


@triton.jit
def transmission_of(values: Value, r: Value, g: Value, b: Value, C: tl.constexpr) -> Value:
    return (values[0] * r + values[1] * g + values[2] * b) * (C / 3) + values[3]


@triton.jit
def tone_curve(grey: Value, pivot: Value, slope: Value, level: Value) -> Value:
    """How far the tone curve moves a colour; then that move's derivatives by its four arguments."""
    end = tl.where(grey > pivot, 1.0, 0.0)
    offset = grey - pivot
    span = end - pivot
    room = end - level
    rise = offset * slope * span
    inverse = 1 / (rise + room * (span - offset))
    common = room * room * inverse * inverse
    steep = common * slope * span * span
    by_pivot = common * slope * offset * offset - steep
    by_slope = common * offset * span * (span - offset)
    by_level = 1 - rise * rise * inverse * inverse
    return level + rise * room * inverse - grey, steep - 1, by_pivot, by_slope, by_level
