"""Box sums on the grid of cells, and from them the guided filter's model and its gradient.

A program owns SPAN − 2·halo cells of one row. It adds up the rows of their windows, and a scan then sums
along the row. A window has `whole` cells on each side of its centre, and a `part` of the next.

The moments are a cell's valid fraction, and its means of g, p, g² and g·p; see `cells`.
"""

from functools import reduce
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    cdiv,
    dense,
    each,
    empty,
    kernel,
    launch,
    option,
    own_tile,
    program,
    read,
)

Reach = tuple[float, float]  # of a window from its centre, down and across, in cells
_SPAN = 256
_WIDEST = 64  # for a longer reach, torch's running sums read less


def fits(reach: Reach, grid: tuple[int, ...]) -> bool:
    return max(map(min, reach, grid)) <= _WIDEST


def _launch(function: Any, cells: Tensor, reach: Reach, *args: Any) -> None:
    """On each image of `cells`."""
    rows, columns = cells.shape[-2:]
    down = min(reach[0] - 0.5, rows)
    across = min(reach[1] - 0.5, columns)
    window = int(down), float(down % 1), int(across), float(across % 1)
    tiles = rows * cdiv(columns, _SPAN - 2 * (int(across) + 1))
    options = WITHOUT_SPILLS if function is _solve else {"num_warps": 8}
    launch(function, cells.shape[:-3].numel() * tiles, *args, rows, columns, *window, _SPAN, **options)


@triton.jit
def _own_cells(rows: Value, columns: Value, whole_x: Value, SPAN: tl.constexpr) -> Value:
    """This program's image and row, the columns of its lanes, and which of those it owns."""
    halo = whole_x + 1
    n, i, tile = own_tile(rows, tl.cdiv(columns, SPAN - 2 * halo))
    lane = tl.arange(0, SPAN)
    j = tile * (SPAN - 2 * halo) - halo + lane
    return n, i, j, (lane >= halo) & (lane < SPAN - halo) & (j < columns)


@triton.jit
def _at(values: Value, lane: Value) -> Value:
    inside = (lane >= 0) & (lane < values.shape[0])
    return tl.where(inside, tl.gather(values, tl.where(inside, lane, 0), 0), 0.0)


@triton.jit
def _window_sum(plane: Value, i: Value, j: Value, rows: Value, columns: Value, window: Value) -> Value:
    whole_y, part_y, whole_x, part_x = window
    sums = tl.zeros(j.shape, tl.float32)
    for near in range(tl.maximum(i - whole_y - 1, 0), tl.minimum(i + whole_y + 2, rows)):
        weight = tl.where(tl.abs(near - i) > whole_y, part_y, 1.0)
        sums += read(plane + (near * columns + j), (j >= 0) & (j < columns)) * weight
    lane = tl.arange(0, j.shape[0])
    # Scanning differences keeps each term small. This gives the sums of the whole cells that end at a lane.
    ending = tl.cumsum(sums - _at(sums, lane - 2 * whole_x - 1), 0)
    return (
        _at(ending, lane + whole_x) + (_at(sums, lane - whole_x - 1) + _at(sums, lane + whole_x + 1)) * part_x
    )


