"""The gradient of `restore_from_maps`; `cpu/restoration_gradient.py` has the formula.

A program owns `_SPAN` columns of the pixels between one row of cells and the next. It loops over their rows,
writes each pixel's gradient, and sums the maps' gradients for each of the two rows of cells, at full width. A
product with the interpolation weights then reduces those to the grid.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from ..geometry import interpolation_weights
from .grid import box_of
from .maps import between, locate, row_of_maps, tone_curve, transmission_of
from .pixels import BLUE, GREEN, RED, colors, grey_of, write_colors
from .restoration import restore_from_maps
from .runtime import Value, clip, count, dense, each, empty, launch, option, passed

_SPAN = 128


@triton.jit
def _rows_below(cell: Value, tall: Value, top: Value, length: Value, height: Value) -> Value:
    """The pixel rows below a row of cells, plus one at each end: `locate` decides exactly."""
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
def _through_tones(values: Value, radiance: Value, grad: Value) -> Value:
    """The gradient of the radiance before the tone curves, and those of their pivot, slope and level."""
    r, g, b = clip(radiance[0], 0.0, 1.0), clip(radiance[1], 0.0, 1.0), clip(radiance[2], 0.0, 1.0)
    move, by_grey, by_pivot, by_slope, by_level = tone_curve(
        grey_of(r, g, b), values[7], values[8], values[9]
    )
    dr, dg, db = _through_clip(grad, (r, g, b), move)
    grad_move = dr + dg + db
    grad_grey = grad_move * by_grey
    grad_radiance = dr + grad_grey * RED, dg + grad_grey * GREEN, db + grad_grey * BLUE
    return grad_radiance, (grad_move * by_pivot, grad_move * by_slope, grad_move * by_level)


@triton.jit
def _backward_row(
    values: Value, pixel: Value, grad: Value, t0: Value, C: tl.constexpr, K: tl.constexpr
) -> Value:
    """The gradients of the pixels, t, the airlight, the tone curves and `t0`."""
    r, g, b = pixel
    t = transmission_of(values, r, g, b, C)
    gain = 1 / clip(t, t0, 1.0)
    boost = gain - 1
    u, v, w = r - values[4], g - values[5], b - values[6]
    radiance = r + u * boost, g + v * boost, b + w * boost

    grad_radiance = grad[0] * (C / 3), grad[1] * (C / 3), grad[2] * (C / 3)
    grad_curves = grad_radiance  # unused without curves
    if K > 2 * C + 1:
        grad_radiance, grad_curves = _through_tones(values, radiance, grad_radiance)
    dr, dg, db = _through_clip(grad_radiance, radiance, 0.0)
    grad_clamped = -(dr * u + dg * v + db * w) * gain * gain
    grad_t = passed(grad_clamped, t, t0, 1.0)

    if C == 1:
        dr += dg + db
    grad_pixel = (
        dr * gain + grad_t * values[0],
        dg * gain + grad_t * values[1],
        db * gain + grad_t * values[2],
    )
    grad_light = -dr * boost, -dg * boost, -db * boost
    return grad_pixel, grad_t, grad_light, grad_curves, tl.where(t < t0, grad_clamped, 0.0)


@triton.jit
def _add(sums: Value, three: Value, weight: Value) -> Value:
    return sums[0] + three[0] * weight, sums[1] + three[1] * weight, sums[2] + three[2] * weight


@triton.jit
def _backward(
    grad: Value, image: Value, maps: Value, box: Value, grad_image: Value, grad_rows: Value, grad_t0: Value,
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
    top, length, left, box_width = box_of(box, n)
    j, across = locate(x - left, wide, box_width)
    upper = row_of_maps(maps + n * K * tall * wide, cell, j, across, tall, wide, C, K)
    lower = row_of_maps(maps + n * K * tall * wide, cell + 1, j, across, tall, wide, C, K)
    first, end = _rows_below(cell, tall, top, length, height)
    for y in range(first, end):
        row = tl.cast(y, tl.int64)
        above, down = locate(row - top, tall, length)
        if above == cell:
            at = row * width + x
            pixel = colors(image, n, pixels, at, valid, C)
            given = colors(grad, n, pixels, at, valid, C)
            grad_pixel, grad_t, grad_light, grad_curves, grad_floor = _backward_row(
                between(upper, lower, down), pixel, given, floor, C, K
            )
            write_colors(grad_image, n, pixels, at, valid, grad_pixel[0], grad_pixel[1], grad_pixel[2], C)
            share = tl.where(side == 0, 1 - down, down)
            slopes = _add(slopes, pixel, grad_t * share)
            offsets += grad_t * share
            lights = _add(lights, grad_light, share)
            curves = _add(curves, grad_curves, share)
            floors += grad_floor

    tl.store(grad_t0 + program, tl.sum(floors))
    out = grad_rows + ((n * K * tall + cell) * 2 + side) * width + x
    step = tall * 2 * width  # from one map to the next
    valid = valid & (side < 2)
    tl.store(out + C * step, offsets, valid)
    for c in tl.static_range(C):
        tl.store(out + c * step, slopes[c], valid)
        tl.store(out + (C + 1 + c) * step, lights[c], valid)
    for c in tl.static_range(K - 2 * C - 1):
        tl.store(out + (2 * C + 1 + c) * step, curves[c], valid)


@restore_from_maps.gradient
def restore_from_maps_gradient(
    grad: Tensor, needs: list[str], image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor
) -> Gradients:
    channels, height, width = image.shape[-3:]
    depth, tall, wide = maps.shape[-3:]
    tiles = triton.cdiv(width, _SPAN)
    grad_image = empty(image, channels, dtype=image.dtype)
    grad_rows = empty(image, depth * tall * 2, width)
    grad_t0 = empty(image, 1, tall, tiles)
    given = dense(grad), dense(image), dense(maps), dense(box)
    sizes = height, width, tall, wide, channels, depth
    programs = count(image) * tall * tiles
    launch(_backward, programs, *given, grad_image, grad_rows, grad_t0, *each(t0, image), *sizes, _SPAN)

    narrowed = grad_rows @ interpolation_weights(width, box[..., 2], box[..., 3], wide, grad_rows.dtype)
    own, below = narrowed.unflatten(-2, (depth, tall, 2)).unbind(-2)
    own[..., 1:, :] += below[..., :-1, :]
    return {"image": grad_image, "maps": own, "t0": grad_t0}
