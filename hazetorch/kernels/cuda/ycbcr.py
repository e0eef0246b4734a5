"""The thumbnail and the restoration of YCbCr planes.

To restore, a thread owns one sample of chroma, and the DOWN × ACROSS of luma that it covers.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import geometry
from .grid import RUN, box_of, find_box, long_box, row_of_means
from .light import lit
from .maps import map_at, place_of, tone_curve
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    area,
    cdiv,
    clip,
    count,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    program,
)

_BLOCK = 256
_HALO = tl.constexpr(2)
_CHROMA_PER_LUMA = tl.constexpr(geometry.CHROMA_PER_LUMA)


def _sizes(luma: Tensor, chroma: Tensor) -> tuple[int, ...]:
    """The height and width of luma and of chroma, then DOWN and ACROSS."""
    factors = (1 + (chroma.shape[dim] != luma.shape[dim]) for dim in (-2, -1))
    return *luma.shape[-2:], *chroma.shape[-2:], *factors


@kernel
def luma_box(luma: Tensor, standard: Any, probes: int, black: float) -> Tensor:
    return find_box(luma, probes, black, (standard.black / 255, standard.white / 255))


@triton.jit
def _chroma_box(box: Value, DOWN: tl.constexpr, ACROSS: tl.constexpr) -> Value:
    """Triton's division rounds toward 0, and the box of a tile starts above it. So this shifts."""
    top = box[0] >> (DOWN - 1)
    left = box[2] >> (ACROSS - 1)
    end_row = (box[0] + box[1] + DOWN - 1) >> (DOWN - 1)
    end_column = (box[2] + box[3] + ACROSS - 1) >> (ACROSS - 1)
    return top, end_row - top, left, end_column - left


@triton.jit
def _weighted(row: Value, first: Value, second: Value, third: Value) -> Value:
    """By the first three numbers of a matrix's row."""
    return first * tl.load(row) + second * tl.load(row + 1) + third * tl.load(row + 2)


