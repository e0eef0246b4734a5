"""Area downsampling to the grid, and row-wise bilinear upsampling from it.

A cell is the sum of its pixels, each weighted by the fraction of the cell that it covers. Upsampling
interpolates between cell centres.
"""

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
from .simd import LANES, fill, gather, get, load, put, store, where

_probe = inline(probe)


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
def taps(cells: int, start: int, length: int, limit: int) -> tuple[Array, Array]:
    """Each cell's first pixel, and the weights `(taps, cells)` of that pixel and those after it."""
    firsts = np.zeros(cells + LANES, np.int32)
    weights = scratch(-(-length // cells) + 1, cells)
    for cell in range(cells):
        pixels = _pixels(cell, cells, start, length, limit)
        firsts[cell] = min(pixels.start, limit)
        for pixel in pixels:
            weights[pixel - pixels.start, cell] = overlap(pixel - start, cell, cells, length)
    return firsts, weights


@inline
def _plane(image: Array, mask_bytes: Array | None, n: int, c: int, y: int, x: int) -> Any:
    """Channel `c` with masked pixels as 0, or the mask itself if `c` is past the last channel."""
    if mask_bytes is None:
        return load(image, (n, c, y, x))
    valid = load(mask_bytes, (n, 0, y, x))
    return valid if c == image.shape[1] else where(valid, load(image, (n, c, y, x)), 0)


@jit
def _pool(
    image: Array, step: int, mask_bytes: Array | None, box: Array, white: float, out: Array, n: int,
    first: int, end: int,
) -> None:  # fmt: skip
    """A strip owns rows of cells. For each it sums down the columns, then gathers vectors of cells.

    Each plane of `image` has `step` interleaved channels.
    """
    _, channels, height, length = image.shape
    cells = out.shape[2]
    top, tall, left, wide = box[n]
    tops, downs = taps(cells, top, tall, height)
    lefts, acrosses = taps(cells, left, wide, length // step)
    lefts *= step
    columns = scratch(1, length + (len(acrosses) + 1) * step + LANES)[0]
    for plane in range(out.shape[1] // step):
        scale = np.float32(1 / white if plane < channels else 1)
        for i in range(first, end):
            rows = min(len(downs), height - tops[i])
            while rows and downs[rows - 1, i] == 0:
                rows -= 1
            for x in range(0, length, 2 * LANES):
                total = beside = fill(0)
                for tap in range(rows):
                    weight = downs[np.uint64(tap), np.uint64(i)]
                    y = tops[np.uint64(i)] + tap
                    total += _plane(image, mask_bytes, n, plane, y, x) * weight
                    beside += _plane(image, mask_bytes, n, plane, y, x + LANES) * weight
                put(columns, (x,), total)
                put(columns, (x + LANES,), beside)
            for c in range(step):
                for j in range(0, cells, LANES):
                    total = fill(0)
                    for tap in range(len(acrosses)):
                        weights = get(acrosses, (tap, j))
                        total += where(weights, gather(columns, lefts, j, tap * step + c) * weights, 0)
                    store(out, (n, plane * step + c, i, j), total * scale)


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
