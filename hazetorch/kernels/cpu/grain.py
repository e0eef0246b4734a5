"""The picture without its grain, a row at a time.

With y the grey of a pixel I, and bars for means over the valid pixels of its 5×5 window:

    slope = (mean(I·y) − Ī·ȳ) / (variance of y + eps),    fitted = Ī + slope·(y − ȳ)

A strip owns rows of the result. For each it sums five rows down the columns, and then five columns in
registers, so nothing but the result exists at full size. A grey image runs as three equal channels.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .grid import boxes
from .pixels import BLUE, GREEN, RED, Colors, clip, colors, grey_of
from .runtime import Array, empty, inline, jit, kernel, planes, run, scene_planes, scratch, tensor, unit
from .scattering import within
from .simd import LANES, fill, five_around, get, load, put, store, where

_REACH = 2
_SIZE = 2 * _REACH + 1

# Image `n` of a batch: the scale from its values to [0, 1], and the rows and columns that lie in its box.
Source = namedtuple("Source", ["image", "scale", "n", "top", "bottom", "columns"])
Fit = namedtuple("Fit", ["mean", "mean_grey", "slope", "inverse_variance", "inverse_area"])


@jit
def source_of(image: Array, white: float, box: Array, n: int) -> Source:
    _, _, height, width = image.shape
    top, tall, left, wide = box[n]
    columns = scratch(1, width)[0]
    columns[max(left, 0) : max(min(left + wide, width), 0)] = 1
    return Source(image, np.float32(1) / white, n, max(top, 0), min(top + tall, height), columns)


@jit
def new_sums(width: int) -> Array:
    """For a row's sums down its windows: I, I·y and the count, with a vector of zeros at either end."""
    return scratch(7, width + 2 * LANES)


@inline
def _valid(source: Source, scene: Array | None, y: int, x: int) -> Any:
    valid = get(source.columns, (x,)) * np.float32(source.top <= y < source.bottom)
    if scene is not None:
        valid *= load(scene, (source.n, 0, y, x))
    return valid


@inline
def _sum_down(source: Source, scene: Array | None, y: int, sums: Array) -> None:
    image, scale, n, top, bottom, columns = source
    first = max(y - _REACH, top)
    end = min(y + _REACH + 1, bottom)
    for x in range(0, image.shape[3], LANES):
        area = fill(0)
        values = products = area, area, area
        for row in range(first, end):
            pixel = colors(image, n, row, x, 1)
            if scene is None:
                area += 1
            else:
                valid = load(scene, (n, 0, row, x))
                pixel = where(valid, pixel[0], 0), where(valid, pixel[1], 0), where(valid, pixel[2], 0)
                area += valid
            values = _plus(values, pixel, 1)
            products = _plus(products, pixel, grey_of(pixel))
        inside = get(columns, (x,))
        for c in range(3):
            put(sums, (c, x + LANES), where(inside, values[c] * scale, 0))
            put(sums, (3 + c, x + LANES), where(inside, products[c] * (scale * scale), 0))
        put(sums, (6, x + LANES), area * inside)


@inline
def _window(sums: Array, k: int, x: int) -> Any:
    return five_around(get(sums, (k, x)), get(sums, (k, x + LANES)), get(sums, (k, x + 2 * LANES)))


@inline
def _windows(sums: Array, first: int, x: int) -> Colors:
    return _window(sums, first, x), _window(sums, first + 1, x), _window(sums, first + 2, x)


@inline
def _scaled(three: Colors, factor: Any) -> Colors:
    return three[0] * factor, three[1] * factor, three[2] * factor


@inline
def _plus(three: Colors, other: Colors, factor: Any) -> Colors:
    return three[0] + other[0] * factor, three[1] + other[1] * factor, three[2] + other[2] * factor


@inline
def _dot(three: Colors, other: Colors) -> Any:
    return three[0] * other[0] + three[1] * other[1] + three[2] * other[2]


@inline
def _fit(sums: Array, x: int, eps: float) -> Fit:
    inverse_area = 1 / max(_window(sums, 6, x), 1)
    mean = _scaled(_windows(sums, 0, x), inverse_area)
    mean_grey = grey_of(mean)
    covariance = _plus(_scaled(_windows(sums, 3, x), inverse_area), mean, 0 - mean_grey)
    variance = grey_of(covariance)
    inverse_variance = 1 / (max(variance, 0 - variance) + eps)
    return Fit(mean, mean_grey, _scaled(covariance, inverse_variance), inverse_variance, inverse_area)


@inline
def _blended(pixel: Colors, fit: Fit, valid: Any, share: float) -> Colors:
    fitted = _plus(fit.mean, fit.slope, grey_of(pixel) - fit.mean_grey)
    r, g, b = _plus(pixel, _plus(fitted, pixel, -1), share)
    return where(valid, r, pixel[0]), where(valid, g, pixel[1]), where(valid, b, pixel[2])


