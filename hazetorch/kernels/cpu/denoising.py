"""The denoising filter, one row at a time.

With y the grey of a pixel I, and bars for means over the valid pixels of its 5×5 window:

    slope = (mean(I·y) − Ī·ȳ) / (variance of y + eps),    fitted = Ī + slope·(y − ȳ)

A strip owns rows of the result. It keeps the last five rows in a ring, sums those down the columns, and then
five columns in registers, so nothing but the result exists at full size. A grey image runs as three equal
channels.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from torch import Tensor

from .grid import boxes
from .pixels import Colors, clip, colors, grey_of, plus, scaled, three_at
from .runtime import Array, empty, inline, jit, kernel, mask_planes, planes, run, scratch, tensor, unit
from .simd import LANES, back_1, back_2, back_4, fill, get, load, put, store, where

HALO = 2
SIZE = 2 * HALO + 1
# Row sums are offset by HALO columns. Shifting the ring buffer by this much makes that one whole vector.
_LEAD = LANES - HALO

# Image `n` of a batch, and the scale from its values to [0, 1]. Its box spans the rows from `top` to `bottom`
# and the `columns` that are 1. `columns` and the `ring` buffer (R, G, B, grey, valid) are shifted right by
# `_LEAD`. `across` is 1 / width of each window, and `sums` holds I, I·y and 1 / area for one row.
Source = namedtuple("Source", ["image", "scale", "n", "top", "bottom", "columns", "across", "ring", "sums"])
Fit = namedtuple("Fit", ["mean", "mean_grey", "slope", "inverse_variance", "inverse_area"])


@inline
def valid_at(source: Source, mask_bytes: Array | None, y: int, x: int) -> Any:
    """1 for valid pixels inside the box."""
    valid = get(source.columns, (x + _LEAD,)) * np.float32(source.top <= y < source.bottom)
    if mask_bytes is not None:
        valid *= load(mask_bytes, (source.n, 0, y, x))
    return valid


@inline
def _enter(source: Source, mask_bytes: Array | None, y: int) -> None:
    """Put row `y` into the ring, with zeros where it is not valid."""
    slot = source.ring[y % SIZE]
    if not source.top <= y < source.bottom:
        slot[:] = 0
        return
    for x in range(0, source.image.shape[3] + LANES, LANES):
        valid = valid_at(source, mask_bytes, y, x - _LEAD)
        r, g, b = colors(source.image, source.n, y, x - _LEAD, source.scale)
        pixel = where(valid, r, 0), where(valid, g, 0), where(valid, b, 0)
        for c in range(3):
            put(slot, (c, x), pixel[c])
        put(slot, (3, x), grey_of(pixel))
        if mask_bytes is not None:
            put(slot, (4, x), valid)


@jit
def source_of(image: Array, mask_bytes: Array | None, white: float, box: Array, n: int, first: int) -> Source:
    """The state from which `sum_windows` can start at row `first`."""
    _, _, height, width = image.shape
    top, tall, left, wide = box[n]
    right = max(min(left + wide, width), 0)
    left = max(left, 0)
    columns = scratch(1, width + LANES)[0]
    columns[left + _LEAD : right + _LEAD] = 1
    across = scratch(1, width)[0]
    for x in range(left, right):
        across[x] = 1 / np.float32(min(x + HALO + 1, right) - max(x - HALO, left))
    ring = scratch(SIZE * 5, width + LANES).reshape(SIZE, 5, -1)
    rows = max(top, 0), min(top + tall, height)
    source = Source(image, np.float32(1) / white, n, *rows, columns, across, ring, scratch(7, width + LANES))
    for y in range(first - HALO, first + HALO):
        _enter(source, mask_bytes, y)
    return source


@inline
def _five_along(columns: Any, before: tuple[Any, Any]) -> tuple[Any, tuple[Any, Any]]:
    """The sums of five columns that end in each lane, and what the next vector takes as `before`."""
    pairs = columns + back_1(before[0], columns)
    return pairs + back_2(before[1], pairs) + back_4(before[0], columns), (columns, pairs)


@inline
def _sum_channel(ring: Array, slots: tuple[int, ...], c: int, sums: Array) -> None:
    before_values = before_products = fill(0), fill(0)
    for x in range(0, ring.shape[2] - LANES, LANES):
        values = get(ring, (slots[0], c, x))
        products = values * get(ring, (slots[0], 3, x))
        for slot in slots[1:]:
            value = get(ring, (slot, c, x))
            values += value
            products += value * get(ring, (slot, 3, x))
        values, before_values = _five_along(values, before_values)
        products, before_products = _five_along(products, before_products)
        put(sums, (c, x), values)
        put(sums, (3 + c, x), products)


@inline
def _count_valid(ring: Array, sums: Array) -> None:
    before = fill(0), fill(0)
    for x in range(0, ring.shape[2] - LANES, LANES):
        area = fill(0)
        for slot in range(SIZE):
            area += get(ring, (slot, 4, x))
        area, before = _five_along(area, before)
        put(sums, (6, x), 1 / max(area, 1))


@inline
def sum_windows(source: Source, mask_bytes: Array | None, y: int) -> None:
    """Fill `source.sums`, shifted right by one vector, for row `y`. Rows must come in order."""
    _enter(source, mask_bytes, y + HALO)
    slots = (y - 2) % SIZE, (y - 1) % SIZE, y % SIZE, (y + 1) % SIZE, (y + 2) % SIZE
    for c in range(3):
        _sum_channel(source.ring, slots, c, source.sums)
    if mask_bytes is not None:
        _count_valid(source.ring, source.sums)
        return
    down = 1 / np.float32(max(min(y + HALO + 1, source.bottom) - max(y - HALO, source.top), 1))
    for x in range(0, source.image.shape[3], LANES):
        put(source.sums, (6, x + LANES), get(source.across, (x,)) * down)


@inline
def fit_at(sums: Array, x: int, eps: float) -> Fit:
    at = x + LANES
    inverse_area = get(sums, (6, at))
    mean = scaled(three_at(sums, 0, at), inverse_area)
    product = scaled(three_at(sums, 3, at), inverse_area)
    mean_grey = grey_of(mean)
    covariance = plus(product, mean, 0 - mean_grey)
    variance = grey_of(covariance)
    inverse_variance = 1 / (max(variance, 0 - variance) + eps)
    return Fit(mean, mean_grey, scaled(covariance, inverse_variance), inverse_variance, inverse_area)


@inline
def blended(pixel: Colors, fit: Fit, valid: Any, share: float) -> Colors:
    fitted = plus(fit.mean, fit.slope, grey_of(pixel) - fit.mean_grey)
    r, g, b = plus(pixel, plus(fitted, pixel, -1), share)
    return where(valid, r, pixel[0]), where(valid, g, pixel[1]), where(valid, b, pixel[2])


@inline
def smooth_row(
    source: Source, mask_bytes: Array | None, y: int, eps: float, share: float, out: Array
) -> None:
    """Denoise row `y` into `out`, which has three planes padded to whole vectors."""
    sum_windows(source, mask_bytes, y)
    for x in range(0, source.image.shape[3], LANES):
        pixel = colors(source.image, source.n, y, x, source.scale)
        smooth = blended(pixel, fit_at(source.sums, x, eps), valid_at(source, mask_bytes, y, x), share)
        for c in range(3):
            put(out, (c, x), clip(smooth[c]))


@jit
def _smooth(
    image: Array, mask_bytes: Array | None, box: Array, white: float, eps: float, share: float, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    _, channels, _, width = image.shape
    source = source_of(image, mask_bytes, white, box, n, top)
    row = scratch(3, width)
    for y in range(top, end):
        smooth_row(source, mask_bytes, y, eps, share, row)
        for c in range(channels):
            for x in range(0, width, LANES):
                store(out, (n, c, y, x), get(row, (c, x)))


@kernel
def denoise_image(image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float) -> Tensor:
    source = planes(image)
    out = empty(source, source.shape[1])
    run(_smooth, source.shape, source, mask_planes(mask), boxes(box), unit(source), eps, share, out, cost=3)
    return tensor(out, image)
