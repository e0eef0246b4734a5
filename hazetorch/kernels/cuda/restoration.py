"""Restoring from the coarse maps in one launch, with any denoising, tone curves and light correction.

A program owns `_ROWS` rows of `_SPAN` columns, and each thread walks down one column. It keeps the sums of
the last five rows of its window in registers, and loads the maps only when it enters another row of cells.
"""

import triton
import triton.language as tl
from torch import Tensor

from .denoising import blended, fit_from_sums
from .grid import box_of
from .light import each_channel, lit
from .maps import between, locate, row_of_maps, tone_curve, transmission_of
from .pixels import colors, grey_of, pitch, result_like, with_pitch, write_colors
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    clip,
    count,
    dense,
    each,
    kernel,
    launch,
    option,
    own_tile,
    program,
    unmasked,
)

_ROWS = 24
_SPAN = 128


@triton.jit
def _radiance(values: Value, pixel: Value, t0: Value, C: tl.constexpr, K: tl.constexpr) -> Value:
    r, g, b = pixel
    boost = 1 / clip(transmission_of(values, r, g, b, C), t0, 1.0) - 1
    r = clip(r + (r - values[4]) * boost, 0.0, 1.0)
    g = clip(g + (g - values[5]) * boost, 0.0, 1.0)
    b = clip(b + (b - values[6]) * boost, 0.0, 1.0)
    if K > 2 * C + 1:
        move, _, _, _, _ = tone_curve(grey_of(r, g, b), values[7], values[8], values[9])
        r, g, b = clip(r + move, 0.0, 1.0), clip(g + move, 0.0, 1.0), clip(b + move, 0.0, 1.0)
    return r, g, b


@triton.jit
def _row_sums(
    image: Value, mask: Value, row: Value, has_row: Value, x: Value, first: Value, end: Value, pixels: Value,
    C: tl.constexpr, PITCH: tl.constexpr,
) -> Value:  # fmt: skip
    """Over five pixels of a row, between the columns `first` and `end`: 1, I and I·grey."""
    area = tl.zeros(x.shape, tl.float32)
    sum_r, sum_g, sum_b = area, area, area
    sum_ry, sum_gy, sum_by = area, area, area
    at = row + x
    for k in tl.static_range(-2, 3):
        valid = has_row & ((x + k >= first) & (x + k < end))
        if mask is not None:
            valid = unmasked(mask + k, at, valid)
        r, g, b = colors(image + k * PITCH, 0, pixels, at, valid, C, PITCH)
        grey = grey_of(r, g, b)
        area += valid.to(tl.float32)
        sum_r, sum_g, sum_b = sum_r + r, sum_g + g, sum_b + b
        sum_ry, sum_gy, sum_by = sum_ry + r * grey, sum_gy + g * grey, sum_by + b * grey
    return area, sum_r, sum_g, sum_b, sum_ry, sum_gy, sum_by


@triton.jit
def _plus(a: Value, b: Value) -> Value:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6]