@program()
def _pool(
    luma: Value, chroma: Value, box: Value, to_rgb: Value, out: Value, height: Value, width: Value,
    tall: Value, wide: Value, DOWN: tl.constexpr, ACROSS: tl.constexpr, CELLS: tl.constexpr,
    RUN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one row of cells."""
    n = tl.program_id(0).to(tl.int64) // CELLS
    i = tl.program_id(0) % CELLS
    whole = long_box(box, n)
    halved = _chroma_box(whole, DOWN, ACROSS)
    y = row_of_means(luma, None, whole, n, 0, i, height, width, 1, 1, CELLS, RUN)
    cb = row_of_means(chroma, None, halved, n, 0, i, tall, wide, 2, 1, CELLS, RUN)
    cr = row_of_means(chroma, None, halved, n, 1, i, tall, wide, 2, 1, CELLS, RUN)
    for c in tl.static_range(3):
        value = _weighted(to_rgb + 4 * c, y, cb, cr) * 255 + tl.load(to_rgb + 4 * c + 3)
        tl.store(out + ((n * 3 + c) * CELLS + i) * CELLS + tl.arange(0, CELLS), clip(value, 0.0, 1.0))


@kernel
def rgb_cell_means(luma: Tensor, chroma: Tensor, box: Tensor, to_rgb: Tensor, cells: int) -> Tensor:
    if cells != triton.next_power_of_2(cells):
        return NotImplemented
    out = empty(luma, 3, cells, cells)
    given = dense(luma), dense(chroma), dense(box), dense(to_rgb)
    launch(_pool, count(luma) * cells, *given, out, *_sizes(luma, chroma), cells, RUN, **WITHOUT_SPILLS)
    return out


@triton.jit
def _level(plane: Value, y: Value, x: Value, height: Value, width: Value) -> Value:
    """A sample, or 0 outside the plane; and 1 if it is inside."""
    inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
    return tl.load(plane + (y * width + x), inside, 0).to(tl.float32), inside.to(tl.float32)


@triton.jit
def _store_level(pointer: Value, level: Value, valid: Value) -> None:
    tl.store(pointer, (clip(level, 0.0, 255.0) + 0.5).to(tl.int32).to(tl.uint8), valid)


@triton.jit
def _covered_luma(
    luma: Value, i: Value, j: Value, height: Value, width: Value, DOWN: tl.constexpr, ACROSS: tl.constexpr
) -> Value:
    """Its mean level under a sample of chroma."""
    total = tl.zeros(i.shape, tl.float32)
    pixels = total
    for k in tl.static_range(DOWN * ACROSS):
        level, inside = _level(luma, i * DOWN + k // ACROSS, j * ACROSS + k % ACROSS, height, width)
        total += level
        pixels += inside
    return total / tl.maximum(pixels, 1.0)


@triton.jit
def _luma_noise(
    luma: Value, level: Value, y: Value, x: Value, height: Value, width: Value, eps: Value
) -> Value:
    """In levels. The sums are of differences from the centre, so they are exact."""
    total = tl.zeros(y.shape, tl.float32)
    squares = total
    pixels = total
    for row in range(-_HALO, _HALO + 1):
        for column in tl.static_range(-_HALO, _HALO + 1):
            other, inside = _level(luma, y + row, x + column, height, width)
            step = (level - other) * inside
            total += step
            squares += step * step
            pixels += inside
    per_pixel = 1 / tl.maximum(pixels, 1.0)
    mean = total * per_pixel
    return mean * eps / (tl.abs(squares * per_pixel - mean * mean) + eps)


@triton.jit
def _chroma_noise(
    luma: Value, chroma: Value, centre: Value, i: Value, j: Value, sizes: Value, eps: Value,
    DOWN: tl.constexpr, ACROSS: tl.constexpr,
) -> Value:  # fmt: skip
    """Of Cb and Cr: what an affine function of luma does not explain."""
    height, width, tall, wide = sizes
    own_luma = _covered_luma(luma, i, j, height, width, DOWN, ACROSS)
    zero = tl.zeros(i.shape, tl.float32)
    samples, sum_y, sum_yy = zero, zero, zero
    sum_b, sum_by, sum_r, sum_ry = zero, zero, zero, zero
    for row in range(-(_HALO // DOWN), _HALO // DOWN + 1):
        for column in tl.static_range(-(_HALO // ACROSS), _HALO // ACROSS + 1):
            cb, inside = _level(chroma, i + row, j + column, tall, wide)
            cr, _ = _level(chroma + tall * wide, i + row, j + column, tall, wide)
            y = (own_luma - _covered_luma(luma, i + row, j + column, height, width, DOWN, ACROSS)) * inside
            cb = (centre[0] - cb) * inside
            cr = (centre[1] - cr) * inside
            samples += inside
            sum_y, sum_b, sum_r = sum_y + y, sum_b + cb, sum_r + cr
            sum_yy, sum_by, sum_ry = sum_yy + y * y, sum_by + cb * y, sum_ry + cr * y
    per_sample = 1 / tl.maximum(samples, 1.0)
    mean = sum_y * per_sample
    reach = mean / (tl.abs(sum_yy * per_sample - mean * mean) + eps)
    return (
        (sum_b - (sum_by - sum_b * mean) * reach) * per_sample,
        (sum_r - (sum_ry - sum_r * mean) * reach) * per_sample,
    )


@triton.jit
def _restored_chroma(level: Value, noise: Value, airlight: Value, boost: Value, limit: Value) -> Value:
    moved = level + (level - noise - airlight) * boost
    return clip(moved - clip(moved - 128, -limit, limit), 0.0, 255.0)


@triton.jit
def _change(y: Value, cb: Value, cr: Value, gains: Value, to_rgb: Value, c: tl.constexpr) -> Value:
    """That of one channel of RGB."""
    value = clip(_weighted(to_rgb + 4 * c, y, cb, cr) + tl.load(to_rgb + 4 * c + 3), 0.0, 1.0)
    return lit(value, tl.load(gains + c)) - value


@triton.jit
def _changes(y: Value, cb: Value, cr: Value, gains: Value, to_rgb: Value) -> Value:
    return (
        _change(y, cb, cr, gains, to_rgb, 0),
        _change(y, cb, cr, gains, to_rgb, 1),
        _change(y, cb, cr, gains, to_rgb, 2),
    )


@program()
def _restore(
    luma: Value, chroma: Value, maps: Value, box: Value, gains: Value, to_rgb: Value, from_rgb: Value,
    luma_out: Value, chroma_out: Value, black: Value, white: Value, cb_weight: Value, cr_weight: Value,
    eps: Value, share: Value, t0: Value, T0: tl.constexpr, rows: Value, columns: Value, height: Value,
    width: Value, tall: Value, wide: Value, DOWN: tl.constexpr, ACROSS: tl.constexpr, K: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, exists = flat_block(tall * wide, BLOCK)
    i = at // wide
    j = at % wide
    luma += n * height * width
    luma_out += n * height * width
    chroma += n * 2 * tall * wide
    chroma_out += n * 2 * tall * wide
    cells = rows * columns
    maps += n * K * cells
    floor = option(t0, T0, n)
    span = white - black
    level_eps = eps * span * span
    whole = box_of(box, n)

    cb, _ = _level(chroma, i, j, tall, wide)
    cr, _ = _level(chroma + tall * wide, i, j, tall, wide)
    own_place = place_of(i, j, _chroma_box(whole, DOWN, ACROSS), rows, columns)
    airlight = map_at(maps + 3 * cells, own_place), map_at(maps + 4 * cells, own_place)
    to_bt601 = (cb - 128) * cb_weight + (cr - 128) * cr_weight
    beside_airlight = (cb - airlight[0]) * cb_weight + (cr - airlight[1]) * cr_weight

    boosts = tl.zeros((BLOCK,), tl.float32)
    excess = boosts
    pixels = boosts
    total = boosts
    levels = boosts, boosts, boosts, boosts  # the last four of luma; unrolling would triple the compile time
    for k in range(DOWN * ACROSS):
        y = i * DOWN + k // ACROSS
        x = j * ACROSS + k % ACROSS
        level, inside = _level(luma, y, x, height, width)
        value = (level - black) / span
        smooth = clip(
            value - _luma_noise(luma, level, y, x, height, width, level_eps) * (share / span), 0.0, 1.0
        )
        place = place_of(y, x, whole, rows, columns)
        t = map_at(maps, place) * (smooth + to_bt601) + map_at(maps + cells, place)
        boost = 1 / clip(t, floor, 1.0) - 1
        unclipped = smooth + (smooth - map_at(maps + 2 * cells, place)) * boost
        radiance = clip(unclipped, 0.0, 1.0)
        boosts += boost * inside
        excess += tl.abs(unclipped - radiance) * inside
        pixels += inside
        if K > 5:
            grey = clip(radiance + to_bt601 + beside_airlight * boost, 0.0, 1.0)
            pivot, slope = map_at(maps + 5 * cells, place), map_at(maps + 6 * cells, place)
            move = tone_curve(grey, pivot, slope, map_at(maps + 7 * cells, place))[0]
            radiance = clip(radiance + move, 0.0, 1.0)
        restored = clip(value + radiance - smooth, 0.0, 1.0) * span + black
        levels = levels[1], levels[2], levels[3], restored
        total += restored * inside

    per_pixel = 1 / tl.maximum(pixels, 1.0)
    limit = excess * per_pixel * (_CHROMA_PER_LUMA * 255)
    color = cb, cr
    noise = _chroma_noise(luma, chroma, color, i, j, (height, width, tall, wide), level_eps, DOWN, ACROSS)
    cb = _restored_chroma(cb, noise[0] * share, airlight[0], boosts * per_pixel, limit)
    cr = _restored_chroma(cr, noise[1] * share, airlight[1], boosts * per_pixel, limit)

    for k in tl.static_range(DOWN * ACROSS):
        y = i * DOWN + k // ACROSS
        x = j * ACROSS + k % ACROSS
        level = levels[4 - DOWN * ACROSS + k]
        if gains is not None:
            r, g, b = _changes(level, cb, cr, gains + 3 * n, to_rgb)
            level += _weighted(from_rgb, r, g, b)
        _store_level(luma_out + (y * width + x), level, (y < height) & (x < width))
    if gains is not None:
        r, g, b = _changes(total * per_pixel, cb, cr, gains + 3 * n, to_rgb)
        cb += _weighted(from_rgb + 4, r, g, b)
        cr += _weighted(from_rgb + 8, r, g, b)
    _store_level(chroma_out + at, cb, exists)
    _store_level(chroma_out + (tall * wide + at), cr, exists)


@kernel
def restore_ycbcr(
    luma: Tensor,
    chroma: Tensor,
    maps: Tensor,
    box: Tensor,
    standard: Any,
    t0: float | Tensor,
    eps: float,
    share: float,
    gains: Tensor | None,
    to_rgb: Tensor,
    from_rgb: Tensor,
) -> tuple[Tensor, Tensor]:
    out = empty(luma, 1, dtype=torch.uint8), empty(chroma, 2, dtype=torch.uint8)
    three = None if gains is None else gains.expand(*luma.shape[:-3], 3, 1, 1)
    given = map(dense, (luma, chroma, maps, box, three, to_rgb, from_rgb))
    numbers = map(float, (standard.black, standard.white, *standard.bt601_offset, eps, share))
    sizes = *maps.shape[-2:], *_sizes(luma, chroma), maps.shape[-3], _BLOCK
    programs = count(chroma) * cdiv(area(chroma), _BLOCK)
    launch(_restore, programs, *given, *out, *numbers, *each(t0, luma), *sizes, **WITHOUT_SPILLS)
    return out