@inline
def smooth_row(
    source: Source, scene: Array | None, sums: Array, y: int, eps: float, share: float, out: Array
) -> None:
    """Row `y` into `out`, which has three planes and room for whole vectors."""
    _sum_down(source, scene, y, sums)
    for x in range(0, source.image.shape[3], LANES):
        pixel = colors(source.image, source.n, y, x, source.scale)
        smooth = _blended(pixel, _fit(sums, x, eps), _valid(source, scene, y, x), share)
        for c in range(3):
            put(out, (c, x), clip(smooth[c]))


@jit
def _smooth(
    image: Array, scene: Array | None, box: Array, white: float, eps: float, share: float, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    _, channels, _, width = image.shape
    source = source_of(image, white, box, n)
    sums = new_sums(width)
    row = scratch(3, width)
    for y in range(top, end):
        smooth_row(source, scene, sums, y, eps, share, row)
        for c in range(channels):
            for x in range(0, width, LANES):
                store(out, (n, c, y, x), get(row, (c, x)))


@kernel
def without_grain(image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float) -> Tensor:
    source = planes(image)
    out = empty(source, source.shape[1])
    run(_smooth, source.shape, source, scene_planes(mask), boxes(box), unit(source), eps, share, out, cost=3)
    return tensor(out, image)


@inline
def _pull_on_fits(
    grad: Array, source: Source, scene: Array | None, sums: Array, y: int, eps: float, share: float,
    on_sums: Array, on_pixels: Array,
) -> None:  # fmt: skip
    """The gradient of row `y` for the sums over its windows, and for its own pixels apart from those."""
    _, channels, _, width = grad.shape
    weights = fill(RED), fill(GREEN), fill(BLUE)
    for x in range(0, width, LANES):
        pixel = colors(source.image, source.n, y, x, source.scale)
        valid = _valid(source, scene, y, x)
        fit = _fit(sums, x, eps)
        r, g, b = _blended(pixel, fit, valid, share)
        dr, dg, db = colors(grad, source.n, y, x, channels / 3)
        on_result = dr * within(r, 0, 1), dg * within(g, 0, 1), db * within(b, 0, 1)
        on_fitted = _scaled(on_result, share)

        on_offset = _dot(on_fitted, fit.slope)  # the offset is y − ȳ
        on_covariance = _scaled(
            _plus(on_fitted, weights, 0 - on_offset), (grey_of(pixel) - fit.mean_grey) * fit.inverse_variance
        )
        on_mean_grey = 0 - on_offset - _dot(on_covariance, fit.mean)
        on_mean = _plus(_plus(on_fitted, on_covariance, 0 - fit.mean_grey), weights, on_mean_grey)
        own = _plus(_scaled(on_result, 1 - share), weights, on_offset)
        for c in range(3):
            put(on_sums, (c, x + LANES), where(valid, on_mean[c] * fit.inverse_area, 0))
            put(on_sums, (3 + c, x + LANES), where(valid, on_covariance[c] * fit.inverse_area, 0))
            put(on_pixels, (c, x), where(valid, own[c], on_result[c]))


@jit
def _sum_ring(ring: Array, width: int, sums: Array) -> None:
    for k in range(6):
        for x in range(LANES, width + LANES, LANES):
            total = fill(0)
            for slot in range(_SIZE):
                total += get(ring, (slot, k, x))
            put(sums, (k, x), total)


@inline
def _pull_on_pixels(source: Source, scene: Array | None, sums: Array, own: Array, y: int, out: Array) -> None:
    """Add to a row's own gradient that of the windows which it lies in."""
    _, channels, _, width = out.shape
    weights = fill(RED), fill(GREEN), fill(BLUE)
    for x in range(0, width, LANES):
        pixel = colors(source.image, source.n, y, x, source.scale)
        valid = _valid(source, scene, y, x)
        on_products = _windows(sums, 3, x)
        shared = _plus(
            _plus(_windows(sums, 0, x), on_products, grey_of(pixel)), weights, _dot(on_products, pixel)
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
    source = source_of(image, np.float32(1), box, n)
    sums = new_sums(width)
    ring = np.zeros((_SIZE, *sums.shape), np.float32)
    own = np.zeros((_SIZE, 3, width + LANES), np.float32)
    for y in range(top - _REACH, end + _REACH):
        if 0 <= y < height:
            _sum_down(source, scene, y, sums)
            _pull_on_fits(grad, source, scene, sums, y, eps, share, ring[y % _SIZE], own[y % _SIZE])
        else:
            ring[y % _SIZE] = 0
        if y - _REACH >= top:
            _sum_ring(ring, width, sums)
            _pull_on_pixels(source, scene, sums, own[(y - _REACH) % _SIZE], y - _REACH, out)


@without_grain.gradient
def without_grain_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float
) -> Gradients:
    source = planes(image)
    out = np.empty_like(source)
    given = planes(grad), source, scene_planes(mask), boxes(box)
    run(_pull_back, source.shape, *given, eps, share, out, cost=6)
    return {"image": tensor(out, image)}
