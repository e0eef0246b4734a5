"""The gradients of the two full-size passes of the guided filter on cells."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .cells import apply_to_luma, cell_moments, centred
from .grid import locate_columns, narrow, overlap
from .pixels import BLUE, GREEN, RED, luma_at
from .rows import between, load_cells, new_rows
from .runtime import Array, empty, inline, jit, mask_planes, planes, run, scratch, tensor, unit
from .simd import LANES, fill, gather, get, load, put, store, where


@inline
def _store_through_luma(out: Array, n: int, y: int, x: int, grad_luma: Any) -> None:
    if out.shape[1] == 1:
        store(out, (n, 0, y, x), grad_luma)
        return
    for c, weight in enumerate((RED, GREEN, BLUE)):
        store(out, (n, c, y, x), grad_luma * weight)


@jit
def _two_cells(cells: int, length: int) -> tuple[Array, Array]:
    """Each pixel's first cell, and the fractions `(2, pixels)` that it covers of that cell and the next."""
    firsts = np.zeros(length + LANES, np.int32)
    weights = scratch(2, length)
    for pixel in range(length):
        firsts[pixel] = cell = pixel * cells // length
        weights[0, pixel] = overlap(pixel, cell, cells, length)
        weights[1, pixel] = max(overlap(pixel, cell + 1, cells, length), 0)
    return firsts, weights


@inline
def _spread(row: Array, lefts: Array, acrosses: Array, k: int, x: int) -> Any:
    start = k * row.shape[1]
    own = gather(row, lefts, x, start) * get(acrosses, (0, x))
    return own + gather(row, lefts, x, start + 1) * get(acrosses, (1, x))


@jit
def _backward_moments(
    grad: Array, guide: Array, source: Array, mask_bytes: Array | None, scales: tuple, grad_guide: Array,
    grad_source: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """A strip owns rows of pixels. Each gets the gradients of the cells that it overlaps, by area."""
    _, _, height, width = guide.shape
    _, _, rows, columns = grad.shape
    tops, downs = _two_cells(rows, height)
    lefts, acrosses = _two_cells(columns, width)
    row = scratch(4, columns + 1)
    for y in range(top, end):
        below = min(tops[y] + 1, rows - 1)
        for k in range(4):
            for j in range(0, columns, LANES):
                upper = load(grad, (n, k + 1, tops[y], j)) * downs[0, y]
                put(row, (k, j), upper + load(grad, (n, k + 1, below, j)) * downs[1, y])
        for x in range(0, width, LANES):
            valid, g, p = centred(guide, source, mask_bytes, scales, n, y, x)
            grad_gp = _spread(row, lefts, acrosses, 3, x)
            grad_g = _spread(row, lefts, acrosses, 0, x) + 2 * g * _spread(row, lefts, acrosses, 2, x)
            _store_through_luma(grad_guide, n, y, x, where(valid, grad_g + p * grad_gp, 0))
            store(
                grad_source, (n, 0, y, x), where(valid, _spread(row, lefts, acrosses, 1, x) + g * grad_gp, 0)
            )


@cell_moments.gradient
def cell_moments_gradient(
    grad: Tensor, needs: list[str], guide: Tensor, source: Tensor, mask: Tensor | None, grid: tuple[int, int]
) -> Gradients:
    g = planes(guide)
    p = planes(source)
    grad_guide = empty(g, g.shape[1])
    grad_source = empty(p, 1)
    given = planes(grad), g, p, mask_planes(mask), (1 / unit(g), 1 / unit(p))
    run(_backward_moments, g.shape, *given, grad_guide, grad_source, cost=4)
    return {"guide": tensor(grad_guide, guide), "source": tensor(grad_source, guide)}


@jit
def _backward_apply(
    grad: Array, guide: Array, model: Array, scale: float, grad_guide: Array, grad_rows: Array, n: int,
    first: int, end: int,
) -> None:  # fmt: skip
    """A strip owns rows of cells: for each, the pixels between it and the next."""
    _, _, height, width = guide.shape
    tall = model.shape[2]
    rows = new_rows(model, np.array([[0, height, 0, width]]), 0, width)
    begins, shares = locate_columns(model.shape[3], 0, width, width)
    starts, downs = locate_columns(tall, 0, height, height)
    grads = np.zeros((2, 2, width + LANES), np.float32)
    for cell in range(first, end):
        load_cells(rows, model, n, cell, min(cell + 1, tall - 1))
        for x in range(0, width, LANES):
            slope = offset = slope_below = offset_below = fill(0)
            for y in range(starts[cell], starts[cell + 1]):
                grad_offset = load(grad, (n, 0, y, x))
                grad_slope = grad_offset * (luma_at(guide, n, y, x) * scale)
                slope += grad_slope
                offset += grad_offset
                slope_below += grad_slope * downs[y]
                offset_below += grad_offset * downs[y]
                _store_through_luma(grad_guide, n, y, x, grad_offset * between(rows, 0, x, downs[y]))
            put(grads, (0, 0, x), slope - slope_below)
            put(grads, (0, 1, x), offset - offset_below)
            put(grads, (1, 0, x), slope_below)
            put(grads, (1, 1, x), offset_below)
        for side in range(2):
            narrow(grads[side], begins, shares, grad_rows[n, cell, side])


@apply_to_luma.gradient
def apply_to_luma_gradient(grad: Tensor, needs: list[str], guide: Tensor, model: Tensor) -> Gradients:
    g = planes(guide)
    coarse = planes(model)
    count, _, tall, wide = coarse.shape
    grad_guide = empty(g, g.shape[1])
    grad_rows = np.zeros((count, tall, 2, 2, wide), np.float32)  # for this row of cells and for the next
    given = planes(grad), g, coarse, 1 / unit(g)
    run(_backward_apply, (count, tall, g[0, 0].size // tall), *given, grad_guide, grad_rows, cost=2)
    grad_rows[:, 1:, 0] += grad_rows[:, :-1, 1]
    return {"guide": tensor(grad_guide, guide), "model": tensor(grad_rows[:, :, 0].swapaxes(1, 2), guide)}
