"""`offset + slope · min(gain · image)`, over the channels and a window, in one pass.

A strip owns rows of the result. Down the columns it uses van Herk's algorithm: the rows form blocks of the
window's height, and a window is the tail of one block and the head of the next. Along a row, each pass widens
the window up to fourfold.

Bytes are compared as bytes, because a vector holds four times as many of them. The gain is then applied last.
"""

from collections import namedtuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .runtime import Array, empty, inline, jit, kernel, planes, run, table, tensor, unit
from .simd import LANES, fill, load, total

_UNROLLED = 128  # the length of a row is a multiple of this, so that no loop ends in scalar code

# A row has `lanes` runs of pixels between margins of `far`, the largest value. Bytes with unequal gains need
# a lane for each channel. For a negative gain they are inverted, by an exclusive or with `flip`.
Plan = namedtuple("Plan", ["radius", "lanes", "far", "flip"])
Buffers = namedtuple("Buffers", ["tails", "head", "turns"])


@inline
def _least(a: Any, b: Any) -> Any:
    return a if a < b else b  # unlike min(), this compiles to one vector instruction


@inline
def lower(out: Array, other: Array) -> None:
    for x in range(len(out)):
        out[x] = _least(out[x], other[x])


@inline
def keep_valid(row: Array, mask_bytes: Array, other: Any) -> None:
    for x in range(len(mask_bytes)):
        row[x] = row[x] if mask_bytes[x] else other


