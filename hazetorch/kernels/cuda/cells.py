"""The guided filter on cells: its two full-size passes, their gradients, and box sums on the grid.

A program that writes cells owns CELLS of one row, and each cell reads its pixels RUN at a time. A program
that writes pixels owns BLOCK of one image, taken as one long row.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .grid import overlap
from .pixels import BLUE, GREEN, RED, colors, grey_of, write_colors
from .restoration import locate, map_at
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    count,
    dense,
    empty,
    flat_block,
    kernel,
    launch,
    read,
    unmasked,
    write,
)

_CELLS = 32
_RUN = 8
_WIDEST = 64  # cells that a window may reach; for more, torch's running sums read less


@triton.jit
def _own_cells(rows: Value, columns: Value, CELLS: tl.constexpr) -> Value:
    """This program's image, its row of cells, and its columns as `(CELLS, 1)`."""
    program = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(columns, CELLS)
    return (
        program // tiles // rows,
        program // tiles % rows,
        program % tiles * CELLS + tl.arange(0, CELLS)[:, None],
    )


def _launch_on_cells(function: object, out: Tensor, image: Tensor, *args: object) -> None:
    channels, height, width = image.shape[-3:]
    rows, columns = out.shape[-2:]
    programs = count(image) * rows * triton.cdiv(columns, _CELLS)
    launch(function, programs, *args, out, height, width, rows, columns, channels, _CELLS, _RUN)


def _launch_on_pixels(function: object, cells: Tensor, image: Tensor, *args: object) -> None:
    channels, height, width = image.shape[-3:]
    launch(function, all_blocks(image), *args, height, width, *cells.shape[-2:], channels, BLOCK, num_warps=8)


@triton.jit
def _luma(image: Value, n: Value, pixels: Value, at: Value, valid: Value, C: tl.constexpr) -> Value:
    r, g, b = colors(image, n, pixels, at, valid, C)
    return grey_of(r, g, b)


@triton.jit
def _write_through_luma(
    out: Value, n: Value, pixels: Value, at: Value, valid: Value, grad: Value, C: tl.constexpr
) -> None:
    if C == 1:
        write(out + n * pixels + at, grad, valid)
    else:
        write_colors(out, n, pixels, at, valid, grad * RED, grad * GREEN, grad * BLUE, C)


