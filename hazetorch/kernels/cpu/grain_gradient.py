"""The gradient of `without_grain`. A strip owns rows of it.

Each window's fit gives a gradient for its sums of I and of I·y. A pixel gathers those of the 25 windows that
it lies in, and adds its own.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .grain import REACH, SIZE, Source, blended, fit_at, source_of, sum_windows, valid_at, without_grain
from .grid import boxes
from .pixels import BLUE, GREEN, RED, Colors, colors, grey_of, plus, scaled
from .runtime import Array, inline, jit, planes, run, scene_planes, scratch, tensor
from .scattering import within
from .simd import LANES, fill, get, put, store, where


@inline
def _window(sums: Array, k: int, x: int) -> Any:
    total = fill(0)
    for column in range(x + LANES - REACH, x + LANES + REACH + 1):
        total += get(sums, (k, column))
    return total


@inline
def _windows(sums: Array, first: int, x: int) -> Colors:
    return _window(sums, first, x), _window(sums, first + 1, x), _window(sums, first + 2, x)


@inline
def _dot(three: Colors, other: Colors) -> Any:
    return three[0] * other[0] + three[1] * other[1] + three[2] * other[2]


@inline
def _pull_on_fits(
    grad: Array, source: Source, scene: Array | None, y: int, eps: float, share: float, on_sums: Array,
    on_pixels: Array,
) -> None:  # fmt: skip
    """The gradient of row `y` for the sums over its windows, and for its own pixels apart from those."""
    _, channels, _, width = grad.shape
    weights = fill(RED), fill(GREEN), fill(BLUE)
    for x in range(0, width, LANES):
        pixel = colors(source.image, source.n, y, x, source.scale)
        valid = valid_at(source, scene, y, x)
        fit = fit_at(source.sums, x, eps)
        r, g, b = blended(pixel, fit, valid, share)
        dr, dg, db = colors(grad, source.n, y, x, channels / 3)
        on_result = dr * within(r, 0, 1), dg * within(g, 0, 1), db * within(b, 0, 1)
        on_fitted = scaled(on_result, share)

        on_offset = _dot(on_fitted, fit.slope)  # the offset is y − ȳ
        on_covariance = scaled(
            plus(on_fitted, weights, 0 - on_offset), (grey_of(pixel) - fit.mean_grey) * fit.inverse_variance
        )
        on_mean_grey = 0 - on_offset - _dot(on_covariance, fit.mean)
        on_mean = plus(plus(on_fitted, on_covariance, 0 - fit.mean_grey), weights, on_mean_grey)
        own = plus(scaled(on_result, 1 - share), weights, on_offset)
        for c in range(3):
            put(on_sums, (c, x + LANES), where(valid, on_mean[c] * fit.inverse_area, 0))
            put(on_sums, (3 + c, x + LANES), where(valid, on_covariance[c] * fit.inverse_area, 0))
            put(on_pixels, (c, x), where(valid, own[c], on_result[c]))


@jit
def _sum_ring(ring: Array, width: int, sums: Array) -> None:
    for k in range(6):
        for x in range(LANES, width + LANES, LANES):
            total = fill(0)
            for slot in range(SIZE):
                total += get(ring, (slot, k, x))
            put(sums, (k, x), total)


@inline
def _pull_on_pixels(source: Source, scene: Array | None, sums: Array, own: Array, y: int, out: Array) -> None:
    """Add to a row's own gradient that of the windows which it lies in."""
    _, channels, _, width = out.shape
    weights = fill(RED), fill(GREEN), fill(BLUE)
    for x in range(0, width, LANES):
        pixel = colors(source.image, source.n, y, x, source.scale)
        valid = valid_at(source, scene, y, x)
        on_products = _windows(sums, 3, x)
        shared = plus(
            plus(_windows(sums, 0, x), on_products, grey_of(pixel)), weights, _dot(on_products, pixel)
        )
        total = fill(0)
        for c in range(3):
            pull = get(own, (c, x)) + where(valid, shared[c], 0)
            total += pull
            if channels == 3:
                store(out, (source.n, c, y, x), pull)
        if channels == 1:
            store(out, (source.n, 0, y, x), total)


@jit
def _pull_back(
    grad: Array, image: Array, scene: Array | None, box: Array, eps: float, share: float, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    """A ring keeps the windows' gradients of five rows, and the pixels follow two rows behind."""
    _, _, height, width = image.shape
    source = source_of(image, scene, np.float32(1), box, n, max(top - REACH, 0))
    sums = scratch(6, width + 2 * LANES)  # with a vector of zeros at either end
    ring = np.zeros((SIZE, *sums.shape), np.float32)
    own = np.zeros((SIZE, 3, width + LANES), np.float32)
    for y in range(top - REACH, end + REACH):
        if 0 <= y < height:
            sum_windows(source, scene, y)
            _pull_on_fits(grad, source, scene, y, eps, share, ring[y % SIZE], own[y % SIZE])
        else:
            ring[y % SIZE] = 0
        if y - REACH >= top:
            _sum_ring(ring, width, sums)
            _pull_on_pixels(source, scene, sums, own[(y - REACH) % SIZE], y - REACH, out)


@without_grain.gradient
def without_grain_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float
) -> Gradients:
    source = planes(image)
    out = np.empty_like(source)
    given = planes(grad), source, scene_planes(mask), boxes(box)
    run(_pull_back, source.shape, *given, eps, share, out, cost=6)
    return {"image": tensor(out, image)}
