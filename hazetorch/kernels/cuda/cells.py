"""The guided filter on cells, and its gradient: the passes between pixels and cells. `cell_fit` has the rest.

g is the luma of the guide and p the source, each less 0.5. A program that writes cells owns CELLS of one row,
and each cell reads its pixels RUN at a time. A program that writes pixels owns a tile of ROWS × SPAN.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients, WithSaved
from .cell_fit import Reach, fit, fit_gradient, fits
from .grid import overlap
from .maps import locate, map_at, place_of
from .pixels import BLUE, GREEN, RED, luma, with_pitch, write_colors
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    cdiv,
    count,
    dense,
    empty,
    kernel,
    launch,
    own_tile,
    program,
    read,
    unmasked,
    write,
)

_CELLS = 32
_RUN = 8
_ROWS = 8
_SPAN = 128


def _launch_on_cells(function: Any, image: Tensor, cells: Tensor, *args: Any) -> None:
    channels, height, width = image.shape[-3:]
    rows, columns = cells.shape[-2:]
    programs = count(image) * rows * cdiv(columns, _CELLS)
    options = WITHOUT_SPILLS | {"num_warps": 4}
    launch(function, programs, *args, height, width, rows, columns, channels, _CELLS, _RUN, **options)


def _launch_on_pixels(function: Any, image: Tensor, cells: Tensor, *args: Any) -> None:
    channels, height, width = image.shape[-3:]
    programs = count(image) * cdiv(height, _ROWS) * cdiv(width, _SPAN)
    launch(function, programs, *args, height, width, *cells.shape[-2:], channels, _ROWS, _SPAN, num_warps=8)


@triton.jit
def _own_cells(rows: Value, columns: Value, CELLS: tl.constexpr) -> Value:
    """This program's image, its row of cells, and its columns as `(CELLS, 1)`."""
    n, i, tile = own_tile(rows, tl.cdiv(columns, CELLS))
    return n, i, tile * CELLS + tl.arange(0, CELLS)[:, None]


@triton.jit
def _own_pixels(height: Value, width: Value, ROWS: tl.constexpr, SPAN: tl.constexpr) -> Value:
    """This program's image, its rows as `(ROWS, 1)`, its columns as `(1, SPAN)`, and which pixels exist."""
    n, i, j = own_tile(tl.cdiv(height, ROWS), tl.cdiv(width, SPAN))
    y = i * ROWS + tl.arange(0, ROWS)[:, None]
    x = j * SPAN + tl.arange(0, SPAN)[None, :]
    return n, y, x, (y < height) & (x < width)