@program()
def _sum(
    values: Value, out: Value, rows: Value, columns: Value, whole_y: Value, part_y: Value, whole_x: Value,
    part_x: Value, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """Each plane counts as an image."""
    n, i, j, own = _own_cells(rows, columns, whole_x, SPAN)
    sums = _window_sum(values + n * rows * columns, i, j, rows, columns, (whole_y, part_y, whole_x, part_x))
    tl.store(out + n * rows * columns + (i * columns + j), sums, own)


@kernel
def window_sums(values: Tensor, down: float | Tensor, across: float | Tensor) -> Tensor:
    if isinstance(down, Tensor) or isinstance(across, Tensor) or not fits((down, across), values.shape[-2:]):
        return NotImplemented
    out = empty(values, values.shape[-3])
    _launch(_sum, out.unsqueeze(-3), (down, across), dense(values), out)
    return out


@window_sums.gradient
def window_sums_gradient(grad: Tensor, needs: list[str], values: Tensor, *reach: float) -> Gradients:
    return {"values": window_sums.forward(grad, *reach)}


@program()
def _solve(
    moments: Value, grad: Value, out: Value, eps: Value, EPS: tl.constexpr, weight: Value, rows: Value,
    columns: Value, whole_y: Value, part_y: Value, whole_x: Value, part_x: Value, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """Each window's slope and offset times the valid fraction, and its area.

    Or given `grad`, the model's gradient over that area: the gradients of its four sums, and of eps.
    """
    n, i, j, own = _own_cells(rows, columns, whole_x, SPAN)
    window = whole_y, part_y, whole_x, part_x
    cells = rows * columns
    moments += n * 5 * cells
    at = i * columns + j
    area = tl.maximum(_window_sum(moments, i, j, rows, columns, window), 1e-6)
    g = _window_sum(moments + cells, i, j, rows, columns, window) / area
    p = _window_sum(moments + 2 * cells, i, j, rows, columns, window) / area
    variance = _window_sum(moments + 3 * cells, i, j, rows, columns, window) / area - g * g
    divisor = tl.abs(variance) + option(eps, EPS, n)
    slope = (_window_sum(moments + 4 * cells, i, j, rows, columns, window) / area - g * p) / divisor
    valid_fraction = read(moments + at, own)
    if grad is None:
        found = slope * valid_fraction, (p - slope * g) * valid_fraction, area
        for k in tl.static_range(3):
            tl.store(out + (n * 3 + k) * cells + at, found[k], own)
    else:
        grad += n * 2 * cells
        grad_offset = _window_sum(grad + cells, i, j, rows, columns, window) * valid_fraction * weight
        grad_slope = _window_sum(grad, i, j, rows, columns, window) * valid_fraction * weight
        grad_gp = (grad_slope - grad_offset * (g + 0.5)) / divisor
        grad_eps = -grad_gp * slope
        grad_gg = tl.where(variance < 0, -grad_eps, grad_eps)
        grad_g = -grad_offset * slope - grad_gp * p - 2 * grad_gg * g
        grads = grad_g, grad_offset - grad_gp * g, grad_gg, grad_gp
        for k in tl.static_range(4):
            tl.store(out + (n * 5 + k) * cells + at, grads[k] / area, own)
        tl.store(out + (n * 5 + 4) * cells + at, grad_eps, own)


@program()
def _average(
    lines: Value, earlier: Value, out: Value, weight: Value, rows: Value, columns: Value, whole_y: Value,
    part_y: Value, whole_x: Value, part_x: Value, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """`weight` times the mean of the windows' lines, for values that are not centred, plus `earlier`."""
    n, i, j, own = _own_cells(rows, columns, whole_x, SPAN)
    window = whole_y, part_y, whole_x, part_x
    cells = rows * columns
    lines += n * 3 * cells
    at = i * columns + j
    scale = weight / tl.load(lines + 2 * cells + at, own, 1.0)
    slope = _window_sum(lines, i, j, rows, columns, window) * scale
    offset = _window_sum(lines + cells, i, j, rows, columns, window) * scale + (weight - slope) * 0.5
    if earlier is not None:
        slope += read(earlier + n * 2 * cells + at, own)
        offset += read(earlier + (n * 2 + 1) * cells + at, own)
    tl.store(out + n * 2 * cells + at, slope, own)
    tl.store(out + (n * 2 + 1) * cells + at, offset, own)


def fit(moments: Tensor, reaches: list[Reach], eps: float | Tensor) -> tuple[Tensor, list[Tensor]]:
    """Each cell's slope and offset, averaged over the windows' sizes; and each size's areas."""
    weight = 1 / len(reaches)
    model: Any = None
    areas = []
    for reach in reaches:
        lines = empty(moments, 3)
        earlier = model
        model = empty(moments, 2)
        _launch(_solve, moments, reach, moments, None, lines, *each(eps, moments), weight)
        _launch(_average, moments, reach, lines, earlier, model, weight)
        areas.append(lines[..., 2:, :, :])
    return model, areas


def fit_gradient(
    grad: Tensor, moments: Tensor, reaches: list[Reach], eps: float | Tensor, areas: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """The gradients of the four means, which a fifth plane follows; and each cell's gradient of eps."""
    grad_moments = []
    grad_eps = []
    for reach, area in zip(reaches, areas, strict=True):
        grad_sums = empty(moments, 5)
        _launch(
            _solve, moments, reach, moments, grad / area, grad_sums, *each(eps, moments), 1 / len(reaches)
        )
        grad_moments.append(window_sums.forward(grad_sums, *reach))
        grad_eps.append(grad_sums[..., 4:, :, :])
    return reduce(torch.add, grad_moments), reduce(torch.add, grad_eps)
