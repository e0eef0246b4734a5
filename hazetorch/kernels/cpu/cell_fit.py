"""Box sums on the grid of cells, and the guided filter's model from them, one row of cells after another.

A window is a difference of running sums: along the row, and then down the columns, where a ring holds the
last rows. The outermost cells of a window count in part.

A strip owns blocks of rows. Each block starts its sums again, so the result does not depend on the strips.
"""

from collections import namedtuple
from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .guided import fit_window, share_at
from .runtime import Array, empty, inline, jit, kernel, planes, run, scratch, tensor
from .simd import LANES, fill, get, last, load, put, running, store

_MIN_BLOCK = 64  # rows of cells
_BLOCK_PER_REACH = 12  # each block reads twice the reach again on both sides

# A window has `ry` and `rx` whole cells on each side of its centre, and a part of the next. `line` is the
# running sum of one row after `rx + 2` zeros. `totals[y % len(totals)]` sums each plane's rows above `y`.
Sums = namedtuple("Sums", ["ry", "part_y", "rx", "part_x", "height", "width", "line", "totals"])


@inline
def _whole_and_part(reach: float, cells: int) -> tuple[int, np.float32]:
    beyond = min(reach - 0.5, cells)
    return int(beyond), np.float32(beyond - int(beyond))


@jit
def _new_sums(count: int, height: int, width: int, reach: tuple) -> Sums:
    ry, part_y = _whole_and_part(reach[0], height)
    rx, part_x = _whole_and_part(reach[1], width)
    slots = min(2 * ry + 4, height + 1)
    totals = scratch(slots * count, width).reshape(slots, count, -1)
    return Sums(ry, part_y, rx, part_x, height, width, scratch(1, width + 2 * rx + 4 + LANES)[0], totals)


@inline
def _add_row(sums: Sums, k: int, y: int, row: Array) -> None:
    """Row `y` of plane `k`. Rows must come in order."""
    _, _, rx, part_x, _, width, line, totals = sums
    before = fill(0)
    for x in range(0, width + rx + 1, LANES):
        own = running(load(row, (x,)), fill(-0.0))
        put(line, (x + rx + 2,), own + before)
        before += last(own)
    above = totals[y % len(totals), k]
    below = totals[(y + 1) % len(totals), k]
    for x in range(0, width, LANES):
        inner = get(line, (x + 2 * rx + 2,)) - get(line, (x + 1,))
        outer = get(line, (x + 2 * rx + 3,)) - get(line, (x,))
        put(below, (x,), get(above, (x,)) + (inner + (outer - inner) * part_x))


@inline
def _edges(sums: Sums, y: int) -> tuple[int, int, int, int]:
    """The slots around the windows of row `y`, from the top. Row `y + ry + 1` must have been added."""
    slots = len(sums.totals)
    top = y - sums.ry
    end = y + sums.ry + 1
    height = sums.height
    return (
        max(top - 1, 0) % slots,
        max(top, 0) % slots,
        min(end, height) % slots,
        min(end + 1, height) % slots,
    )


@inline
def _window(sums: Sums, edges: tuple, k: int, x: int) -> Any:
    inner = get(sums.totals, (edges[2], k, x)) - get(sums.totals, (edges[1], k, x))
    outer = get(sums.totals, (edges[3], k, x)) - get(sums.totals, (edges[0], k, x))
    return inner + (outer - inner) * sums.part_y


@inline
def _sum_plane(values: Array, sums: Sums, out: Array) -> None:
    lag = sums.ry + 1
    for y in range(sums.height + lag):
        if y < sums.height:
            _add_row(sums, 0, y, values[y])
        if y >= lag:
            edges = _edges(sums, y - lag)
            for x in range(0, sums.width, LANES):
                store(out, (y - lag, x), _window(sums, edges, 0, x))


@jit
def _sum_planes(values: Array, reach: tuple, out: Array, n: int, first: int, end: int) -> None:
    """A strip owns whole planes."""
    for k in range(first, end):
        _sum_plane(values[n, k], _new_sums(1, *values.shape[2:], reach), out[n, k])


def _window_sums(values: Array, reach: tuple[float, float]) -> Array:
    count, channels, height, width = values.shape
    out = empty(values, channels)
    run(_sum_planes, (count, channels, height * width), values, reach, out, cost=2)
    return out


@kernel
def window_sums(values: Tensor, down: float | Tensor, across: float | Tensor) -> Tensor:
    return tensor(_window_sums(planes(values), (float(down), float(across))), values)