@program()
def _moments(
    guide: Value, PITCH: tl.constexpr, source: Value, mask: Value, out: Value, height: Value, width: Value,
    rows: Value, columns: Value, C: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    n, i, j = _own_cells(rows, columns, CELLS)
    pixels = height * width
    zero = tl.zeros((CELLS, RUN), tl.float32)
    area, sum_g, sum_p, sum_gg, sum_gp = zero, zero, zero, zero, zero
    for start in range(0, width // columns + 2, RUN):
        x = j * width // columns + start + tl.arange(0, RUN)[None, :]
        across = overlap(x, j, width, columns)
        for y in range(i * height // rows, tl.cdiv((i + 1) * height, rows)):
            at = y * width + x
            valid = unmasked(mask, n * pixels + at, (across > 0) & (x < width))
            weight = tl.where(valid, across * overlap(y, i, height, rows), 0.0)
            g = luma(guide, n, pixels, at, valid, C, PITCH) - 0.5
            p = read(source + n * pixels + at, valid) - 0.5
            area += weight
            sum_g += weight * g
            sum_p += weight * p
            sum_gg += weight * g * g
            sum_gp += weight * g * p
    sums = area, sum_g, sum_p, sum_gg, sum_gp
    for k in tl.static_range(5):
        tl.store(out + ((n * 5 + k) * rows + i) * columns + j, tl.sum(sums[k], 1)[:, None], j < columns)


@program()
def _apply(
    guide: Value, PITCH: tl.constexpr, mask: Value, model: Value, out: Value, height: Value, width: Value,
    rows: Value, columns: Value, C: tl.constexpr, ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    n, y, x, exists = _own_pixels(height, width, ROWS, SPAN)
    pixels = height * width
    at = y * width + x
    valid = unmasked(mask, n * pixels + at, exists)
    place = place_of(y, x, (0, height, 0, width), rows, columns)
    slopes = model + n * 2 * rows * columns
    value = map_at(slopes, place) * luma(guide, n, pixels, at, valid, C, PITCH)
    value += map_at(slopes + rows * columns, place)
    write(out + n * pixels + at, tl.where(valid, value, 0.0), exists)


def _reaches(guide: Tensor, grid: tuple[int, ...], radii: tuple[int, ...]) -> list[Reach]:
    height, width = guide.shape[-2:]
    return [((radius + 0.5) * grid[0] / height, (radius + 0.5) * grid[1] / width) for radius in radii]


@kernel
def luma_filter_on_cells(
    guide: Tensor, source: Tensor, radii: tuple[int, ...], cell: int, eps: float | Tensor, mask: Tensor | None
) -> WithSaved:
    grid = tuple(cdiv(length, cell) for length in guide.shape[-2:])
    reaches = _reaches(guide, grid, radii)
    # The edges of cells are products of a length and a number of cells, in 32 bits.
    overflows = 2 * (max(guide.shape[-2:]) + _SPAN) * (max(grid) + _CELLS) >= 2**31
    if overflows or not all(fits(reach, grid) for reach in reaches):
        return NotImplemented
    pixels = with_pitch(guide)
    mask = dense(mask)
    moments = empty(guide, 5, *grid)
    out = empty(guide, 1)
    _launch_on_cells(_moments, guide, moments, *pixels, dense(source), mask, moments)
    model, areas = fit(moments, reaches, eps)
    _launch_on_pixels(_apply, guide, model, *pixels, mask, model, out)
    return WithSaved(out, (moments, model, *areas))


@triton.jit
def _tent(pixel: Value, cell: Value, length: Value, cells: Value) -> Value:
    """The weight of a cell in a pixel's interpolation."""
    before, weight = locate(pixel, cells, length)
    return tl.where(before == cell, 1 - weight, tl.where(before + 1 == cell, weight, 0.0))


@program()
def _backward_model(
    grad: Value, guide: Value, PITCH: tl.constexpr, mask: Value, out: Value, height: Value, width: Value,
    rows: Value, columns: Value, C: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    """Each cell sums over the pixels between the centres of its neighbours."""
    n, i, j = _own_cells(rows, columns, CELLS)
    pixels = height * width
    slopes = tl.zeros((CELLS, RUN), tl.float32)
    offsets = tl.zeros((CELLS, RUN), tl.float32)
    top = tl.maximum(2 * i - 1, 0) * height // (2 * rows)
    end = tl.minimum(tl.cdiv((2 * i + 3) * height, 2 * rows), height)
    for start in range(0, 2 * width // columns + 2, RUN):
        x = tl.maximum(2 * j - 1, 0) * width // (2 * columns) + start + tl.arange(0, RUN)[None, :]
        across = _tent(x, j, width, columns)
        for y in range(top, end):
            at = y * width + x
            valid = unmasked(mask, n * pixels + at, x < width)
            weighted = read(grad + n * pixels + at, valid) * across * _tent(y, i, height, rows)
            slopes += weighted * luma(guide, n, pixels, at, valid, C, PITCH)
            offsets += weighted
    cell = out + (n * 2 * rows + i) * columns + j
    tl.store(cell, tl.sum(slopes, 1)[:, None], j < columns)
    tl.store(cell + rows * columns, tl.sum(offsets, 1)[:, None], j < columns)


@program()
def _backward_pixels(
    grad: Value, grad_moments: Value, guide: Value, PITCH: tl.constexpr, source: Value, mask: Value,
    model: Value, grad_guide: Value, grad_source: Value, height: Value, width: Value, rows: Value,
    columns: Value, C: tl.constexpr, ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """Each pixel gets the gradients of the at most 2×2 cells that it overlaps, by area."""
    n, y, x, exists = _own_pixels(height, width, ROWS, SPAN)
    pixels = height * width
    at = y * width + x
    valid = unmasked(mask, n * pixels + at, exists)
    g = luma(guide, n, pixels, at, valid, C, PITCH) - 0.5
    p = read(source + n * pixels + at, valid) - 0.5
    slope = map_at(model + n * 2 * rows * columns, place_of(y, x, (0, height, 0, width), rows, columns))
    grad_g = tl.where(valid, slope * read(grad + n * pixels + at, valid), 0.0)
    grad_p = tl.zeros((ROWS, SPAN), tl.float32)
    cells = rows * columns
    for corner in tl.static_range(4):
        i = y * rows // height + corner // 2
        j = x * columns // width + corner % 2
        weight = overlap(y, i, height, rows) * overlap(x, j, width, columns)
        cell = grad_moments + n * 5 * cells + (i * columns + j)
        used = valid & (weight > 0)
        grad_gp = read(cell + 3 * cells, used)
        grad_g += weight * (read(cell, used) + 2 * g * read(cell + 2 * cells, used) + p * grad_gp)
        grad_p += weight * (read(cell + cells, used) + g * grad_gp)
    write(grad_source + n * pixels + at, grad_p, exists)
    if grad_guide is not None:
        red = grad_g if C == 1 else grad_g * RED
        write_colors(grad_guide, n, pixels, at, exists, red, grad_g * GREEN, grad_g * BLUE, C)


@luma_filter_on_cells.gradient
def luma_filter_on_cells_gradient(
    grad: Tensor, needs: list[str], guide: Tensor, source: Tensor, radii: tuple[int, ...], cell: int,
    eps: float | Tensor, mask: Tensor | None, moments: Tensor, model: Tensor, *areas: Tensor,
) -> Gradients:  # fmt: skip
    grad = dense(grad)
    pixels = with_pitch(guide)
    mask = dense(mask)
    grad_model = empty(model, 2)
    _launch_on_cells(_backward_model, guide, model, grad, *pixels, mask, grad_model)
    reaches = _reaches(guide, model.shape[-2:], radii)
    grad_moments, grad_eps = fit_gradient(grad_model, moments, reaches, eps, areas)
    grad_guide: Any = empty(guide, guide.shape[-3]) if "guide" in needs else None
    grad_source = empty(source, 1)
    given = grad, grad_moments, *pixels, dense(source), mask, model
    _launch_on_pixels(_backward_pixels, guide, model, *given, grad_guide, grad_source)
    return {"guide": grad_guide, "source": grad_source, "eps": grad_eps}
