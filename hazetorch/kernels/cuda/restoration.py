"""Coarse maps enlarged and applied in one launch, with or without tone curves.

The maps are `(N, K, tall, wide)`, and each pixel reads its four nearest cells of each.
A grey image runs as three equal channels that share their maps.
"""

import triton
import triton.language as tl
from torch import Tensor

from .denoising import DENOISE_BLOCK, denoise_programs, smooth_colors
from .grid import box_of
from .light import each_channel, lit
from .pixels import colors, grey_of, write_colors
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    clip,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
)


@triton.jit
def locate(offset: Value, cells: Value, length: Value) -> Value:
    """The cell before a pixel, and the interpolation weight of the next cell."""
    position = clip((tl.cast(offset, tl.float32) + 0.5) * cells / length - 0.5, 0.0, cells - 1.0)
    return position.to(tl.int32), position - position.to(tl.int32)


@triton.jit
def map_at(location: Value, k: Value) -> Value:
    """Interpolate map `k`. A location is its upper left cell, three strides and two weights."""
    corner, size, below, right, down, across = location
    corner += k * size
    upper = tl.load(corner)
    lower = tl.load(corner + below)
    upper = upper + (tl.load(corner + right) - upper) * across
    lower = lower + (tl.load(corner + below + right) - lower) * across
    return upper + (lower - upper) * down


@triton.jit
def location_of(
    maps: Value, box: Value, n: Value, y: Value, x: Value, tall: Value, wide: Value, K: tl.constexpr
) -> Value:
    top, height, left, width = box_of(box, n)
    i, down = locate(y - top, tall, height)
    j, across = locate(x - left, wide, width)
    corner = maps + (n * K * tall + i) * wide + j
    below = tl.where(i + 1 < tall, wide, 0)
    right = tl.where(j + 1 < wide, 1, 0)
    return corner, tall * wide, below, right, down, across


@triton.jit
def transmission_at(location: Value, r: Value, g: Value, b: Value, C: tl.constexpr) -> Value:
    by_color = map_at(location, 0) * r + map_at(location, C // 2) * g + map_at(location, C - 1) * b
    return by_color * (C / 3) + map_at(location, C)


@triton.jit
def tone_curve(location: Value, r: Value, g: Value, b: Value, K: tl.constexpr) -> Value:
    """How far the tone curve moves a colour; then that move's derivatives by grey, pivot, slope and level."""
    grey = grey_of(r, g, b)
    pivot = map_at(location, K - 3)
    slope = map_at(location, K - 2)
    level = map_at(location, K - 1)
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


@triton.jit
def _radiance(
    location: Value, r: Value, g: Value, b: Value, t0: Value, C: tl.constexpr, K: tl.constexpr
) -> Value:
    boost = 1 / clip(transmission_at(location, r, g, b, C), t0, 1.0) - 1
    r = clip(r + (r - map_at(location, C + 1)) * boost, 0.0, 1.0)
    g = clip(g + (g - map_at(location, C + 1 + C // 2)) * boost, 0.0, 1.0)
    b = clip(b + (b - map_at(location, 2 * C)) * boost, 0.0, 1.0)
    if K > 2 * C + 1:
        move, _, _, _, _ = tone_curve(location, r, g, b, K)
        r, g, b = clip(r + move, 0.0, 1.0), clip(g + move, 0.0, 1.0), clip(b + move, 0.0, 1.0)
    return r, g, b


@triton.jit
def _restore(
    image: Value, maps: Value, box: Value, out: Value, t0: Value, T0: tl.constexpr, pixels: Value,
    width: Value, tall: Value, wide: Value, C: tl.constexpr, K: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK pixels of one image, taken as one long row."""
    n, at, valid = flat_block(pixels, BLOCK)
    location = location_of(maps, box, n, at // width, at % width, tall, wide, K)
    r, g, b = colors(image, n, pixels, at, valid, C)
    r, g, b = _radiance(location, r, g, b, option(t0, T0, n), C, K)
    write_colors(out, n, pixels, at, valid, r, g, b, C)


def _sizes(image: Tensor, maps: Tensor) -> tuple[int, ...]:
    """`pixels`, `width`, `tall`, `wide`, `C` and `K`."""
    channels, height, width = image.shape[-3:]
    depth, tall, wide = maps.shape[-3:]
    return height * width, width, tall, wide, channels, depth


@kernel
def restore_from_maps(image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor) -> Tensor:
    out = empty(image, image.shape[-3], dtype=image.dtype)
    given = dense(image), dense(maps), dense(box)
    programs = all_blocks(image)
    launch(_restore, programs, *given, out, *each(t0, image), *_sizes(image, maps), BLOCK, num_warps=8)
    return out


@triton.jit
def _restore_keeping_noise(
    image: Value, maps: Value, box: Value, mask: Value, gains: Value, out: Value, eps: Value, share: Value,
    t0: Value, T0: tl.constexpr, pixels: Value, width: Value, tall: Value, wide: Value, C: tl.constexpr,
    K: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Like `_restore`, but each pixel changes by as much as its denoised value would."""
    n, at, valid = flat_block(pixels, BLOCK)
    before = smooth_colors(image, mask, box, n, at, pixels, width, eps, share, C)
    location = location_of(maps, box, n, at // width, at % width, tall, wide, K)
    after = _radiance(location, before[0], before[1], before[2], option(t0, T0, n), C, K)
    r, g, b = colors(image, n, pixels, at, valid, C)
    r = clip(r + (after[0] - before[0]), 0.0, 1.0)
    g = clip(g + (after[1] - before[1]), 0.0, 1.0)
    b = clip(b + (after[2] - before[2]), 0.0, 1.0)
    if gains is not None:
        r = lit(r, tl.load(gains + n * C))
        g = lit(g, tl.load(gains + n * C + C // 2))
        b = lit(b, tl.load(gains + n * C + C - 1))
    write_colors(out, n, pixels, at, valid, r, g, b, C)


@kernel
def restore_keeping_noise(
    image: Tensor,
    maps: Tensor,
    box: Tensor,
    t0: float | Tensor,
    mask: Tensor | None,
    eps: float,
    share: float,
    gains: Tensor | None,
) -> Tensor:
    out = empty(image, image.shape[-3], dtype=image.dtype)
    given = dense(image), dense(maps), dense(box), dense(mask), each_channel(gains, image)
    options = eps, share, *each(t0, image)
    launch(
        _restore_keeping_noise,
        denoise_programs(image),
        *given,
        out,
        *options,
        *_sizes(image, maps),
        DENOISE_BLOCK,
    )
    return out
