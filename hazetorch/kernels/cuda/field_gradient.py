"""The gradient of `remove_field`; `cpu/field_gradient.py` has the formula.

A program owns `_SPAN` columns of the pixels between one row of cells and the next. It walks down them, writes
each pixel's gradient, and sums the maps' gradients for both rows of cells apart, at full width. A product
with the grid's hats then narrows those.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from ..geometry import hats
from .field import locate, map_at, remove_field, spot_of, tone_curve, transmission_at
from .grid import box_of
from .pixels import BLUE, GREEN, RED, colors, write_colors
from .runtime import Value, clip, count, dense, each, empty, launch, option, passed

_SPAN = 128


@triton.jit
def _rows_below(cell: Value, tall: Value, top: Value, length: Value, height: Value) -> Value:
    """With a row to spare at each end, so that it is `locate` alone that says whose a row is."""
    first = tl.maximum(top + (2 * cell + 1) * length // (2 * tall) - 1, 0)
    end = tl.minimum(top + (2 * cell + 3) * length // (2 * tall) + 2, height)
    return tl.where(cell > 0, first, 0), tl.where(cell + 1 < tall, end, height)


@triton.jit
def _through_clip(grad: Value, values: Value, move: Value) -> Value:
    """The gradient through clipping `values + move`."""
    return (
        passed(grad[0], values[0] + move, 0.0, 1.0),
        passed(grad[1], values[1] + move, 0.0, 1.0),
        passed(grad[2], values[2] + move, 0.0, 1.0),
    )


@triton.jit
def _through_tones(spot: Value, radiance: Value, grad: Value, K: tl.constexpr) -> Value:
    """The gradient on the radiance that the curves move; and on their pivot, slope and level."""
    r, g, b = clip(radiance[0], 0.0, 1.0), clip(radiance[1], 0.0, 1.0), clip(radiance[2], 0.0, 1.0)
    move, by_grey, by_pivot, by_slope, by_level = tone_curve(spot, r, g, b, K)
    dr, dg, db = _through_clip(grad, (r, g, b), move)
    on_move = dr + dg + db
    on_grey = on_move * by_grey
    on_radiance = dr + on_grey * RED, dg + on_grey * GREEN, db + on_grey * BLUE
    return on_radiance, (on_move * by_pivot, on_move * by_slope, on_move * by_level)


@triton.jit
def _pull_row(spot: Value, pixel: Value, grad: Value, t0: Value, C: tl.constexpr, K: tl.constexpr) -> Value:
    """The gradients on the pixels, on t, on the airlight, on the curves and on `t0`."""
    r, g, b = pixel
    t = transmission_at(spot, r, g, b, C)
    gain = 1 / clip(t, t0, 1.0)
    boost = gain - 1
    u, v, w = r - map_at(spot, C + 1), g - map_at(spot, C + 1 + C // 2), b - map_at(spot, 2 * C)
    radiance = r + u * boost, g + v * boost, b + w * boost

    on_radiance = grad[0] * (C / 3), grad[1] * (C / 3), grad[2] * (C / 3)
    on_curves = on_radiance  # unused without curves
    if K > 2 * C + 1:
        on_radiance, on_curves = _through_tones(spot, radiance, on_radiance, K)
    dr, dg, db = _through_clip(on_radiance, radiance, 0.0)
    on_clamped = -(dr * u + dg * v + db * w) * gain * gain
    on_t = passed(on_clamped, t, t0, 1.0)

    if C == 1:
        dr += dg + db
    on_pixel = (
        dr * gain + on_t * map_at(spot, 0),
        dg * gain + on_t * map_at(spot, C // 2),
        db * gain + on_t * map_at(spot, C - 1),
    )
    on_light = -dr * boost, -dg * boost, -db * boost
    return on_pixel, on_t, on_light, on_curves, tl.where(t < t0, on_clamped, 0.0)


@triton.jit
def _add(sums: Value, three: Value, weight: Value) -> Value:
    return sums[0] + three[0] * weight, sums[1] + three[1] * weight, sums[2] + three[2] * weight


@triton.jit
def _pull_back(
    grad: Value, image: Value, maps: Value, box: Value, to_image: Value, to_rows: Value, to_t0: Value,
    t0: Value, T0: tl.constexpr, height: Value, width: Value, tall: Value, wide: Value, C: tl.constexpr,
    K: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(width, SPAN)
    n = program // tiles // tall
    cell = program // tiles % tall
    x = program % tiles * SPAN + tl.arange(0, SPAN)[None, :]
    valid = x < width
    pixels = tl.cast(height, tl.int64) * width
    floor = option(t0, T0, n)
    side = tl.arange(0, 2)[:, None]  # this row of cells, or the next

    zero = tl.zeros((2, SPAN), tl.float32)
    slopes = zero, zero, zero
    offsets = zero
    lights = zero, zero, zero
    curves = zero, zero, zero
    floors = tl.zeros((1, SPAN), tl.float32)
    top, length, _, _ = box_of(box, n)
    first, end = _rows_below(cell, tall, top, length, height)
    for y in range(first, end):
        row = tl.cast(y, tl.int64)
        above, down = locate(row - top, tall, length)
        if above == cell:
            at = row * width + x
            spot = spot_of(maps, box, n, row, x, tall, wide, K)
            pixel = colors(image, n, pixels, at, valid, C)
            given = colors(grad, n, pixels, at, valid, C)
            on_pixel, on_t, on_light, on_curves, on_floor = _pull_row(spot, pixel, given, floor, C, K)
            write_colors(to_image, n, pixels, at, valid, on_pixel[0], on_pixel[1], on_pixel[2], C)
            share = tl.where(side == 0, 1 - down, down)
            slopes = _add(slopes, pixel, on_t * share)
            offsets += on_t * share
            lights = _add(lights, on_light, share)
            curves = _add(curves, on_curves, share)
            floors += on_floor

    tl.store(to_t0 + program, tl.sum(floors))
    out = to_rows + ((n * K * tall + cell) * 2 + side) * width + x
    step = tall * 2 * width  # from one map to the next
    valid = valid & (side < 2)
    tl.store(out + C * step, offsets, valid)
    for c in tl.static_range(C):
        tl.store(out + c * step, slopes[c], valid)
        tl.store(out + (C + 1 + c) * step, lights[c], valid)
    for c in tl.static_range(K - 2 * C - 1):
        tl.store(out + (2 * C + 1 + c) * step, curves[c], valid)


@remove_field.gradient
def remove_field_gradient(
    grad: Tensor, needs: list[str], image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor
) -> Gradients:
    channels, height, width = image.shape[-3:]
    depth, tall, wide = maps.shape[-3:]
    tiles = triton.cdiv(width, _SPAN)
    to_image = empty(image, channels, dtype=image.dtype)
    to_rows = empty(image, depth * tall * 2, width)
    to_t0 = empty(image, 1, tall, tiles)
    given = dense(grad), dense(image), dense(maps), dense(box)
    sizes = height, width, tall, wide, channels, depth
    programs = count(image) * tall * tiles
    launch(_pull_back, programs, *given, to_image, to_rows, to_t0, *each(t0, image), *sizes, _SPAN)

    narrowed = to_rows @ hats(width, box[..., 2], box[..., 3], wide, to_rows.dtype)
    own, below = narrowed.unflatten(-2, (depth, tall, 2)).unbind(-2)
    own[..., 1:, :] += below[..., :-1, :]
    return {"image": to_image, "maps": own, "t0": to_t0}