@program()
def _restore(
    image: Value, PITCH: tl.constexpr, maps: Value, box: Value, mask: Value, gains: Value, out: Value,
    OUT_PITCH: tl.constexpr, eps: Value, share: Value, t0: Value, T0: tl.constexpr, height: Value,
    width: Value, tall: Value, wide: Value, C: tl.constexpr, K: tl.constexpr, HALO: tl.constexpr,
    ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """With a HALO, each pixel changes by as much as its denoised value would."""
    n, band, tile = own_tile(tl.cdiv(height, ROWS), tl.cdiv(width, SPAN))
    pixels = height * width
    image += n * C * pixels
    out += n * C * pixels
    maps += n * K * tall * wide
    if mask is not None:
        mask += n * pixels
    if gains is not None:
        gain = tl.load(gains + n * C), tl.load(gains + n * C + C // 2), tl.load(gains + n * C + C - 1)
    floor = option(t0, T0, n)
    top, box_height, left, box_width = box_of(box, n)
    first_row = tl.maximum(top, 0)
    end_row = tl.minimum(top + box_height, height)
    first_column = tl.maximum(left, 0)
    end_column = tl.minimum(left + box_width, width)

    x = tile * SPAN + tl.arange(0, SPAN)
    start = band * ROWS
    j, across = locate(x - left, wide, box_width)
    held, _ = locate(start - top, tall, box_height)
    upper = row_of_maps(maps, held, j, across, tall, wide, C, K)
    lower = row_of_maps(maps, held + 1, j, across, tall, wide, C, K)
    # The sums of the last row, of the last two, and so on.
    zero = tl.zeros((SPAN,), tl.float32)
    one = zero, zero, zero, zero, zero, zero, zero
    two = one
    three = one
    four = one
    for y in range(start - 2 * HALO, tl.minimum(start + ROWS, height)):
        if HALO > 0:
            has_row = (y + HALO >= first_row) & (y + HALO < end_row)
            entering = _row_sums(
                image, mask, (y + HALO) * width, has_row, x, first_column, end_column, pixels, C, PITCH
            )
            window = _plus(four, entering)
            four = _plus(three, entering)
            three = _plus(two, entering)
            two = _plus(one, entering)
            one = entering
        if y >= start:
            i, down = locate(y - top, tall, box_height)
            for entered in range(held + 1, i + 1):
                upper = lower
                lower = row_of_maps(maps, entered + 1, j, across, tall, wide, C, K)
            held = i
            values = between(upper, lower, down)
            at = y * width + x
            r, g, b = colors(image, 0, pixels, at, x < width, C, PITCH)
            if HALO > 0:
                inside = ((y >= first_row) & (y < end_row)) & ((x >= first_column) & (x < end_column))
                mean, slope, _inverse, _per_area = fit_from_sums(window, eps)
                u, v, w = blended(r, g, b, mean, slope, unmasked(mask, at, inside), share)
                before = clip(u, 0.0, 1.0), clip(v, 0.0, 1.0), clip(w, 0.0, 1.0)
                after = _radiance(values, before, floor, C, K)
                r = clip(r + (after[0] - before[0]), 0.0, 1.0)
                g = clip(g + (after[1] - before[1]), 0.0, 1.0)
                b = clip(b + (after[2] - before[2]), 0.0, 1.0)
            else:
                r, g, b = _radiance(values, (r, g, b), floor, C, K)
            if gains is not None:
                r, g, b = lit(r, gain[0]), lit(g, gain[1]), lit(b, gain[2])
            write_colors(out, 0, pixels, at, x < width, r, g, b, C, OUT_PITCH)


def _restored(
    image: Tensor,
    maps: Tensor,
    box: Tensor,
    t0: float | Tensor,
    *,
    halo: int = 0,
    mask: Tensor | None = None,
    noise: tuple[float, float] = (0.0, 0.0),
    gains: Tensor | None = None,
) -> Tensor:
    channels, height, width = image.shape[-3:]
    depth, tall, wide = maps.shape[-3:]
    out = result_like(image)
    given = *with_pitch(image), dense(maps), dense(box), dense(mask), each_channel(gains, image)
    options = *noise, *each(t0, image)
    sizes = height, width, tall, wide, channels, depth, halo, _ROWS, _SPAN
    programs = count(image) * triton.cdiv(height, _ROWS) * triton.cdiv(width, _SPAN)
    launch(
        _restore,
        programs,
        *given,
        out,
        pitch(out),
        *options,
        *sizes,
        **WITHOUT_SPILLS | {"num_warps": _SPAN // 32},
    )
    return out


@kernel
def restore_from_maps(image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor) -> Tensor:
    return _restored(image, maps, box, t0)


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
    return _restored(image, maps, box, t0, halo=2, mask=mask, noise=(eps, share), gains=gains)
