"""The gradient of `restore_from_maps`.

With t the transmission, A the airlight and J = I + (I − A)·(1/t − 1), a gradient G on J gives

    on t: Σ G·(A − I) / t²,    on A: −G·(1/t − 1),    on I: G / t + slope · (that on t)

and tone curves first turn the gradient on the result into G. A strip owns rows of cells: for each, the
pixels between it and the next. It sums their gradients at full width, for both rows apart, then narrows them.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .grid import boxes, locate_columns, narrow
from .pixels import BLUE, GREEN, RED, Colors, clip, colors, grey_of
from .restoration import restore_from_maps, rgb_maps, tone_curve, transmission_at
from .rows import Rows, between, load_cells, new_rows, three_between
from .runtime import Array, inline, jit, per_image_sums, planes, run, table, tensor
from .scattering import boost_for, within
from .simd import LANES, fill, get, put, store, total, where


@inline
def _accumulate(grads: Array, k: int, x: int, share: float, value: Any) -> None:
    """The adjoint of `between`."""
    put(grads, (0, k, x), get(grads, (0, k, x)) + value * (1 - share))
    put(grads, (1, k, x), get(grads, (1, k, x)) + value * share)


@inline
def _through_clip(grad: Colors, values: Colors, move: Any) -> Colors:
    """The gradient through `clip(values + move)`."""
    return (
        grad[0] * within(values[0] + move, 0, 1),
        grad[1] * within(values[1] + move, 0, 1),
        grad[2] * within(values[2] + move, 0, 1),
    )


@inline
def _through_tones(rows: Rows, grads: Array, x: int, share: float, radiance: Colors, grad: Colors) -> Colors:
    """Accumulate the gradients of the tone curves, and return the gradient of the radiance."""
    first = grads.shape[1] - 3
    pivot, slope, level = three_between(rows, 7, x, share)
    radiance = clip(radiance[0]), clip(radiance[1]), clip(radiance[2])
    grey = grey_of(radiance)
    move, span, room, rise, inverse = tone_curve(grey, pivot, slope, level)
    dr, dg, db = _through_clip(grad, radiance, move)

    grad_move = dr + dg + db
    offset = grey - pivot
    common = room * room * inverse * inverse
    steepness = common * slope * span * span
    _accumulate(grads, first, x, share, grad_move * (common * slope * offset * offset - steepness))
    _accumulate(grads, first + 1, x, share, grad_move * common * offset * span * (span - offset))
    _accumulate(grads, first + 2, x, share, grad_move * (1 - rise * rise * inverse * inverse))
    grad_grey = grad_move * (steepness - 1)
    return dr + grad_grey * RED, dg + grad_grey * GREEN, db + grad_grey * BLUE


@inline
def _backward_vector(
    grad: Array, image: Array, rows: Rows, grads: Array, t0: float, grad_image: Array,
    n: int, y: int, x: int, share: float,
) -> Any:  # fmt: skip
    """For a vector of pixels: accumulate the maps' gradients, store the image's, and return that of `t0`."""
    channels = image.shape[1]
    part = np.float32(channels / 3)  # of the gradient, for each copy of a grey channel
    pixel = r, g, b = colors(image, n, y, x, 1)
    t = transmission_at(rows, x, share, pixel)
    boost = boost_for(t, t0)
    u, v, w = three_between(rows, 4, x, share)
    radiance = r + (r - u) * boost, g + (g - v) * boost, b + (b - w) * boost

    grad_radiance = colors(grad, n, y, x, part)
    if rows.count > 7:
        grad_radiance = _through_tones(rows, grads, x, share, radiance, grad_radiance)
    grad_radiance = dr, dg, db = _through_clip(grad_radiance, radiance, 0)
    grad_clamped = (dr * (u - r) + dg * (v - g) + db * (w - b)) * (boost + 1) * (boost + 1)
    grad_t = grad_clamped * within(t, t0, 1)

    _accumulate(grads, channels, x, share, grad_t)
    grad_pixel = fill(0)
    for c in range(3):
        k = c * (channels // 3)
        _accumulate(grads, k, x, share, grad_t * part * pixel[c])
        _accumulate(grads, channels + 1 + k, x, share, 0 - grad_radiance[c] * boost)
        own = grad_radiance[c] * (boost + 1) + grad_t * between(rows, c, x, share)
        grad_pixel = grad_pixel + own if channels == 1 else own
        store(grad_image, (n, k, y, x), grad_pixel)
    return where(t < t0, grad_clamped, 0)


@jit
def _backward(
    grad: Array, image: Array, maps: Array, box: Array, t0: Array, grad_image: Array, grad_maps: Array,
    grad_t0: Array, n: int, first: int, end: int,
) -> None:  # fmt: skip
    _, _, height, width = image.shape
    tall = maps.shape[2]
    rows = new_rows(maps, box, n, width)
    begins, shares = locate_columns(maps.shape[3], box[n, 2], box[n, 3], width)
    starts, downs = locate_columns(tall, box[n, 0], box[n, 1], height)
    grads = np.zeros((2, grad_maps.shape[3], width + LANES), np.float32)
    for cell in range(first, end):
        load_cells(rows, maps, n, cell, min(cell + 1, tall - 1))
        grads[:] = 0
        t0_sum = fill(0)
        for y in range(starts[cell], starts[cell + 1]):
            for x in range(0, width, LANES):
                t0_sum += _backward_vector(grad, image, rows, grads, t0[n, 0], grad_image, n, y, x, downs[y])
        grad_t0[n, cell] = total(t0_sum)
        for side in range(2):
            narrow(grads[side], begins, shares, grad_maps[n, cell, side])


@restore_from_maps.gradient
def restore_from_maps_gradient(
    grad: Tensor, needs: list[str], image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor
) -> Gradients:
    source = planes(image)
    count = len(source)
    depth, tall, wide = maps.shape[-3:]
    grad_image = np.empty_like(source)
    grad_rows = np.zeros((count, tall, 2, depth, wide), np.float32)  # for this row of cells and for the next
    grad_t0 = np.empty((count, tall))
    given = planes(grad), source, rgb_maps(maps, source), boxes(box), table(t0, image)
    run(_backward, (count, tall, source[0, 0].size // tall), *given, grad_image, grad_rows, grad_t0)
    grad_rows[:, 1:, 0] += grad_rows[:, :-1, 1]
    return {
        "image": tensor(grad_image, image),
        "maps": tensor(grad_rows[:, :, 0].swapaxes(1, 2), image),
        "t0": per_image_sums(grad_t0, image),
    }