@window_sums.gradient
def window_sums_gradient(grad: Tensor, needs: list[str], values: Tensor, *reach: float) -> Gradients:
    return {"values": window_sums.forward(grad, *reach)}


@inline
def _solve_row(sums: Sums, areas: tuple, eps: float, n: int, y: int, fits: Array) -> None:
    edges = _edges(sums, y)
    guides_itself = sums.totals.shape[1] == 2
    for x in range(0, sums.width, LANES):
        share = share_at(*areas, n, y, x)
        p = g = _window(sums, edges, 0, x) * share
        gp = gg = _window(sums, edges, 1, x) * share
        if not guides_itself:
            p = _window(sums, edges, 2, x) * share
            gp = _window(sums, edges, 3, x) * share
        slope, offset, _ = fit_window(g, p, gg, gp, eps)
        put(fits, (0, x), slope)
        put(fits, (1, x), offset)


@inline
def _store_row(sums: Sums, areas: tuple, weight: float, n: int, y: int, out: Array) -> None:
    """`weight` times the model, for values that are not centred."""
    edges = _edges(sums, y)
    for x in range(0, sums.width, LANES):
        share = share_at(*areas, n, y, x) * weight
        slope = _window(sums, edges, 0, x) * share
        store(out, (n, 0, y, x), slope)
        store(out, (n, 1, y, x), _window(sums, edges, 1, x) * share + (weight - slope) * 0.5)


@inline
def _fit_rows(
    moments: Array, valid_fraction: Array | None, areas: tuple, eps: float, weight: float, buffers: tuple,
    out: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    moment_sums, fit_sums, fits = buffers
    _, count, height, width = moments.shape
    lag = fit_sums.ry + 1
    for y in range(max(top - 2 * lag, 0), end + 2 * lag):
        for k in range(count if y < height else 0):
            _add_row(moment_sums, k, y, moments[n, k, y])
        solved = y - lag
        if max(top - lag, 0) <= solved < height:
            _solve_row(moment_sums, areas, eps, n, solved, fits)
            for k in range(2):
                if valid_fraction is not None:
                    for x in range(0, width, LANES):
                        put(fits, (k, x), get(fits, (k, x)) * load(valid_fraction, (n, 0, solved, x)))
                _add_row(fit_sums, k, solved, fits[k, :width])
        if solved - lag >= top:
            _store_row(fit_sums, areas, weight, n, solved - lag, out)


@jit
def _fit_blocks(
    moments: Array, valid_fraction: Array | None, areas: tuple, reach: tuple, eps: Array, weight: float,
    blocks: int, out: Array, n: int, first: int, end: int,
) -> None:  # fmt: skip
    _, count, height, width = moments.shape
    for block in range(first, end):
        buffers = (
            _new_sums(count, height, width, reach),
            _new_sums(2, height, width, reach),
            scratch(2, width),
        )
        rows = height * block // blocks, height * (block + 1) // blocks
        _fit_rows(moments, valid_fraction, areas, eps[n, 0], weight, buffers, out, n, *rows)


@jit
def _inverse_lengths(cells: int, reach: float) -> Array:
    out = np.empty(cells, np.float32)
    for i in range(cells):
        out[i] = 1 / (min(i + 0.5, reach) + min(cells - i - 0.5, reach))
    return out


def _inverse_areas(grid: tuple[int, ...], valid_fraction: Array | None, reach: tuple) -> tuple[Array, Array]:
    """For `share_at`."""
    if valid_fraction is None:
        return _inverse_lengths(grid[1], reach[1])[None, None, None], _inverse_lengths(grid[0], reach[0])
    return 1 / _window_sums(valid_fraction, reach).clip(1e-6), np.ones(grid[0], np.float32)


def fit_cells(
    moments: Array, valid_fraction: Array | None, size: tuple[int, ...], radii: tuple[int, ...], eps: Array
) -> Array:
    """The slope and the offset of each cell of an image of this size, averaged over the radii.

    The moments are the means of g and g², and unless the source is the guide, those of p and g·p.
    """
    count, _, rows, columns = moments.shape
    models = []
    for radius in radii:
        reach = (radius + 0.5) * rows / size[0], (radius + 0.5) * columns / size[1]
        areas = _inverse_areas((rows, columns), valid_fraction, reach)
        blocks = max(rows // max(int(reach[0] * _BLOCK_PER_REACH), _MIN_BLOCK), 1)
        models.append(empty(moments, 2))
        given = moments, valid_fraction, areas, reach, eps, np.float32(1 / len(radii)), blocks
        run(_fit_blocks, (count, blocks, rows * columns // blocks), *given, models[-1], cost=8)
    return sum(models[1:], models[0])
