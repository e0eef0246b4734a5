"""The denoising filter, one row at a time.

With y the grey of a pixel I, and bars for means over the valid pixels of its 5×5 window:

    slope = (mean(I·y) − Ī·ȳ) / (variance of y + eps),    fitted = Ī + slope·(y − ȳ)

A strip owns rows of the result. It keeps the last five rows in a ring, sums those down the columns, and then
five columns along the row, so nothing but the result exists at full size. Values keep the image's own scale.
A grey image runs as three equal channels.

Rows that are never read at an offset are blocked: the planes of each vector of pixels are adjacent, so one
pointer serves them all.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from torch import Tensor

from .channels import load_channels
from .grid import boxes
from .pixels import Colors, blocked_at, grey_of, plus, scaled
from .runtime import Array, empty, inline, jit, kernel, mask_planes, planes, run, scratch, tensor, unit
from .simd import LANES, fill, get, load, put, store, where

HALO = 2
SIZE = 2 * HALO + 1

# Image `n` of a batch. Its box spans the rows from `top` to `bottom`, and the `columns` that are 1. If it
# `is_wide`, those are all. `across` is 1 / width of each window. The `ring` has blocked rows of R, G, B and
# grey, and `valid` those of the mask. `sums` has the column sums of I, of I·y and of the mask for one row,
# after a vector of zeros.
Source = namedtuple(
    "Source", ["image", "n", "top", "bottom", "columns", "is_wide", "across", "ring", "valid", "sums"]
)
Fit = namedtuple("Fit", ["mean", "mean_grey", "slope", "inverse_variance", "inverse_area"])


@inline
def valid_at(source: Source, mask_bytes: Array | None, y: int, x: int) -> Any:
    """1 for valid pixels inside the box."""
    valid = get(source.columns, (x,)) * np.float32(source.top <= y < source.bottom)
    if mask_bytes is not None:
        valid *= load(mask_bytes, (source.n, 0, y, x))
    return valid


@inline
def _enter(source: Source, mask_bytes: Array | None, y: int) -> None:
    """Put row `y` into the ring, with zeros where it is not valid."""
    slot = y % SIZE
    if not source.top <= y < source.bottom:
        source.ring[slot] = 0
        source.valid[slot] = 0
        return
    for x in range(0, source.image.shape[3], LANES):
        r, g, b = pixel = load_channels(source.image, source.n, y, x)
        if mask_bytes is not None or not source.is_wide:
            valid = valid_at(source, mask_bytes, y, x)
            pixel = where(valid, r, 0), where(valid, g, 0), where(valid, b, 0)
            put(source.valid, (slot, x), valid)
        for k, value in enumerate((*pixel, grey_of(pixel))):
            put(source.ring, (slot, 4 * x + k * LANES), value)


@jit
def source_of(image: Array, mask_bytes: Array | None, box: Array, n: int, first: int) -> Source:
    """The state from which `sum_columns` can start at row `first`."""
    _, _, height, width = image.shape
    top, tall, left, wide = box[n]
    right = max(min(left + wide, width), 0)
    left = max(left, 0)
    columns = scratch(1, width)[0]
    columns[left:right] = 1
    across = scratch(1, width)[0]
    for x in range(left, right):
        across[x] = 1 / np.float32(min(x + HALO + 1, right) - max(x - HALO, left))
    rows = max(top, 0), min(top + tall, height)
    buffers = scratch(SIZE, 4 * (width + LANES)), scratch(SIZE, width), scratch(7, width + 2 * LANES)
    source = Source(image, n, *rows, columns, right - left == width, across, *buffers)
    for y in range(first - HALO, first + HALO):
        _enter(source, mask_bytes, y)
    return source


@inline
def sum_columns(source: Source, mask_bytes: Array | None, y: int) -> None:
    """Fill `source.sums` for row `y`. Rows must come in order."""
    _enter(source, mask_bytes, y + HALO)
    ring = source.ring
    slots = (y - 2) % SIZE, (y - 1) % SIZE, y % SIZE, (y + 1) % SIZE, (y + 2) % SIZE
    for x in range(0, source.image.shape[3], LANES):
        values = blocked_at(ring, slots[0], 4 * x)
        products = scaled(values, get(ring, (slots[0], 4 * x + 3 * LANES)))
        for slot in slots[1:]:
            pixel = blocked_at(ring, slot, 4 * x)
            values = plus(values, pixel, 1)
            products = plus(products, pixel, get(ring, (slot, 4 * x + 3 * LANES)))
        for k, total in enumerate((*values, *products)):
            put(source.sums, (k, x + LANES), total)
        if mask_bytes is not None:
            area = fill(0)
            for slot in range(SIZE):
                area += get(source.valid, (slot, x))
            put(source.sums, (6, x + LANES), area)


@inline
def window(sums: Array, k: int, x: int) -> Any:
    """The sums of five columns of a plane that starts after one vector."""
    at = x + LANES
    outer = get(sums, (k, at - 2)) + get(sums, (k, at + 2))
    return outer + (get(sums, (k, at - 1)) + get(sums, (k, at + 1))) + get(sums, (k, at))


@inline
def windows(sums: Array, first: int, x: int) -> Colors:
    return window(sums, first, x), window(sums, first + 1, x), window(sums, first + 2, x)


@inline
def fit_at(source: Source, mask_bytes: Array | None, y: int, x: int, eps: float) -> Fit:
    if mask_bytes is None:
        rows = min(y + HALO + 1, source.bottom) - max(y - HALO, source.top)
        inverse_area = get(source.across, (x,)) * (np.float32(1) / np.float32(max(rows, 1)))
    else:
        inverse_area = 1 / max(window(source.sums, 6, x), 1)
    mean = scaled(windows(source.sums, 0, x), inverse_area)
    product = scaled(windows(source.sums, 3, x), inverse_area)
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
def _put_split(out: Array, x: int, pixel: Colors, smooth: Colors, white: float) -> None:
    for c in range(3):
        clipped = min(max(smooth[c], 0), white)
        put(out, (0, 6 * x + c * LANES), clipped)
        put(out, (0, 6 * x + (3 + c) * LANES), pixel[c] - clipped)


@inline
def split_row(
    source: Source, mask_bytes: Array | None, y: int, eps: float, share: float, white: float, out: Array
) -> None:
    """Write row `y` to `out` as one blocked row: the denoised colours, then their noise."""
    sum_columns(source, mask_bytes, y)
    width = source.image.shape[3]
    level_eps = np.float32(eps * white * white)
    if mask_bytes is None and source.is_wide and source.top <= y < source.bottom and share == 1:
        for x in range(0, width, LANES):
            fit = fit_at(source, mask_bytes, y, x, level_eps)
            offset = get(source.ring, (y % SIZE, 4 * x + 3 * LANES)) - fit.mean_grey
            _put_split(
                out, x, blocked_at(source.ring, y % SIZE, 4 * x), plus(fit.mean, fit.slope, offset), white
            )
        return
    for x in range(0, width, LANES):
        pixel = load_channels(source.image, source.n, y, x)
        fit = fit_at(source, mask_bytes, y, x, level_eps)
        _put_split(out, x, pixel, blended(pixel, fit, valid_at(source, mask_bytes, y, x), share), white)


@jit
def _smooth(
    image: Array, mask_bytes: Array | None, box: Array, white: float, eps: float, share: float, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    _, channels, _, width = image.shape
    source = source_of(image, mask_bytes, box, n, top)
    row = scratch(1, 6 * (width + LANES))
    scale = np.float32(1) / white
    for y in range(top, end):
        split_row(source, mask_bytes, y, eps, share, white, row)
        for c in range(channels):
            for x in range(0, width, LANES):
                store(out, (n, c, y, x), min(get(row, (0, 6 * x + c * LANES)) * scale, 1))


@kernel
def denoise_image(image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float) -> Tensor:
    source = planes(image)
    out = empty(source, source.shape[1])
    run(_smooth, source.shape, source, mask_planes(mask), boxes(box), unit(source), eps, share, out, cost=3)
    return tensor(out, image)
