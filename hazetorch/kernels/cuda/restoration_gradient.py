"""The gradient of restoring; `cpu/restoration_gradient.py` has the formula.

A program of `_backward` is one warp. It owns some columns of the pixels between one row of cells and the
next, and walks down them as `restoration.py` does. It sums the maps' gradients for each of the two rows of
cells, at full width, and `_narrow` reduces those to the grid.

With denoising, a pixel also gets the gradients of the 5×5 windows that contain it. So the program computes
two more pixels on each side, sums down the columns in registers, and sums across by exchanging them.
"""

from functools import partial
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .denoising import (
    blended,
    fit_from_sums,
    is_within,
    moved_down,
    no_sums,
    row_sums,
    through_blend,
    through_windows,
    within,
)
from .grid import box_of
from .light import each_channel, gains_of, through_light
from .maps import between, locate, move_to, row_of_maps, tone_curve, transmission_of
from .pixels import BLUE, GREEN, RED, colors, grey_of, write_colors
from .restoration import changed, clipped, radiance_of, restore_from_maps, restore_keeping_noise
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    cdiv,
    clip,
    count,
    dense,
    each,
    empty,
    launch,
    option,
    own_tile,
    passed,
    program,
    unmasked,
)

_WARP = 32
_COLUMNS = 128  # that `_narrow` reads at once
_ONE_WARP = WITHOUT_SPILLS | {"num_warps": 1}


