"""The guided filter on cells: one pass for the moments, box sums on the grid, and one pass to apply them."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients
from .grid import taps
from .guided import fit_window, share_at
from .pixels import luma_at, pair_means
from .rows import between, move_to, new_rows
from .runtime import Array, empty, inline, jit, kernel, mask_planes, planes, run, scratch, table, tensor, unit
from .simd import LANES, fill, gather, get, last, load, put, running, store, where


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
def _weighted(pixel: tuple[Any, Any, Any], weight: float) -> tuple[Any, ...]:
    valid, g, p = pixel
    return valid * weight, g * weight, p * weight, g * weight * g, g * weight * p


@jit
def _moments(
    guide: Array, source: Array, mask_bytes: Array | None, scales: tuple, out: Array, n: int, first: int,
    end: int,
) -> None:  # fmt: skip
    """A strip owns rows of cells. For each it sums down the columns, then gathers vectors of cells."""
    _, _, height, width = guide.shape
    tops, downs = taps(out.shape[2], 0, height, height)
    lefts, acrosses = taps(out.shape[3], 0, width, width)
    sums = scratch(5, width + len(acrosses) + 2 * LANES)
    pitch = sums.shape[1]
    for i in range(first, end):
        rows = len(downs)
        while downs[rows - 1, i] == 0:
            rows -= 1
        sums[:] = 0
        for tap in range(0, rows, 2):  # two rows at a time halve the loads and stores of the sums
            y = tops[i] + tap
            below = y + (tap + 1 < rows)
            weight = downs[tap, i]
            weight_below = downs[tap + 1, i] if tap + 1 < rows else np.float32(0)
            for x in range(0, width, LANES):
                upper = _weighted(centred(guide, source, mask_bytes, scales, n, y, x), weight)
                lower = _weighted(centred(guide, source, mask_bytes, scales, n, below, x), weight_below)
                for k in range(5):
                    if k or mask_bytes is not None:
                        put(sums, (k, x), get(sums, (k, x)) + upper[k] + lower[k])
        if width == 2 * out.shape[3] and mask_bytes is None:  # for such small cells, gathering would dominate
            out[n, 0, i] = 1
            for k in range(1, 5):
                for j in range(0, out.shape[3], LANES):
                    store(out, (n, k, i, j), pair_means(sums, k, j))
            continue
        for j in range(0, out.shape[3], LANES):
            area = g = p = gg = gp = fill(0)
            for tap in range(len(acrosses)):
                weights = get(acrosses, (tap, j))
                area += weights if mask_bytes is None else gather(sums, lefts, j, tap) * weights
                g += gather(sums, lefts, j, tap + pitch) * weights
                p += gather(sums, lefts, j, tap + 2 * pitch) * weights
                gg += gather(sums, lefts, j, tap + 3 * pitch) * weights
                gp += gather(sums, lefts, j, tap + 4 * pitch) * weights
            for k, mean in enumerate((area, g, p, gg, gp)):
                store(out, (n, k, i, j), mean)


def _scales(*arrays: Array) -> tuple[np.float32, ...]:
    return tuple(np.float32(1) / unit(values) for values in arrays)


def _moments_of(guide: Array, source: Array, mask: Tensor | None, grid: tuple[int, int]) -> Array:
    out = np.empty((len(guide), 5, *grid), np.float32)
    rows_of_cells = len(out), grid[0], guide[0, 0].size // grid[0]
    run(_moments, rows_of_cells, guide, source, mask_planes(mask), _scales(guide, source), out, cost=2)
    return out


@kernel
def cell_moments(guide: Tensor, source: Tensor, mask: Tensor | None, grid: tuple[int, int]) -> Tensor:
    return tensor(_moments_of(planes(guide), planes(source), mask, grid), guide)


@inline
def _whole_and_part(reach: float, cells: int) -> tuple[int, np.float32]:
    """The whole cells on each side of a window's centre cell, and the fraction of the next."""
    beyond = min(reach - 0.5, cells)
    return int(beyond), np.float32(beyond - int(beyond))


