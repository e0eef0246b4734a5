"""The gradient of restoring; `cpu/restoration_gradient.py` has the formula.

A program of `_backward` owns SPAN columns of the pixels between one row of cells and the next, and walks down
them as `restoration.py` does. It sums the maps' gradients for each of the two rows of cells, at full width,
and `_narrow` reduces those to the grid. With denoising, `_gather` then gives each pixel the gradients of the
windows that contain it.
"""

from functools import partial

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
    store_gradients,
    within,
)
from .grid import box_of
from .light import each_channel, gains_of, through_light
from .maps import between, locate, row_of_maps, tone_curve, transmission_of
from .pixels import BLUE, GREEN, RED, colors, grey_of, write_colors
from .restoration import (
    ONE_COLUMN_EACH,
    ROWS,
    SPAN,
    changed,
    clipped,
    radiance_of,
    restore_from_maps,
    restore_keeping_noise,
)
from .runtime import (
    WITHOUT_SPILLS,
    Value,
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


@triton.jit
def _rows_below(cell: Value, tall: Value, top: Value, length: Value, height: Value) -> Value:
    """The pixel rows below a row of cells, plus one at each end: `locate` decides exactly."""
    long = tl.cast(length, tl.int64)
    first = tl.maximum(top + ((2 * cell + 1) * long // (2 * tall)).to(tl.int32) - 1, 0)
    end = tl.minimum(top + ((2 * cell + 3) * long // (2 * tall)).to(tl.int32) + 2, height)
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


@program()
def _backward(
    grad: Value, image: Value, maps: Value, box: Value, mask: Value, gains: Value, out: Value,
    grad_rows: Value, grad_options: Value, eps: Value, share: Value, t0: Value, T0: tl.constexpr,
    height: Value, width: Value, tall: Value, wide: Value, C: tl.constexpr, K: tl.constexpr,
    HALO: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """`out` gets the image's gradient, or with a HALO the nine planes of `store_gradients`.

    `grad_options` gets this program's gradients of the C gains, and then that of `t0`.
    """
    tiles = tl.cdiv(width, SPAN)
    n, cell, tile = own_tile(tall, tiles)
    pixels = height * width
    grad += n * C * pixels
    image += n * C * pixels
    out += n * (9 if HALO > 0 else C) * pixels
    maps += n * K * tall * wide
    if mask is not None:
        mask += n * pixels
    if gains is not None:
        gain = gains_of(gains, n, C)
    floor = option(t0, T0, n)
    top, box_height, left, box_width = box_of(box, n)
    bounds = within((top, box_height, left, box_width), height, width)

    x = tile * SPAN + tl.arange(0, SPAN)
    exists = x < width
    j, across = locate(x - left, wide, box_width)
    upper = row_of_maps(maps, cell, j, across, tall, wide, C, K)
    lower = row_of_maps(maps, cell + 1, j, across, tall, wide, C, K)
    zero = tl.zeros((SPAN,), tl.float32)
    upper_sums = zero, zero, zero, zero, zero, zero, zero, zero, zero, zero
    lower_sums = upper_sums
    grad_gains = zero, zero, zero
    grad_floor = zero
    one, two, three, four = no_sums(x), no_sums(x), no_sums(x), no_sums(x)
    first, end = _rows_below(cell, tall, top, box_height, height)
    for y in range(first - 2 * HALO, end):
        if HALO > 0:
            entering = row_sums(image, mask, y + HALO, x, bounds, width, pixels, C, 1)
            one, two, three, four, window = moved_down(one, two, three, four, entering)
        above, down = locate(y - top, tall, box_height)
        if (y >= first) & (above == cell):
            values = between(upper, lower, down)
            at = y * width + x
            pixel = colors(image, 0, pixels, at, exists, C)
            dr, dg, db = colors(grad, 0, pixels, at, exists, C)
            given = dr * (C / 3), dg * (C / 3), db * (C / 3)
            if HALO > 0:
                valid = unmasked(mask, at, is_within(y, x, bounds))
                fit = fit_from_sums(window, eps)
                smooth = blended(pixel, fit, valid, share)
                before = clipped(smooth)
                result = changed(pixel, before, radiance_of(values, before, floor, C, K))
                if gains is not None:
                    unlit = clipped(result)
                    dr, by_r = through_light(given[0], unlit[0], gain[0])
                    dg, by_g = through_light(given[1], unlit[1], gain[1])
                    db, by_b = through_light(given[2], unlit[2], gain[2])
                    given = dr, dg, db
                    grad_gains = grad_gains[0] + by_r, grad_gains[1] + by_g, grad_gains[2] + by_b
                given = _through_clip(given, result, 0.0)
                grad_after, grad_values, by_floor = _through_radiance(values, before, given, floor, C, K)
                grad_smooth = _through_clip(changed((zero, zero, zero), given, grad_after), smooth, 0.0)
                store_gradients(out + at, pixels, exists, grad_smooth, given, pixel, fit, valid, share)
            else:
                grad_pixel, grad_values, by_floor = _through_radiance(values, pixel, given, floor, C, K)
                _write_gradient(out, pixels, at, exists, grad_pixel, C)
            upper_sums = _added(upper_sums, grad_values, 1 - down)
            lower_sums = _added(lower_sums, grad_values, down)
            grad_floor += by_floor

    grad_options += (n * (C + 1) * tall + cell) * tiles + tile
    for c in tl.static_range(C):
        total = tl.sum(_of_channel(grad_gains[0], grad_gains[1], grad_gains[2], c, C))
        tl.store(grad_options + c * tall * tiles, total)
    tl.store(grad_options + C * tall * tiles, tl.sum(grad_floor))
    grad_rows += (n * K * tall + cell) * 2 * width + x
    _store_sums(grad_rows, tall * 2 * width, upper_sums, exists, C, K)
    _store_sums(grad_rows + width, tall * 2 * width, lower_sums, exists, C, K)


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


@triton.jit
def _row_of_gradients(grads: Value, y: Value, x: Value, height: Value, width: Value) -> Value:
    """As `row_sums`, of the first six planes, and with no use for the area."""
    zero = tl.zeros(x.shape, tl.float32)
    sum_r, sum_g, sum_b = zero, zero, zero
    sum_ry, sum_gy, sum_by = zero, zero, zero
    pixels = tl.cast(height * width, tl.int64)
    for k in tl.static_range(-2, 3):
        exists = is_within(y, x + k, (0, height, 0, width))
        r, g, b = colors(grads + k, 0, pixels, y * width + x, exists, 3)
        ry, gy, by = colors(grads + k, 1, pixels, y * width + x, exists, 3)
        sum_r, sum_g, sum_b = sum_r + r, sum_g + g, sum_b + b
        sum_ry, sum_gy, sum_by = sum_ry + ry, sum_gy + gy, sum_by + by
    return zero, sum_r, sum_g, sum_b, sum_ry, sum_gy, sum_by


@program()
def _gather(
    grads: Value, image: Value, mask: Value, box: Value, out: Value, height: Value, width: Value,
    C: tl.constexpr, ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    n, band, tile = own_tile(tl.cdiv(height, ROWS), tl.cdiv(width, SPAN))
    pixels = height * width
    grads += n * 9 * pixels
    bounds = within(box_of(box, n), height, width)
    x = tile * SPAN + tl.arange(0, SPAN)
    start = band * ROWS
    one, two, three, four = no_sums(x), no_sums(x), no_sums(x), no_sums(x)
    for y in range(start - 4, tl.minimum(start + ROWS, height)):
        entering = _row_of_gradients(grads, y + 2, x, height, width)
        one, two, three, four, window = moved_down(one, two, three, four, entering)
        if y >= start:
            at = y * width + x
            valid = unmasked(mask, n * pixels + at, is_within(y, x, bounds))
            r, g, b = colors(image, n, pixels, at, valid, C)
            grey = grey_of(r, g, b)
            grad_grey = window[4] * r + window[5] * g + window[6] * b
            dr, dg, db = colors(grads, 2, tl.cast(pixels, tl.int64), at, x < width, 3)
            dr += tl.where(valid, window[1] + window[4] * grey + grad_grey * RED, 0.0)
            dg += tl.where(valid, window[2] + window[5] * grey + grad_grey * GREEN, 0.0)
            db += tl.where(valid, window[3] + window[6] * grey + grad_grey * BLUE, 0.0)
            _write_gradient(out + n * C * pixels, pixels, at, x < width, (dr, dg, db), C)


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
    tiles = triton.cdiv(width, SPAN)
    image, box, mask = map(dense, (image, box, mask))
    grad_image = empty(image, channels, dtype=image.dtype)
    out = empty(image, 9) if halo else grad_image
    grad_rows = empty(image, depth * tall * 2, width)
    grad_options = empty(image, channels + 1, tall, tiles)
    given = dense(grad), image, dense(maps), box, mask, each_channel(gains, image)
    options = eps, share, *each(t0, image)
    sizes: tuple[int, ...] = height, width, tall, wide, channels, depth, halo, SPAN
    programs = count(image) * tall * tiles
    launch(_backward, programs, *given, out, grad_rows, grad_options, *options, *sizes, **ONE_COLUMN_EACH)

    grad_maps = empty(image, depth, tall, wide)
    sizes = width, tall, wide, depth, triton.next_power_of_2(wide), SPAN
    launch(_narrow, count(image) * depth * tall, grad_rows, box, grad_maps, *sizes, **WITHOUT_SPILLS)
    if halo and "image" in needs:
        programs = count(image) * triton.cdiv(height, ROWS) * tiles
        sizes = height, width, channels, ROWS, SPAN
        launch(_gather, programs, out, image, mask, box, grad_image, *sizes, **ONE_COLUMN_EACH)
    grad_gains, grad_t0 = grad_options.split([channels, 1], -3)
    return {"image": grad_image, "maps": grad_maps, "t0": grad_t0, "gains": grad_gains}


restore_from_maps.gradient(partial(_gradients, halo=0))
restore_keeping_noise.gradient(partial(_gradients, halo=2))