@triton.jit
def _first_row(cell: Value, tall: Value, top: Value, length: Value, height: Value) -> Value:
    """The first pixel row below the centres of a row of cells. The first row of cells also has all above."""
    row = top + (((2 * cell + 1) * tl.cast(length, tl.int64) + tall - 1) // (2 * tall)).to(tl.int32)
    row = tl.where(cell > 0, tl.minimum(tl.maximum(row, 0), height), 0)
    return tl.where(cell < tall, row, height)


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
    r, g, b = clipped(radiance)
    move, by_grey, by_pivot, by_slope, by_level = tone_curve(
        grey_of(r, g, b), values[7], values[8], values[9]
    )
    dr, dg, db = _through_clip(grad, (r, g, b), move)
    grad_move = dr + dg + db
    grad_grey = grad_move * by_grey
    grad_radiance = dr + grad_grey * RED, dg + grad_grey * GREEN, db + grad_grey * BLUE
    return grad_radiance, (grad_move * by_pivot, grad_move * by_slope, grad_move * by_level)


@triton.jit
def _through_radiance(
    values: Value, pixel: Value, grad: Value, t0: Value, C: tl.constexpr, K: tl.constexpr
) -> Value:
    """The gradients of the pixel, of the ten `values`, and of `t0`."""
    r, g, b = pixel
    t = transmission_of(values, r, g, b, C)
    gain = 1 / clip(t, t0, 1.0)
    boost = gain - 1
    u, v, w = r - values[4], g - values[5], b - values[6]
    radiance = r + u * boost, g + v * boost, b + w * boost

    grad_curves = grad  # unused without curves
    if K > 2 * C + 1:
        grad, grad_curves = _through_tones(values, radiance, grad)
    dr, dg, db = _through_clip(grad, radiance, 0.0)
    grad_clamped = -(dr * u + dg * v + db * w) * gain * gain
    grad_t = passed(grad_clamped, t, t0, 1.0)
    shared = grad_t * (C / 3)
    grad_pixel = (
        dr * gain + shared * values[0],
        dg * gain + shared * values[1],
        db * gain + shared * values[2],
    )
    grad_values = (
        shared * r, shared * g, shared * b, grad_t,
        -dr * boost, -dg * boost, -db * boost,
        grad_curves[0], grad_curves[1], grad_curves[2],
    )  # fmt: skip
    return grad_pixel, grad_values, tl.where(t < t0, grad_clamped, 0.0)


@triton.jit
def _plus(a: Value, b: Value) -> Value:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@triton.jit
def _added(sums: Value, grads: Value, weight: Value) -> Value:
    return (
        sums[0] + grads[0] * weight,
        sums[1] + grads[1] * weight,
        sums[2] + grads[2] * weight,
        sums[3] + grads[3] * weight,
        sums[4] + grads[4] * weight,
        sums[5] + grads[5] * weight,
        sums[6] + grads[6] * weight,
        sums[7] + grads[7] * weight,
        sums[8] + grads[8] * weight,
        sums[9] + grads[9] * weight,
    )


@triton.jit
def _of_channel(r: Value, g: Value, b: Value, c: tl.constexpr, C: tl.constexpr) -> Value:
    """A grey image has the gradients of all three of its equal channels."""
    three = r, g, b
    return three[c] if C == 3 else r + g + b


@triton.jit
def _store_sums(
    out: Value, step: Value, sums: Value, exists: Value, C: tl.constexpr, K: tl.constexpr
) -> None:
    tl.store(out + C * step, sums[3], exists)
    for c in tl.static_range(C):
        tl.store(out + c * step, _of_channel(sums[0], sums[1], sums[2], c, C), exists)
        tl.store(out + (C + 1 + c) * step, _of_channel(sums[4], sums[5], sums[6], c, C), exists)
    for c in tl.static_range(K - 2 * C - 1):
        tl.store(out + (2 * C + 1 + c) * step, sums[7 + c], exists)


@triton.jit
def _write_gradient(
    out: Value, pixels: Value, at: Value, exists: Value, grad: Value, C: tl.constexpr
) -> None:
    write_colors(
        out, 0, pixels, at, exists, _of_channel(grad[0], grad[1], grad[2], 0, C), grad[1], grad[2], C
    )


@triton.jit
def _through_light(grad: Value, color: Value, gain: Value) -> Value:
    """The gradients of the colour and of the gains."""
    dr, by_r = through_light(grad[0], color[0], gain[0])
    dg, by_g = through_light(grad[1], color[1], gain[1])
    db, by_b = through_light(grad[2], color[2], gain[2])
    return (dr, dg, db), (by_r, by_g, by_b)


@program()
def _backward(
    grad: Value, image: Value, maps: Value, box: Value, mask: Value, gains: Value, out: Value,
    grad_rows: Value, grad_options: Value, eps: Value, share: Value, t0: Value, T0: tl.constexpr,
    height: Value, width: Value, tall: Value, wide: Value, C: tl.constexpr, K: tl.constexpr,
    HALO: tl.constexpr, MARGIN: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """`out`, if given, gets the image's gradient. For that, MARGIN pixels around the owned ones are computed.

    `grad_options` gets this program's gradients of the C gains, and then that of `t0`.
    """
    tiles = tl.cdiv(width, SPAN - 2 * MARGIN)
    n, cell, tile = own_tile(tall, tiles)
    pixels = height * width
    grad += n * C * pixels
    image += n * C * pixels
    maps += n * K * tall * wide
    if out is not None:
        out += n * C * pixels
    if mask is not None:
        mask += n * pixels
    if gains is not None:
        gain = gains_of(gains, n, C)
    floor = option(t0, T0, n)
    top, box_height, left, box_width = box_of(box, n)
    bounds = within((top, box_height, left, box_width), height, width)

    lane = tl.arange(0, SPAN)
    x = tile * (SPAN - 2 * MARGIN) - MARGIN + lane
    owned = (lane >= MARGIN) & (lane < SPAN - MARGIN) & (x < width)
    first = _first_row(cell, tall, top, box_height, height)
    end = _first_row(cell + 1, tall, top, box_height, height)
    j, across = locate(x - left, wide, box_width)
    held, _ = locate(first - MARGIN - top, tall, box_height)
    upper = row_of_maps(maps, held, j, across, tall, wide, C, K)
    lower = row_of_maps(maps, held + 1, j, across, tall, wide, C, K)
    zero = tl.zeros((SPAN,), tl.float32)
    upper_sums = zero, zero, zero, zero, zero, zero, zero, zero, zero, zero
    lower_sums = upper_sums
    grad_gains = zero, zero, zero
    grad_floor = zero
    one, two, three, four = no_sums(x), no_sums(x), no_sums(x), no_sums(x)
    grad_one, grad_two, grad_three, grad_four = no_sums(x), no_sums(x), no_sums(x), no_sums(x)
    # The pixels' own gradients. If both began as one value, Triton would not carry the copy between them.
    one_above = zero, zero, zero
    two_above = no_sums(x)[:3]
    start = first - MARGIN - 2 * HALO
    for y in range(start, tl.where(first < end, end + MARGIN, start)):
        if HALO > 0:
            entering = row_sums(image, mask, y + HALO, x, bounds, width, pixels, C, 1)
            one, two, three, four, window = moved_down(one, two, three, four, entering)
        if y >= first - MARGIN:
            i, down = locate(y - top, tall, box_height)
            held, upper, lower = move_to(i, held, upper, lower, maps, j, across, tall, wide, C, K)
            values = between(upper, lower, down)
            at = y * width + x
            exists = is_within(y, x, (0, height, 0, width))
            pixel = colors(image, 0, pixels, at, exists, C)
            dr, dg, db = colors(grad, 0, pixels, at, exists, C)
            given = dr * (C / 3), dg * (C / 3), db * (C / 3)
            by_gains = zero, zero, zero
            if HALO > 0:
                valid = unmasked(mask, at, is_within(y, x, bounds))
                fit = fit_from_sums(window, eps)
                smooth = blended(pixel, fit, valid, share)
                before = clipped(smooth)
                result = changed(pixel, before, radiance_of(values, before, floor, C, K))
                if gains is not None:
                    given, by_gains = _through_light(given, clipped(result), gain)
                given = _through_clip(given, result, 0.0)
                grad_after, grad_values, by_floor = _through_radiance(values, before, given, floor, C, K)
            else:
                grad_pixel, grad_values, by_floor = _through_radiance(values, pixel, given, floor, C, K)
                if out is not None:
                    _write_gradient(out, pixels, at, owned, grad_pixel, C)
            if (y >= first) & (y < end):
                below = down + (i - cell)  # rounding can put a row just beside these cells
                upper_sums = _added(upper_sums, grad_values, 1 - below)
                lower_sums = _added(lower_sums, grad_values, below)
                grad_gains = _plus(grad_gains, by_gains)
                grad_floor += by_floor

            if MARGIN > 0:
                grad_smooth = _through_clip(changed((zero, zero, zero), given, grad_after), smooth, 0.0)
                grad_window, own = through_blend(grad_smooth, pixel, fit, valid, share)
                grad_one, grad_two, grad_three, grad_four, grad_columns = moved_down(
                    grad_one, grad_two, grad_three, grad_four, grad_window
                )
                if y >= first + MARGIN:
                    at -= MARGIN * width
                    valid = unmasked(mask, at, is_within(y - MARGIN, x, bounds))
                    shared = through_windows(grad_columns, colors(image, 0, pixels, at, valid, C), valid)
                    _write_gradient(out, pixels, at, owned, _plus(two_above, shared), C)
                two_above = one_above
                one_above = _plus(own, given)

    grad_options += (n * (C + 1) * tall + cell) * tiles + tile
    for c in tl.static_range(C):
        total = _of_channel(grad_gains[0], grad_gains[1], grad_gains[2], c, C)
        tl.store(grad_options + c * tall * tiles, tl.sum(tl.where(owned, total, 0.0)))
    tl.store(grad_options + C * tall * tiles, tl.sum(tl.where(owned, grad_floor, 0.0)))
    grad_rows += (n * K * tall + cell) * 2 * width + x
    _store_sums(grad_rows, tall * 2 * width, upper_sums, owned, C, K)
    _store_sums(grad_rows + width, tall * 2 * width, lower_sums, owned, C, K)


@program()
def _narrow(
    grad_rows: Value, box: Value, out: Value, width: Value, tall: Value, wide: Value, K: tl.constexpr,
    CELLS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one row of one map. It has the sums of the pixels below it, and of those above."""
    row = tl.program_id(0).to(tl.int64)
    _top, _height, left, box_width = box_of(box, row // tall // K)
    grad_rows += row * 2 * width
    cell = tl.arange(0, CELLS)
    total = tl.zeros((CELLS, SPAN), tl.float32)
    for start in range(0, width, SPAN):
        x = start + tl.arange(0, SPAN)[None, :]
        sums = tl.load(grad_rows + x, x < width, 0.0)
        sums += tl.load(grad_rows - width + x, (x < width) & (row % tall > 0), 0.0)
        j, across = locate(x - left, wide, box_width)
        total += sums * tl.maximum(1 - tl.abs(j - cell[:, None] + across), 0.0)
    tl.store(out + row * wide + cell, tl.sum(total, 1), cell < wide)


def _gradients(
    grad: Tensor,
    needs: list[str],
    image: Tensor,
    maps: Tensor,
    box: Tensor,
    t0: float | Tensor,
    mask: Tensor | None = None,
    eps: float = 0.0,
    share: float = 0.0,
    gains: Tensor | None = None,
    *,
    halo: int,
) -> Gradients:
    channels, height, width = image.shape[-3:]
    depth, tall, wide = maps.shape[-3:]
    margin = halo if "image" in needs else 0
    tiles = cdiv(width, _WARP - 2 * margin)
    box = dense(box)
    grad_image: Any = empty(image, channels, dtype=image.dtype) if "image" in needs else None
    grad_rows = empty(image, depth * tall * 2, width)
    grad_options = empty(image, channels + 1, tall, tiles)
    given = dense(grad), dense(image), dense(maps), box, dense(mask), each_channel(gains, image)
    out = grad_image, grad_rows, grad_options
    options = eps, share, *each(t0, image)
    sizes: tuple[int, ...] = height, width, tall, wide, channels, depth, halo, margin, _WARP
    launch(_backward, count(image) * tall * tiles, *given, *out, *options, *sizes, **_ONE_WARP)

    grad_maps = empty(image, depth, tall, wide)
    sizes = width, tall, wide, depth, triton.next_power_of_2(wide), _COLUMNS
    launch(_narrow, count(image) * depth * tall, grad_rows, box, grad_maps, *sizes, **WITHOUT_SPILLS)
    grad_gains, grad_t0 = grad_options.split([channels, 1], -3)
    return {"image": grad_image, "maps": grad_maps, "t0": grad_t0, "gains": grad_gains}


restore_from_maps.gradient(partial(_gradients, halo=0))
restore_keeping_noise.gradient(partial(_gradients, halo=2))
