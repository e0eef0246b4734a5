"""Area downsampling to the grid, and row-wise bilinear upsampling from it.

A cell is the sum of its pixels, each weighted by the fraction of the cell that it covers. Upsampling
interpolates between cell centres.
"""

from collections import namedtuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients
from ..geometry import probe
from .runtime import (
    Array,
    empty,
    inline,
    jit,
    kernel,
    mask_planes,
    pixels,
    planes,
    run,
    scratch,
    tensor,
    unit,
)
from .simd import LANES, dots, fill, get, load, permute, put, store, where

_probe = inline(probe)
# Along one axis: each cell's first pixel, its number of pixels, and their weights, padded with zeros.
Taps = namedtuple("Taps", ["firsts", "counts", "weights"])
# For narrow cells. A tap is in lane `places` of one of a few vectors; its `weights` in the others are 0.
Shuffles = namedtuple("Shuffles", ["places", "weights"])
_MOST_SHUFFLES = LANES


def boxes(box: Tensor) -> Array:
    return np.ascontiguousarray(box.numpy().reshape(-1, 4))


@jit
def _pixels(cell: int, cells: int, start: int, length: int, limit: int) -> range:
    """The pixels that overlap a cell."""
    return range(max(start + cell * length // cells, 0), min(start - (-(cell + 1) * length // cells), limit))


@jit
def overlap(offset: int, cell: int, cells: int, length: int) -> float:
    """The fraction of a cell that the pixel at `offset` covers, along one axis."""
    return (min((offset + 1) * cells, (cell + 1) * length) - max(offset * cells, cell * length)) / length


@jit
def taps_of(cells: int, start: int, length: int, limit: int) -> Taps:
    """For cells that span `length` pixels from `start`, of which those from 0 to `limit` exist."""
    firsts = np.zeros(cells + LANES, np.int32)
    counts = np.zeros(cells, np.int64)
    longest = -(-length // cells) + (length % cells > 0)
    weights = np.zeros((cells + LANES, -(-longest // LANES) * LANES), np.float32)
    for cell in range(cells):
        pixels = _pixels(cell, cells, start, length, limit)
        firsts[cell] = min(pixels.start, limit)
        counts[cell] = len(pixels)
        for pixel in pixels:
            weights[cell, pixel - pixels.start] = overlap(pixel - start, cell, cells, length)
    return Taps(firsts, counts, weights)


@inline
def across_cells(rows: Array, k: int, taps: Taps, j: int) -> Any:
    """A vector of cells from `j`, from row `k` of a `scratch` that is longer by the most taps."""
    return dots(rows, k, taps.firsts, taps.weights, j)


@jit
def _shuffles_of(taps: Taps) -> Shuffles:
    """Without `weights` if the cells are so wide that `across_cells` is faster."""
    cells = len(taps.counts)
    offsets = np.zeros(cells + LANES, np.int32)
    for cell in range(cells):
        offsets[cell] = taps.firsts[cell] - taps.firsts[cell // LANES * LANES]
    longest = taps.counts.max()
    vectors = offsets.max() // LANES + 1
    if longest * vectors > _MOST_SHUFFLES:
        return Shuffles(offsets, np.empty((0, 0, 0), np.float32))
    weights = np.zeros((longest, vectors, cells + LANES), np.float32)
    for tap, cell in np.ndindex(longest, cells):
        weights[tap, offsets[cell] // LANES, cell] = taps.weights[cell, tap]
    for cell in range(cells):
        offsets[cell] %= LANES
    return Shuffles(offsets, weights)


@inline
def _across_narrow_cells(rows: Array, k: int, first: int, shuffles: Shuffles, j: int) -> Any:
    places, weights = shuffles
    total = fill(0)
    for tap in range(len(weights)):
        for vector in range(weights.shape[1]):
            values = get(rows, (k, first + tap + vector * LANES))
            total += permute(values, places, j) * get(weights, (tap, vector, j))
    return total


@inline
def _plane(image: Array, mask_bytes: Array | None, n: int, c: int, y: int, x: int) -> Any:
    """Channel `c` with masked pixels as 0, or the mask itself if `c` is past the last channel."""
    if mask_bytes is None:
        return load(image, (n, c, y, x))
    valid = load(mask_bytes, (n, 0, y, x))
    return valid if c == image.shape[1] else where(valid, load(image, (n, c, y, x)), 0)


@inline
def _sum_down(
    image: Array, mask_bytes: Array | None, n: int, c: int, downs: Taps, i: int, out: Array
) -> None:
    for x in range(0, image.shape[3], 2 * LANES):
        total = beside = fill(0)
        for tap in range(downs.counts[i]):
            weight = downs.weights[np.uint64(i), np.uint64(tap)]
            y = downs.firsts[np.uint64(i)] + tap
            total += _plane(image, mask_bytes, n, c, y, x) * weight
            beside += _plane(image, mask_bytes, n, c, y, x + LANES) * weight
        put(out, (0, x), total)
        put(out, (0, x + LANES), beside)


@inline
def _split_channels(row: Array, width: int, out: Array) -> None:
    r, g, b = out[0], out[1], out[2]
    for x in range(width):
        r[x] = row[3 * x]
        g[x] = row[3 * x + 1]
        b[x] = row[3 * x + 2]


@jit
def _pool(
    image: Array, step: int, mask_bytes: Array | None, box: Array, white: float, out: Array, n: int,
    first: int, end: int,
) -> None:  # fmt: skip
    """A strip owns rows of cells. For each it sums down the columns, and then across the cells.

    Each plane of `image` has `step` interleaved channels.
    """
    _, channels, height, length = image.shape
    cells = out.shape[2]
    top, tall, left, wide = box[n]
    downs = taps_of(cells, top, tall, height)
    acrosses = taps_of(cells, left, wide, length // step)
    shuffles = _shuffles_of(acrosses)
    room = acrosses.weights.shape[1] + LANES * (1 + shuffles.weights.shape[1])
    sums = scratch(1, length + room)
    columns = scratch(step, length // step + room) if step > 1 else sums
    for plane in range(out.shape[1] // step):
        scale = np.float32(1 / white if plane < channels else 1)
        for i in range(first, end):
            _sum_down(image, mask_bytes, n, plane, downs, i, sums)
            if step > 1:
                _split_channels(sums[0], length // step, columns)
            for c in range(step):
                for j in range(0, cells, LANES):
                    if len(shuffles.weights):
                        means = _across_narrow_cells(columns, c, acrosses.firsts[j], shuffles, j)
                    else:
                        means = across_cells(columns, c, acrosses, j)
                    store(out, (n, plane * step + c, i, j), means * scale)


def pooled(source: Array, mask_bytes: Array | None, box: Array, cells: int) -> Array:
    count, channels, height, width = source.shape
    out = np.empty((count, channels + (mask_bytes is not None), cells, cells), np.float32)
    step = 1 if source.flags.c_contiguous else channels
    if step > 1:
        source = source.transpose(0, 2, 3, 1).reshape(count, 1, height, -1)
    run(
        _pool,
        (count, cells, height * width // cells),
        source,
        step,
        mask_bytes,
        box,
        float(unit(source)),
        out,
    )
    return out


@kernel
def cell_means(image: Tensor, mask: Tensor | None, box: Tensor, cells: int) -> Tensor:
    source = pixels(image) if mask is None else planes(image)
    return tensor(pooled(source, mask_planes(mask), boxes(box), cells), image)


@jit
def _unpool(grad: Array, box: Array, out: Array, n: int, first: int, end: int) -> None:
    """A strip owns rows of pixels. Each gets the gradients of the cells it overlaps, weighted by area."""
    _, channels, height, width = out.shape
    cells = grad.shape[2]
    top, tall, left, wide = box[n]
    row = np.empty(width, np.float32)
    out[n, :, first:end] = 0
    for c in range(channels):
        for i in range(cells):
            rows = _pixels(i, cells, top, tall, height)
            if rows.stop <= first or rows.start >= end:
                continue
            row[:] = 0
            for j in range(cells):
                for x in _pixels(j, cells, left, wide, width):
                    row[x] += grad[n, c, i, j] * overlap(x - left, j, cells, wide)
            for y in range(max(rows.start, first), min(rows.stop, end)):
                weight = np.float32(overlap(y - top, i, cells, tall))
                for x in range(0, width, LANES):
                    store(out, (n, c, y, x), load(out, (n, c, y, x)) + load(row, (x,)) * weight)


@cell_means.gradient
def cell_means_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, cells: int
) -> Gradients:
    out = empty(planes(image), image.shape[-3])
    run(_unpool, out.shape, planes(grad), boxes(box), out)
    return {"image": tensor(out, image) if mask is None else torch.where(mask, tensor(out, image), 0)}


@inline
def _has_content(image: Array, n: int, axis: int, line: int, levels: tuple, count: int, black: float) -> bool:
    """Whether a row, or on axis 1 a column, has a probe that is neither black nor white, and no NaN."""
    length = image.shape[3 - axis]
    content = False
    for index in range(count):
        at = _probe(index, length, count)
        for c in range(image.shape[1]):
            value = (image[n, c, at, line] if axis else image[n, c, line, at]) - levels[0]
            value /= levels[1] - levels[0]
            if value != value:
                return False
            content |= min(abs(value), abs(np.float32(1) - value)) > np.float32(black)
    return content


@jit
def find_boxes(image: Array, levels: tuple, count: int, black: float, out: Array) -> None:
    """Search inward from each side, so that an image without bars costs only four lines.

    `levels` are the stored values of black and white.
    """
    for n in range(len(image)):
        for axis in range(2):
            first = np.int64(0)
            last = image.shape[2 + axis] - 1
            while first <= last and not _has_content(image, n, axis, first, levels, count, black):
                first += 1
            while first < last and not _has_content(image, n, axis, last, levels, count, black):
                last -= 1
            out[n, 2 * axis] = first if first <= last else 0
            out[n, 2 * axis + 1] = last + 1 - out[n, 2 * axis]


@kernel
def box_inside_bars(image: Tensor, mask: Tensor | None, count: int, black: float) -> Tensor:
    if mask is not None:
        return NotImplemented
    source = pixels(image)
    out = np.empty((len(source), 4), np.int64)
    find_boxes(source, (np.float32(0), unit(source)), count, black, out)
    return tensor(out, image)


@jit
def locate(offset: int, cells: int, length: int) -> tuple[int, int, np.float32]:
    """The two cells that a pixel lies between, and the interpolation weight of the second."""
    position = min(max((offset + 0.5) * cells / length - 0.5, 0.0), cells - 1.0)
    return int(position), min(int(position) + 1, cells - 1), np.float32(position - int(position))


@jit
def locate_columns(cells: int, start: int, length: int, width: int) -> tuple[Array, Array]:
    """The first pixel after each cell centre, and each pixel's interpolation weight for the next cell."""
    begins = np.full(cells + 1, width)
    shares = np.empty(width, np.float32)
    for x in range(width - 1, -1, -1):
        cell, _, shares[x] = locate(x - start, cells, length)
        begins[cell] = x
    for cell in range(cells - 1, -1, -1):
        begins[cell] = min(begins[cell], begins[cell + 1])
    return begins, shares


@jit
def narrow(wide: Array, begins: Array, shares: Array, out: Array) -> None:
    """The adjoint of interpolating a row of cells to full width."""
    cells = out.shape[1]
    for c in range(len(out)):
        for j in range(cells):
            whole = part = np.float32(0)
            for x in range(np.uint64(begins[j]), np.uint64(begins[j + 1])):
                whole = whole + wide[c, x]
                part = part + wide[c, x] * shares[x]
            out[c, j] += whole - part
            out[c, min(j + 1, cells - 1)] += part
