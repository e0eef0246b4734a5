"""Restoring from the coarse maps in one launch, with any denoising, tone curves and light correction.

A program owns ROWS rows of SPAN columns, and each thread walks down one column. It keeps the sums of
the last five rows of its window in registers, and loads the maps only when it enters another row of cells.
"""

import triton
import triton.language as tl
from torch import Tensor

from .denoising import blended, fit_from_sums, is_within, moved_down, no_sums, row_sums, within
from .grid import box_of
from .light import each_channel, gains_of, lit
from .maps import between, locate, move_to, row_of_maps, tone_curve, transmission_of
from .pixels import colors, grey_of, pitch, result_like, with_pitch, write_colors
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    cdiv,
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

ROWS = 32
SPAN = 32
ONE_COLUMN_EACH = WITHOUT_SPILLS | {"num_warps": SPAN // 32}


@triton.jit
def radiance_of(values: Value, pixel: Value, t0: Value, C: tl.constexpr, K: tl.constexpr) -> Value:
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
def clipped(color: Value) -> Value:
    return clip(color[0], 0.0, 1.0), clip(color[1], 0.0, 1.0), clip(color[2], 0.0, 1.0)


@triton.jit
def changed(pixel: Value, before: Value, after: Value) -> Value:
    return (
        pixel[0] + (after[0] - before[0]),
        pixel[1] + (after[1] - before[1]),
        pixel[2] + (after[2] - before[2]),
    )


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
        gain = gains_of(gains, n, C)
    floor = option(t0, T0, n)
    top, box_height, left, box_width = box_of(box, n)
    bounds = within((top, box_height, left, box_width), height, width)

    x = tile * SPAN + tl.arange(0, SPAN)
    start = band * ROWS
    j, across = locate(x - left, wide, box_width)
    held, _ = locate(start - top, tall, box_height)
    upper = row_of_maps(maps, held, j, across, tall, wide, C, K)
    lower = row_of_maps(maps, held + 1, j, across, tall, wide, C, K)
    one, two, three, four = no_sums(x), no_sums(x), no_sums(x), no_sums(x)
    for y in range(start - 2 * HALO, tl.minimum(start + ROWS, height)):
        if HALO > 0:
            entering = row_sums(image, mask, y + HALO, x, bounds, width, pixels, C, PITCH)
            one, two, three, four, window = moved_down(one, two, three, four, entering)
        if y >= start:
            i, down = locate(y - top, tall, box_height)
            held, upper, lower = move_to(i, held, upper, lower, maps, j, across, tall, wide, C, K)
            values = between(upper, lower, down)
            at = y * width + x
            r, g, b = colors(image, 0, pixels, at, x < width, C, PITCH)
            if HALO > 0:
                valid = unmasked(mask, at, is_within(y, x, bounds))
                before = clipped(blended((r, g, b), fit_from_sums(window, eps), valid, share))
                r, g, b = clipped(changed((r, g, b), before, radiance_of(values, before, floor, C, K)))
            else:
                r, g, b = radiance_of(values, (r, g, b), floor, C, K)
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
    sizes = height, width, tall, wide, channels, depth, halo, ROWS, SPAN
    programs = count(image) * cdiv(height, ROWS) * cdiv(width, SPAN)
    launch(
        _restore,
        programs,
        *given,
        out,
        pitch(out),
        *options,
        *sizes,
        **ONE_COLUMN_EACH,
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