@inline
def load_least(image: Array, y: int, gain: Array, out: Array) -> bool:
    """Row `y` as floats: the minimum over the channels. Returns whether that has dropped a NaN."""
    channels, _, width = image.shape
    a, b, c = image[0, y], image[channels // 2, y], image[channels - 1, y]
    u, v, w = gain[0], gain[channels // 2], gain[channels - 1]
    for x in range(width):
        out[x] = _least(_least(np.float32(a[x]) * u, np.float32(b[x]) * v), np.float32(c[x]) * w)
    has_nan = fill(0)
    for x in range(0, width, LANES):
        has_nan += (load(a, (x,)) * u + load(b, (x,)) * v + load(c, (x,)) * w) * 0
    return total(has_nan) != 0


@inline
def _load_bytes(image: Array, y: int, plan: Plan, pitch: int, out: Array) -> None:
    channels, _, width = image.shape
    if plan.lanes == 1:
        a, b, c = image[0, y], image[channels // 2, y], image[channels - 1, y]
        flip = plan.flip
        for x in range(width):
            out[x] = _least(_least(np.uint8(a[x]) ^ flip, np.uint8(b[x]) ^ flip), np.uint8(c[x]) ^ flip)
        return
    for lane in range(plan.lanes):
        source = image[lane, y]
        target = out[lane * pitch :]
        for x in range(width):
            target[x] = source[x]


@inline
def _store(row: Array, gain: Array, plan: Plan, pitch: int, line: Array, out: Array) -> None:
    """Apply the gain of bytes, and then the offset and the slope. Into bytes, the row is only copied."""
    offset, slope = line[0], line[1]
    if out.itemsize == 1:
        for x in range(len(out)):
            out[x] = row[x]
    elif row.itemsize > 1:
        for x in range(len(out)):
            out[x] = offset + slope * row[x]
    elif plan.lanes == 1:
        for x in range(len(out)):
            out[x] = offset + slope * (np.float32(np.uint8(np.uint8(row[x]) ^ plan.flip)) * gain[0])
    else:
        b, c = row[pitch:], row[2 * pitch :]
        u, v, w = gain[0], gain[1], gain[2]
        for x in range(len(out)):
            least = _least(_least(np.float32(row[x]) * u, np.float32(b[x]) * v), np.float32(c[x]) * w)
            out[x] = offset + slope * least


@inline
def _along_row(turns: Array, length: int, columns: int) -> int:
    """The minima of the first row of `turns`. Returns the row that holds them."""
    span = 1
    turn = 0
    while span < columns:
        wider = min(4 * span, columns)
        first = turns[turn]
        second = first[min(span, wider - span) :]
        third = first[min(2 * span, wider - span) :]
        fourth = first[wider - span :]
        turn = 1 - turn
        target = turns[turn]
        for x in range(length):
            target[x] = _least(_least(first[x], second[x]), _least(third[x], fourth[x]))
        span = wider
    return turn


@inline
def _down_columns(buffers: Buffers, slot: int) -> None:
    """Take in the row at `slot`, and put the minima of the window that ends there into `turns`."""
    tails, head, turns = buffers
    row, tail, out = tails[slot], tails[slot + 1], turns[0]
    for x in range(len(head)):
        least = _least(head[x], row[x])
        head[x] = least
        out[x] = _least(least, tail[x])
    for i in range(slot - 1 if slot == len(tails) - 2 else 0, 0, -1):
        lower(tails[i], tails[i + 1])


@inline
def _rows(
    image: Array, gain: Array, line: Array, plan: Plan, mask_bytes: Array | None, buffers: Buffers,
    out: Array, n: int, top: int, end: int,
) -> bool:  # fmt: skip
    _, _, height, width = image.shape
    ry = min(plan.radius, height - 1)
    rx = min(plan.radius, width - 1)
    pitch = width + rx
    has_nan = False
    for y in range(top - ry, end + ry):
        slot = (y - top + ry) % (2 * ry + 1)
        row = buffers.tails[slot]
        if not 0 <= y < height:
            row[:] = plan.far
        elif row.itemsize == 1:
            _load_bytes(image[n], y, plan, pitch, row[rx:])
        else:
            has_nan |= load_least(image[n], y, gain[n], row[rx:])
        if mask_bytes is not None and 0 <= y < height:
            for lane in range(plan.lanes):
                keep_valid(row[rx + lane * pitch :], mask_bytes[n, 0, y], plan.far)
        if slot == 0:
            buffers.head[:] = plan.far
        _down_columns(buffers, slot)
        if y - ry >= top:
            turn = _along_row(buffers.turns, len(row), 2 * rx + 1)
            _store(buffers.turns[turn], gain[n], plan, pitch, line[n], out[n, 0, y - ry])
            if mask_bytes is not None:
                keep_valid(out[n, 0, y - ry], mask_bytes[n, 0, y - ry], np.float32(0))
    return has_nan


@jit
def _strip(
    image: Array, gain: Array, line: Array, plan: Plan, mask_bytes: Array | None, has_nan: Array, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    """`line` is the offset and the slope."""
    _, _, height, width = image.shape
    rx = min(plan.radius, width - 1)
    length = -(-(plan.lanes * (width + rx) + rx) // _UNROLLED) * _UNROLLED
    tails = np.full((2 * min(plan.radius, height - 1) + 2, length), plan.far)
    buffers = Buffers(tails, np.full(length, plan.far), np.full((2, length + 2 * rx + _UNROLLED), plan.far))
    if _rows(image, gain, line, plan, mask_bytes, buffers, out, n, top, end):
        has_nan[0] = True


def _plan(source: Array, gains: Array, radius: int) -> Plan:
    is_even = (gains == gains[:, :1]).all()
    if source.dtype == np.uint8 and gains.min() > 0:
        return Plan(radius, 1 if is_even else source.shape[1], np.uint8(255), np.uint8(0))
    if source.dtype == np.uint8 and is_even and gains.max() < 0:
        return Plan(radius, 1, np.uint8(255), np.uint8(255))
    return Plan(radius, 1, np.float32(np.inf), np.uint8(0))


def dark_channel_bytes(source: Array, size: int) -> Array:
    """The dark channel of uint8 images, as uint8."""
    out = empty(source, 1, np.uint8)
    unused = np.ones((len(source), 3), np.float32)
    plan = Plan(size // 2, 1, np.uint8(255), np.uint8(0))
    run(_strip, source.shape, source, unused, unused, plan, None, np.zeros(1, bool), out, halo=size // 2)
    return out


def operands_of(
    image: Tensor, gain: float | Tensor, mask: Tensor | None
) -> tuple[Array, Array, Array | None]:
    source = planes(image if mask is None or image.dtype == torch.uint8 else torch.where(mask, image, 0))
    gains = table(gain, image, source.shape[1]) / unit(source)
    return source, gains, None if mask is None else planes(mask)


@kernel
def window_minimum(
    image: Tensor, size: int, gain: float | Tensor, offset: float, slope: float | Tensor, mask: Tensor | None
) -> Tensor:
    source, gains, mask_bytes = operands_of(image, gain, mask)
    line = np.concatenate([table(offset, image), table(slope, image)], 1)
    plan = _plan(source, gains, size // 2)
    has_nan = np.zeros(1, bool)
    out = empty(source, 1)
    run(_strip, source.shape, source, gains, line, plan, mask_bytes, has_nan, out, halo=size // 2)
    return NotImplemented if has_nan[0] else tensor(out, image)
