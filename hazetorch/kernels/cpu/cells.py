"""The guided filter on cells: one pass for the moments, `cell_fit` on the grid, and one pass to apply it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .cell_fit import fit_cells
from .grid import Taps, across_cells, taps_of
from .pixels import luma_at, pair_means
from .rows import between, move_to, new_rows
from .runtime import Array, empty, inline, jit, kernel, mask_planes, planes, run, scratch, table, tensor, unit
from .simd import LANES, fill, get, load, put, store, where


@inline
def centred(
    guide: Array, source: Array, mask_bytes: Array | None, scales: tuple, n: int, y: int, x: int
) -> tuple[Any, Any, Any]:
    """1 at valid pixels, and there the luma and the source less 0.5."""
    g = luma_at(guide, n, y, x) * scales[0] - 0.5
    p = load(source, (n, 0, y, x)) * scales[1] - 0.5
    if mask_bytes is None:
        return fill(1), g, p
    valid = load(mask_bytes, (n, 0, y, x))
    return valid, where(valid, g, 0), where(valid, p, 0)


@inline
def store_cells(sums: Array, k: int, acrosses: Taps, width: int, out: Array) -> None:
    """Average the column sums of plane `k` across each cell of the row `out`."""
    for j in range(0, len(out), LANES):
        store(
            out, (j,), pair_means(sums, k, j) if width == 2 * len(out) else across_cells(sums, k, acrosses, j)
        )


@inline
def _weighted(pixel: tuple[Any, Any, Any], weight: float) -> tuple[Any, ...]:
    valid, g, p = pixel
    return g * weight, g * weight * g, p * weight, g * weight * p, valid * weight


@inline
def _sum_down(
    guide: Array, source: Array, mask_bytes: Array | None, scales: tuple, n: int, downs: Taps, i: int,
    sums: Array,
) -> None:  # fmt: skip
    """Two rows at a time, which halves the loads and stores of the sums."""
    sums[:] = 0
    count = downs.counts[i]
    for tap in range(0, count, 2):
        y = downs.firsts[i] + tap
        below = y + (tap + 1 < count)
        weight, weight_below = downs.weights[i, tap], downs.weights[i, tap + 1]
        for x in range(0, guide.shape[3], LANES):
            upper = _weighted(centred(guide, source, mask_bytes, scales, n, y, x), weight)
            lower = _weighted(centred(guide, source, mask_bytes, scales, n, below, x), weight_below)
            for k in range(4 if mask_bytes is None else 5):
                put(sums, (k, x), get(sums, (k, x)) + upper[k] + lower[k])


@jit
def _moments(
    guide: Array, source: Array, mask_bytes: Array | None, scales: tuple, out: Array, valid_fraction: Array,
    n: int, first: int, end: int,
) -> None:  # fmt: skip
    """A strip owns rows of cells. For each it sums down the columns, and then across the cells."""
    _, _, height, width = guide.shape
    downs = taps_of(out.shape[2], 0, height, height)
    acrosses = taps_of(out.shape[3], 0, width, width)
    sums = scratch(5, width + acrosses.weights.shape[1] + 2 * LANES)
    for i in range(first, end):
        _sum_down(guide, source, mask_bytes, scales, n, downs, i, sums)
        for k in range(4):
            store_cells(sums, k, acrosses, width, out[n, k, i])
        if mask_bytes is not None:
            store_cells(sums, 4, acrosses, width, valid_fraction[n, 0, i])


def _scales(*arrays: Array) -> tuple[np.float32, ...]:
    return tuple(np.float32(1) / unit(values) for values in arrays)


def _moments_of(guide: Array, source: Array, mask: Tensor | None, grid: tuple[int, int]) -> tuple[Array, Any]:
    """The moments for `fit_cells`, and with a mask each cell's valid fraction."""
    out = np.empty((len(guide), 4, *grid), np.float32)
    valid_fraction = empty(out, 1)
    given = guide, source, mask_planes(mask), _scales(guide, source)
    run(_moments, (len(out), grid[0], guide[0, 0].size // grid[0]), *given, out, valid_fraction, cost=2)
    return out, None if mask is None else valid_fraction


@kernel
def cell_moments(guide: Tensor, source: Tensor, mask: Tensor | None, grid: tuple[int, int]) -> Tensor:
    moments, valid_fraction = _moments_of(planes(guide), planes(source), mask, grid)
    if valid_fraction is None:
        valid_fraction = np.ones_like(moments[:, :1])
    return tensor(np.concatenate([valid_fraction, moments[:, [0, 2, 1, 3]]], 1), guide)


@jit
def _apply(
    guide: Array, model: Array, box: Array, scale: float, out: Array, n: int, top: int, end: int
) -> None:
    width = guide.shape[3]
    rows = new_rows(model, box, n, width)
    for y in range(top, end):
        share = move_to(rows, model, box, n, y)
        for x in range(0, width, LANES):
            slope = between(rows, 0, x, share)
            offset = between(rows, 1, x, share)
            store(out, (n, 0, y, x), slope * (luma_at(guide, n, y, x) * scale) + offset)


def _applied(guide: Array, model: Array) -> Array:
    count, _, height, width = guide.shape
    out = empty(guide, 1)
    run(_apply, out.shape, guide, model, np.array([[0, height, 0, width]] * count), *_scales(guide), out)
    return out


@kernel
def apply_to_luma(guide: Tensor, model: Tensor) -> Tensor:
    return tensor(_applied(planes(guide), planes(model)), guide)


@kernel
def luma_filter_on_cells(
    guide: Tensor, source: Tensor, radii: tuple[int, ...], cell: int, eps: float | Tensor, mask: Tensor | None
) -> Tensor:
    pixels = planes(guide)
    height, width = pixels.shape[2:]
    grid = -(-height // cell), -(-width // cell)
    moments, valid_fraction = _moments_of(pixels, planes(source), mask, grid)
    model = fit_cells(moments, valid_fraction, (height, width), radii, table(eps, guide))
    result = tensor(_applied(pixels, model), guide)
    return result if mask is None else torch.where(mask, result, 0)
