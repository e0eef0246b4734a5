"""The thumbnail, as exact area means, and its gradient."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from ..geometry import probe
from .runtime import Value, count, dense, empty, kernel, launch, read, shared, unmasked, write

_RUN = 8
_SPAN = 512
_LINES = 64  # lines that `_find_box` tests per step
_probe = shared(probe)


@triton.jit
def box_of(box: Value, n: Value) -> Value:
    return tl.load(box + 4 * n), tl.load(box + 4 * n + 1), tl.load(box + 4 * n + 2), tl.load(box + 4 * n + 3)


@triton.jit
def _has_content(
    image: Value, line: Value, lines: Value, line_step: Value, length: Value, step: Value, black: Value,
    C: tl.constexpr, PROBES: tl.constexpr,
) -> Value:  # fmt: skip
    """Whether each of a block of lines has a probe that is neither black nor white."""
    index = tl.arange(0, PROBES)[None, :].to(tl.int64)
    at = line[:, None] * line_step + _probe(index, length, PROBES) * step
    exists = tl.broadcast_to((line < lines)[:, None], at.shape)
    content = tl.zeros(at.shape, tl.int32)
    for c in tl.static_range(C):
        value = read(image + c * tl.cast(lines, tl.int64) * length + at, exists)
        # A line with a NaN has no content.
        content += tl.where(value != value, -4 * PROBES, tl.minimum(tl.abs(value), tl.abs(1 - value)) > black)
    return tl.sum(content, 1) > 0


@triton.jit
def _find_box(
    image: Value, out: Value, height: Value, width: Value, black: Value, C: tl.constexpr,
    PROBES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns the rows, or the columns, of one image, and finds the first and last with content."""
    program = tl.program_id(0).to(tl.int64)
    image += program // 2 * C * height * width
    rows = program % 2 == 0
    lines = tl.where(rows, height, width).to(tl.int64)
    length = tl.where(rows, width, height)
    line_step = tl.where(rows, width, 1)
    step = tl.where(rows, 1, width)
    first = lines
    last = lines * 0 - 1
    for start in range(0, lines, LINES):
        line = start + tl.arange(0, LINES).to(tl.int64)
        content = _has_content(image, line, lines, line_step, length, step, black, C, PROBES)
        first = tl.minimum(first, tl.min(tl.where(content, line, lines)))
        last = tl.maximum(last, tl.max(tl.where(content, line, -1)))
    tl.store(out + 2 * program, tl.where(last < 0, 0, first))
    tl.store(out + 2 * program + 1, tl.where(last < 0, lines, last + 1 - first))


@kernel
def box_inside_bars(image: Tensor, mask: Tensor | None, probes: int, black: float) -> Tensor:
    if mask is not None or probes != triton.next_power_of_2(probes):
        return NotImplemented
    channels, height, width = image.shape[-3:]
    out = image.new_empty((*image.shape[:-3], 4), dtype=torch.int64)
    launch(_find_box, 2 * count(image), dense(image), out, height, width, black, channels, probes, _LINES)
    return out


@triton.jit
def overlap(offset: Value, cell: Value, length: Value, cells: Value) -> Value:
    """The fraction of a cell that the pixel at `offset` covers, along one axis."""
    inside = tl.minimum((offset + 1) * cells, (cell + 1) * length) - tl.maximum(offset * cells, cell * length)
    return tl.maximum(inside, 0).to(tl.float32) / tl.cast(length, tl.float32)


@triton.jit
def _pool(
    image: Value, mask: Value, box: Value, out: Value, height: Value, width: Value, C: tl.constexpr,
    PLANES: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one row of cells of one plane. Each cell reads its pixels RUN at a time."""
    program = tl.program_id(0).to(tl.int64)
    cell = tl.arange(0, CELLS)[:, None]
    n = program // CELLS // PLANES
    c = program // CELLS % PLANES
    i = program % CELLS
    top, tall, left, wide = box_of(box, n)
    first = tl.maximum(top + i * tall // CELLS, 0)
    end = tl.minimum(top + tl.cdiv((i + 1) * tall, CELLS), height)
    total = tl.zeros((CELLS, RUN), tl.float32)
    for start in range(0, wide // CELLS + 2, RUN):
        offset = cell * wide // CELLS + start + tl.arange(0, RUN)[None, :]
        x = left + offset
        weight = overlap(offset, cell, wide, CELLS)
        for y in range(first, end):
            valid = unmasked(mask, (n * height + y) * width + x, (weight > 0) & (x >= 0) & (x < width))
            color = read(image + ((n * C + c) * height + y) * width + x, valid & (c < C))
            value = tl.where(c < C, color, valid.to(tl.float32))  # the last plane is the mask's
            total += value * weight * overlap(y - top, i, tall, CELLS)
    tl.store(out + program * CELLS + tl.arange(0, CELLS), tl.sum(total, 1))


@kernel
def cell_means(image: Tensor, mask: Tensor | None, box: Tensor, cells: int) -> Tensor:
    if cells != triton.next_power_of_2(cells):
        return NotImplemented
    channels, height, width = image.shape[-3:]
    planes = channels if mask is None else channels + 1
    out = empty(image, planes, cells, cells)
    given = dense(image), dense(mask), dense(box)
    launch(_pool, count(image) * planes * cells, *given, out, height, width, channels, planes, cells, _RUN)
    return out


@triton.jit
def _unpool(
    grad: Value, mask: Value, box: Value, out: Value, height: Value, width: Value, C: tl.constexpr,
    PLANES: tl.constexpr, CELLS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns SPAN pixels of a row. Each gets the gradients of the cells it overlaps, by area."""
    program = tl.program_id(0).to(tl.int64)
    tiles = tl.cdiv(width, SPAN)
    n = program // tiles // height
    y = program // tiles % height
    x = program % tiles * SPAN + tl.arange(0, SPAN)[None, :]
    top, tall, left, wide = box_of(box, n)
    c = tl.arange(0, 4)[:, None]
    total = tl.zeros((4, SPAN), tl.float32)
    valid = unmasked(mask, (n * height + y) * width + x, (x >= left) & (x < width))
    first = tl.maximum(y - top, 0) * CELLS // tall
    end = tl.minimum(tl.cdiv(tl.maximum(y - top + 1, 0) * CELLS, tall), CELLS)
    for i in range(first, end):
        for step in range(CELLS // wide + 2):
            j = tl.maximum(x - left, 0) * CELLS // wide + step
            grad_value = read(
                grad + ((n * PLANES + c) * CELLS + i) * CELLS + j, valid & (j < CELLS) & (c < C)
            )
            total += grad_value * overlap(x - left, j, wide, CELLS) * overlap(y - top, i, tall, CELLS)
    write(out + ((n * C + c) * height + y) * width + x, total, (x < width) & (c < C))


@cell_means.gradient
def cell_means_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, cells: int
) -> Gradients:
    channels, height, width = image.shape[-3:]
    out = empty(image, channels, dtype=image.dtype)
    programs = count(image) * height * triton.cdiv(width, _SPAN)
    given = dense(grad), dense(mask), dense(box)
    planes = grad.shape[-3]
    launch(_unpool, programs, *given, out, height, width, channels, planes, cells, _SPAN, num_warps=8)
    return {"image": out}
