"""The thumbnail, as exact area means, and its gradient."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from ..geometry import probe
from .pixels import channel, colors, with_pitch, write_colors
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    cdiv,
    count,
    dense,
    empty,
    kernel,
    launch,
    own_part,
    own_tile,
    program,
    read,
    shared,
    unmasked,
)

RUN = 4
_SPAN = 512
_PROGRAMS = 1024  # enough to fill a large card; more would only repeat the search for the box
_LINES = 8  # lines that `_content_along` tests per step, at each end
_FOUR_WARPS = WITHOUT_SPILLS | {"num_warps": 4}
_probe = shared(probe)


@triton.jit
def box_of(box: Value, n: Value) -> Value:
    box += 4 * n
    top, height = tl.load(box).to(tl.int32), tl.load(box + 1).to(tl.int32)
    return top, height, tl.load(box + 2).to(tl.int32), tl.load(box + 3).to(tl.int32)


@triton.jit
def long_box(box: Value, n: Value) -> Value:
    """In 64 bits, as its products with a number of cells need."""
    return tl.load(box + 4 * n), tl.load(box + 4 * n + 1), tl.load(box + 4 * n + 2), tl.load(box + 4 * n + 3)


@program()
def _fill_box(out: Value, height: Value, width: Value) -> None:
    k = tl.arange(0, 4)
    tl.store(out + tl.program_id(0).to(tl.int64) * 4 + k, k % 2 * tl.where(k < 2, height, width))


@kernel
def whole_box(image: Tensor) -> Tensor:
    out = image.new_empty((*image.shape[:-3], 4), dtype=torch.int64)
    launch(_fill_box, count(image), out, *image.shape[-2:])
    return out


@triton.jit
def _has_content(
    image: Value, line: Value, lines: Value, line_step: Value, length: Value, step: Value, black: Value,
    low: Value, high: Value, C: tl.constexpr, PITCH: tl.constexpr, PROBES: tl.constexpr,
) -> Value:  # fmt: skip
    """Whether each of a block of lines has a probe that is neither black nor white."""
    index = tl.arange(0, PROBES)[None, :].to(tl.int64)
    at = line[:, None] * line_step + _probe(index, length, PROBES) * step
    exists = tl.broadcast_to(((line >= 0) & (line < lines))[:, None], at.shape)
    content = tl.zeros(at.shape, tl.int32)
    for c in tl.static_range(C):
        value = (read(channel(image, 0, c, lines * length, at, C, PITCH), exists) - low) / (high - low)
        # A line with a NaN has no content.
        content += tl.where(value != value, -4 * PROBES, tl.minimum(tl.abs(value), tl.abs(1 - value)) > black)
    return (tl.sum(content, 1) > 0) & (line >= 0) & (line < lines)


@triton.jit
def _content_along(
    image: Value, lines: Value, line_step: Value, length: Value, step: Value, black: Value, low: Value,
    high: Value, C: tl.constexpr, PITCH: tl.constexpr, PROBES: tl.constexpr, LINES: tl.constexpr,
) -> Value:  # fmt: skip
    """The first line with content, and their number. It searches inward: one step without bars."""
    first = lines
    last = lines * 0 - 1
    start = lines * 0
    while (2 * start < lines) & ((first >= start) | (last < lines - start)):
        index = tl.arange(0, 2 * LINES)
        line = tl.where(index < LINES, start + index, lines - start - 2 * LINES + index)
        content = _has_content(
            image, line, lines, line_step, length, step, black, low, high, C, PITCH, PROBES
        )
        first = tl.minimum(first, tl.min(tl.where(content, line, lines)))
        last = tl.maximum(last, tl.max(tl.where(content, line, -1)))
        start += LINES
    return tl.where(last < 0, 0, first).to(tl.int64), tl.where(last < 0, lines, last + 1 - first).to(tl.int64)


@triton.jit
def _content_box(
    image: Value, height: Value, width: Value, black: Value, low: Value, high: Value, C: tl.constexpr,
    PITCH: tl.constexpr, PROBES: tl.constexpr, LINES: tl.constexpr,
) -> Value:  # fmt: skip
    top, tall = _content_along(image, height, width, width, 1, black, low, high, C, PITCH, PROBES, LINES)
    left, wide = _content_along(image, width, 1, height, width, black, low, high, C, PITCH, PROBES, LINES)
    return top, tall, left, wide


@triton.jit
def _store_box(out: Value, box: Value) -> None:
    for k in tl.static_range(4):
        tl.store(out + k, box[k])


@program()
def _find_box(
    image: Value, PITCH: tl.constexpr, out: Value, height: Value, width: Value, black: Value, low: Value,
    high: Value, C: tl.constexpr, PROBES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one image."""
    n = tl.program_id(0).to(tl.int64)
    image += n * C * height * width
    _store_box(out + 4 * n, _content_box(image, height, width, black, low, high, C, PITCH, PROBES, LINES))