@triton.jit
def _moments(
    guide: Value, source: Value, mask: Value, out: Value, height: Value, width: Value, rows: Value,
    columns: Value, C: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    n, i, j = _own_cells(rows, columns, CELLS)
    pixels = tl.cast(height, tl.int64) * width
    zero = tl.zeros((CELLS, RUN), tl.float32)
    area, sum_g, sum_p, sum_gg, sum_gp = zero, zero, zero, zero, zero
    for start in range(0, width // columns + 2, RUN):
        x = j * width // columns + start + tl.arange(0, RUN)[None, :]
        across = overlap(x, j, width, columns)
        for y in range(i * height // rows, tl.cdiv((i + 1) * height, rows)):
            at = tl.cast(y, tl.int64) * width + x
            valid = unmasked(mask, n * pixels + at, (across > 0) & (x < width))
            weight = tl.where(valid, across * overlap(y, i, height, rows), 0.0)
            g = _luma(guide, n, pixels, at, valid, C) - 0.5
            p = read(source + n * pixels + at, valid) - 0.5
            area += weight
            sum_g += weight * g
            sum_p += weight * p
            sum_gg += weight * g * g
            sum_gp += weight * g * p
    sums = area, sum_g, sum_p, sum_gg, sum_gp
    for k in tl.static_range(5):
        tl.store(out + ((n * 5 + k) * rows + i) * columns + j, tl.sum(sums[k], 1)[:, None], j < columns)


@kernel
def cell_moments(guide: Tensor, source: Tensor, mask: Tensor | None, grid: tuple[int, int]) -> Tensor:
    out = empty(guide, 5, *grid)
    _launch_on_cells(_moments, out, guide, dense(guide), dense(source), dense(mask))
    return out


@triton.jit
def _backward_moments(
    grad: Value, guide: Value, source: Value, mask: Value, grad_guide: Value, grad_source: Value,
    height: Value, width: Value, rows: Value, columns: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Each pixel gets the gradients of the at most 2×2 cells that it overlaps, by area."""
    pixels = tl.cast(height, tl.int64) * width
    n, at, exists = flat_block(pixels, BLOCK)
    valid = unmasked(mask, n * pixels + at, exists)
    g = _luma(guide, n, pixels, at, valid, C) - 0.5
    p = read(source + n * pixels + at, valid) - 0.5
    y = at // width
    x = at % width
    grad_g = tl.zeros((BLOCK,), tl.float32)
    grad_p = tl.zeros((BLOCK,), tl.float32)
    for corner in range(4):
        i = y * rows // height + corner // 2
        j = x * columns // width + corner % 2
        weight = overlap(y, i, height, rows) * overlap(x, j, width, columns)
        cell = grad + ((n * 5 + 1) * rows + i) * columns + j
        step = rows * columns
        used = valid & (weight > 0)
        grad_gp = read(cell + 3 * step, used)
        grad_g += weight * (read(cell, used) + 2 * g * read(cell + 2 * step, used) + p * grad_gp)
        grad_p += weight * (read(cell + step, used) + g * grad_gp)
    _write_through_luma(grad_guide, n, pixels, at, exists, grad_g, C)
    write(grad_source + n * pixels + at, grad_p, exists)


@cell_moments.gradient
def cell_moments_gradient(
    grad: Tensor, needs: list[str], guide: Tensor, source: Tensor, mask: Tensor | None, grid: tuple[int, int]
) -> Gradients:
    grads = {"guide": empty(guide, guide.shape[-3]), "source": empty(source, 1)}
    given = dense(grad), dense(guide), dense(source), dense(mask)
    _launch_on_pixels(_backward_moments, grad, guide, *given, *grads.values())
    return grads


@triton.jit
def _sum_along(
    values: Value, out: Value, total: Value, length: Value, step: Value, whole: Value, part: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Along an axis of `length` cells that lie `step` apart. A program owns BLOCK cells of any planes."""
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    position = at // step % length
    sums = tl.zeros((BLOCK,), tl.float32)
    for tap in range(-whole - 1, whole + 2):
        inside = (at < total) & (position + tap >= 0) & (position + tap < length)
        sums += read(values + at + tap * step, inside) * tl.where(tl.abs(tap) > whole, part, 1.0)
    tl.store(out + at, sums, at < total)


@kernel
def window_sums(values: Tensor, down: float | Tensor, across: float | Tensor) -> Tensor:
    if isinstance(down, Tensor) or isinstance(across, Tensor):
        return NotImplemented
    rows, columns = values.shape[-2:]
    axes = (min(down - 0.5, rows), rows, columns), (min(across - 0.5, columns), columns, 1)
    if max(reach for reach, _, _ in axes) > _WIDEST:
        return NotImplemented
    total = values.numel()
    for reach, length, step in axes:
        out = empty(values, values.shape[-3])
        window = int(reach), float(reach % 1)
        launch(_sum_along, triton.cdiv(total, BLOCK), dense(values), out, total, length, step, *window, BLOCK)
        values = out
    return values


@window_sums.gradient
def window_sums_gradient(grad: Tensor, needs: list[str], values: Tensor, *reach: float) -> Gradients:
    return {"values": window_sums.forward(grad, *reach)}


@triton.jit
def _apply(
    guide: Value, model: Value, grad: Value, out: Value, height: Value, width: Value, rows: Value,
    columns: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The result, or given `grad` the gradient of the guide."""
    pixels = tl.cast(height, tl.int64) * width
    n, at, valid = flat_block(pixels, BLOCK)
    i, down = locate(at // width, rows, tl.cast(height, tl.int64))
    j, across = locate(at % width, columns, tl.cast(width, tl.int64))
    corner = model + (n * 2 * rows + i) * columns + j
    below = tl.where(i + 1 < rows, columns, 0)
    location = corner, rows * columns, below, tl.where(j + 1 < columns, 1, 0), down, across
    slope = map_at(location, 0)
    if grad is None:
        write(
            out + n * pixels + at, slope * _luma(guide, n, pixels, at, valid, C) + map_at(location, 1), valid
        )
    else:
        _write_through_luma(out, n, pixels, at, valid, slope * read(grad + n * pixels + at, valid), C)


@kernel
def apply_to_luma(guide: Tensor, model: Tensor) -> Tensor:
    out = empty(guide, 1)
    _launch_on_pixels(_apply, model, guide, dense(guide), dense(model), None, out)
    return out


@triton.jit
def _tent(pixel: Value, cell: Value, length: Value, cells: Value) -> Value:
    """The weight of a cell in a pixel's interpolation."""
    before, weight = locate(pixel, cells, tl.cast(length, tl.int64))
    return tl.where(before == cell, 1 - weight, tl.where(before + 1 == cell, weight, 0.0))


@triton.jit
def _backward_model(
    grad: Value, guide: Value, out: Value, height: Value, width: Value, rows: Value, columns: Value,
    C: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    """Each cell sums over the pixels between the centres of its neighbours."""
    n, i, j = _own_cells(rows, columns, CELLS)
    pixels = tl.cast(height, tl.int64) * width
    slopes = tl.zeros((CELLS, RUN), tl.float32)
    offsets = tl.zeros((CELLS, RUN), tl.float32)
    top = tl.maximum(2 * i - 1, 0) * height // (2 * rows)
    end = tl.minimum(tl.cdiv((2 * i + 3) * height, 2 * rows), height)
    for start in range(0, 2 * width // columns + 2, RUN):
        x = tl.maximum(2 * j - 1, 0) * width // (2 * columns) + start + tl.arange(0, RUN)[None, :]
        across = _tent(x, j, width, columns)
        for y in range(top, end):
            row = tl.cast(y, tl.int64)
            at = row * width + x
            weighted = read(grad + n * pixels + at, x < width) * across * _tent(row, i, height, rows)
            slopes += weighted * _luma(guide, n, pixels, at, x < width, C)
            offsets += weighted
    cell = out + (n * 2 * rows + i) * columns + j
    tl.store(cell, tl.sum(slopes, 1)[:, None], j < columns)
    tl.store(cell + rows * columns, tl.sum(offsets, 1)[:, None], j < columns)


@apply_to_luma.gradient
def apply_to_luma_gradient(grad: Tensor, needs: list[str], guide: Tensor, model: Tensor) -> Gradients:
    grads = {"model": empty(model, 2)}
    _launch_on_cells(_backward_model, grads["model"], guide, dense(grad), dense(guide))
    if "guide" in needs:
        grads["guide"] = empty(guide, guide.shape[-3])
        _launch_on_pixels(_apply, model, guide, dense(guide), dense(model), dense(grad), grads["guide"])
    return grads