@jit
def _windows(values: Array, down: float, across: float, out: Array, n: int, first: int, end: int) -> None:
    """A strip owns whole planes. A window is a difference of running sums: along the rows, then down."""
    _, _, height, width = values.shape
    skipped = values.shape[1] - out.shape[1]
    ry, part_y = _whole_and_part(down, height)
    rx, part_x = _whole_and_part(across, width)
    line = scratch(1, width + 2 * rx + 4 + LANES)[0]  # the running sum, after rx + 2 zeros
    totals = scratch(height + 1, width)
    for k in range(first, end):
        for y in range(height):
            before = fill(0)
            for x in range(0, width + rx + 1, LANES):
                own = running(load(values, (n, skipped + k, y, x)), fill(-0.0))
                put(line, (x + rx + 2,), own + before)
                before += last(own)
            for x in range(0, width, LANES):
                inner = get(line, (x + 2 * rx + 2,)) - get(line, (x + 1,))
                outer = get(line, (x + 2 * rx + 3,)) - get(line, (x,))
                put(totals, (y + 1, x), get(totals, (y, x)) + (inner + (outer - inner) * part_x))
        for y in range(height):
            for x in range(0, width, LANES):
                inner = get(totals, (min(y + ry + 1, height), x)) - get(totals, (max(y - ry, 0), x))
                outer = get(totals, (min(y + ry + 2, height), x)) - get(totals, (max(y - ry - 1, 0), x))
                store(out, (n, k, y, x), inner + (outer - inner) * part_y)


def _window_sums(values: Array, down: float, across: float, skipped: int = 0) -> Array:
    """The first `skipped` planes are left out."""
    count, channels, height, width = values.shape
    out = empty(values, channels - skipped)
    run(_windows, (count, channels - skipped, height * width), values, down, across, out, cost=2)
    return out


@kernel
def window_sums(values: Tensor, down: float | Tensor, across: float | Tensor) -> Tensor:
    return tensor(_window_sums(planes(values), float(down), float(across)), values)


@window_sums.gradient
def window_sums_gradient(grad: Tensor, needs: list[str], values: Tensor, *reach: float) -> Gradients:
    return {"values": window_sums.forward(grad, *reach)}


@jit
def _solve(
    sums: Array,
    shares: Array,
    down: Array,
    moments: Array,
    eps: Array,
    out: Array,
    n: int,
    top: int,
    end: int,
) -> None:
    """Each window's slope and offset, weighted by the valid fraction of its centre cell."""
    for y in range(top, end):
        for x in range(0, out.shape[3], LANES):
            share = share_at(shares, down, n, y, x)
            g = load(sums, (n, 0, y, x)) * share
            p = load(sums, (n, 1, y, x)) * share
            gg = load(sums, (n, 2, y, x)) * share
            gp = load(sums, (n, 3, y, x)) * share
            slope, offset, _ = fit_window(g, p, gg, gp, eps[n, 0])
            valid_fraction = load(moments, (n, 0, y, x))
            store(out, (n, 0, y, x), slope * valid_fraction)
            store(out, (n, 1, y, x), offset * valid_fraction)


@jit
def _to_model(fits: Array, shares: Array, down: Array, weight: float, n: int, top: int, end: int) -> None:
    """In place: from window sums to `weight` times the model, for values that are not centred."""
    for y in range(top, end):
        for x in range(0, fits.shape[3], LANES):
            share = share_at(shares, down, n, y, x) * weight
            slope = load(fits, (n, 0, y, x)) * share
            store(fits, (n, 0, y, x), slope)
            store(fits, (n, 1, y, x), load(fits, (n, 1, y, x)) * share + (weight - slope) * 0.5)


@jit
def _inverse_lengths(cells: int, reach: float) -> Array:
    out = np.empty(cells, np.float32)
    for i in range(cells):
        out[i] = 1 / (min(i + 0.5, reach) + min(cells - i - 0.5, reach))
    return out


def _inverse_areas(moments: Array, down: float, across: float, is_masked: bool) -> tuple[Array, Array]:
    """For `share_at`."""
    _, _, rows, columns = moments.shape
    if not is_masked:
        return _inverse_lengths(columns, across)[None, None, None], _inverse_lengths(rows, down)
    return 1 / _window_sums(moments[:, :1].copy(), down, across).clip(1e-6), np.ones(rows, np.float32)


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
    moments = _moments_of(pixels, planes(source), mask, grid)
    small = table(eps, guide)
    fits = empty(moments, 2)
    models = []
    for radius in radii:
        reach = (radius + 0.5) * grid[0] / height, (radius + 0.5) * grid[1] / width
        areas = _inverse_areas(moments, *reach, mask is not None)
        run(_solve, fits.shape, _window_sums(moments, *reach, skipped=1), *areas, moments, small, fits)
        models.append(_window_sums(fits, *reach))
        run(_to_model, fits.shape, models[-1], *areas, 1 / len(radii))
    model = reduce(operator.iadd, models)
    result = tensor(_applied(pixels, model), guide)
    return result if mask is None else torch.where(mask, result, 0)