def find_box(image: Tensor, probes: int, black: float, levels: tuple[float, float]) -> Tensor:
    """`levels` are the values of black and of white."""
    if probes != triton.next_power_of_2(probes):
        return NotImplemented
    channels, height, width = image.shape[-3:]
    out = image.new_empty((*image.shape[:-3], 4), dtype=torch.int64)
    given = *with_pitch(image), out, height, width, black, *levels
    launch(_find_box, count(image), *given, channels, probes, _LINES)
    return out


@kernel
def box_inside_bars(image: Tensor, mask: Tensor | None, probes: int, black: float) -> Tensor:
    return find_box(image, probes, black, (0.0, 1.0)) if mask is None else NotImplemented


@triton.jit
def overlap(offset: Value, cell: Value, length: Value, cells: Value) -> Value:
    """The fraction of a cell that the pixel at `offset` covers, along one axis."""
    inside = tl.minimum((offset + 1) * cells, (cell + 1) * length) - tl.maximum(offset * cells, cell * length)
    return tl.maximum(inside, 0).to(tl.float32) / tl.cast(length, tl.float32)


@triton.jit
def row_of_means(
    image: Value, mask: Value, box: Value, n: Value, c: Value, i: Value, height: Value, width: Value,
    C: tl.constexpr, PITCH: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> Value:  # fmt: skip
    """Row `i` of the cells of plane `c`. Each cell reads its pixels RUN at a time."""
    cell = tl.arange(0, CELLS)[:, None]
    top, tall, left, wide = box
    first = tl.maximum(top + i * tall // CELLS, 0)
    end = tl.minimum(top + tl.cdiv((i + 1) * tall, CELLS), height)
    total = tl.zeros((CELLS, RUN), tl.float32)
    for start in range(0, wide // CELLS + 2, RUN):
        offset = cell * wide // CELLS + start + tl.arange(0, RUN)[None, :]
        x = left + offset
        weight = overlap(offset, cell, wide, CELLS)
        for y in range(first, end):
            valid = unmasked(mask, (n * height + y) * width + x, (weight > 0) & (x >= 0) & (x < width))
            color = read(channel(image, n, c, height * width, y * width + x, C, PITCH), valid & (c < C))
            value = tl.where(c < C, color, valid.to(tl.float32))  # the last plane is the mask's
            total += value * weight * overlap(y - top, i, tall, CELLS)
    return tl.sum(total, 1)


@program()
def _pool(
    image: Value, PITCH: tl.constexpr, mask: Value, box: Value, out: Value, height: Value, width: Value,
    C: tl.constexpr, PLANES: tl.constexpr, CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one row of cells of one plane."""
    own = tl.program_id(0).to(tl.int64)
    n = own // CELLS // PLANES
    c = own // CELLS % PLANES
    means = row_of_means(
        image, mask, long_box(box, n), n, c, own % CELLS, height, width, C, PITCH, CELLS, RUN
    )
    tl.store(out + own * CELLS + tl.arange(0, CELLS), means)


@kernel
def cell_means(image: Tensor, mask: Tensor | None, box: Tensor, cells: int) -> Tensor:
    if cells != triton.next_power_of_2(cells):
        return NotImplemented
    channels, height, width = image.shape[-3:]
    planes = channels if mask is None else channels + 1
    out = empty(image, planes, cells, cells)
    given = *with_pitch(image), dense(mask), dense(box)
    run = RUN if image.dtype == torch.uint8 else 2 * RUN  # with RUN, large float images take twice as long
    launch(_pool, count(image) * planes * cells, *given, out, height, width, channels, planes, cells, run)
    return out


@program()
def _find_and_pool(
    image: Value, PITCH: tl.constexpr, out: Value, boxes: Value, height: Value, width: Value, black: Value,
    parts: Value, C: tl.constexpr, PROBES: tl.constexpr, LINES: tl.constexpr, CELLS: tl.constexpr,
    RUN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns every `parts`-th row of cells. Each finds the box itself, which saves a launch."""
    n, part = own_part(parts)
    box = _content_box(
        image + n * C * height * width, height, width, black, 0.0, 1.0, C, PITCH, PROBES, LINES
    )
    if part == 0:
        _store_box(boxes + 4 * n, box)
    for i in range(part, CELLS, parts):
        for c in range(C):
            means = row_of_means(image, None, box, n, c, i, height, width, C, PITCH, CELLS, RUN)
            tl.store(out + ((n * C + c) * CELLS + i) * CELLS + tl.arange(0, CELLS), means)


@kernel
def means_and_box(
    image: Tensor, mask: Tensor | None, probes: int, black: float, cells: int
) -> tuple[Tensor, Tensor]:
    if mask is not None or probes & (probes - 1) or cells & (cells - 1):
        return NotImplemented
    channels, height, width = image.shape[-3:]
    out = empty(image, channels, cells, cells), image.new_empty((*image.shape[:-3], 4), dtype=torch.int64)
    parts = min(cdiv(_PROGRAMS, count(image)), cells)
    sizes = height, width, black, parts, channels, probes, _LINES, cells, RUN
    launch(_find_and_pool, count(image) * parts, *with_pitch(image), *out, *sizes, **_FOUR_WARPS)
    return out


@program()
def _unpool(
    grad: Value, mask: Value, box: Value, out: Value, height: Value, width: Value, C: tl.constexpr,
    PLANES: tl.constexpr, CELLS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns SPAN pixels of a row. Each gets the gradients of the cells it overlaps, by area."""
    n, y, tile = own_tile(height, tl.cdiv(width, SPAN))
    x = tile * SPAN + tl.arange(0, SPAN)
    top, tall, left, wide = long_box(box, n)
    grad += n * PLANES * CELLS * CELLS
    at = y * width + x
    valid = unmasked(mask, n * height * width + at, (x >= left) & (x < width))
    first = tl.maximum(y - top, 0) * CELLS // tall
    end = tl.minimum(tl.cdiv(tl.maximum(y - top + 1, 0) * CELLS, tall), CELLS)
    leftmost = tl.minimum(tl.maximum(x - left, 0) * CELLS // wide, CELLS).to(tl.int32)
    r = tl.zeros((SPAN,), tl.float32)
    g = r
    b = r
    for step in range((CELLS // wide + 2).to(tl.int32)):
        j = leftmost + step
        across = overlap(x - left, j, wide, CELLS)
        for i in range(first.to(tl.int32), end.to(tl.int32)):
            weight = across * overlap(y - top, i, tall, CELLS)
            dr, dg, db = colors(grad, 0, CELLS * CELLS, i * CELLS + j, valid & (j < CELLS), C)
            r, g, b = r + dr * weight, g + dg * weight, b + db * weight
    write_colors(out, n, height * width, at, x < width, r, g, b, C)


@cell_means.gradient
def cell_means_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, cells: int
) -> Gradients:
    channels, height, width = image.shape[-3:]
    out = empty(image, channels, dtype=image.dtype)
    programs = count(image) * height * cdiv(width, _SPAN)
    given = dense(grad), dense(mask), dense(box)
    planes = grad.shape[-3]
    launch(_unpool, programs, *given, out, height, width, channels, planes, cells, _SPAN, **WITHOUT_SPILLS)
    return {"image": out}
