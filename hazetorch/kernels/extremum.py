"""Minimum over channels and a window in one pass."""

from typing import Any

import numpy as np
from torch import Tensor

from .runtime import empty, jit, planes, run, table, tensor, unit

Array = np.ndarray


@jit
def _least(a: Any, b: Any) -> Any:
    return a if a < b else b  # unlike min(), this compiles to one vector instruction


@jit
def _minimum(a: Array, b: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = _least(a[x], b[x])


@jit
def _lower(out: Array, other: Array) -> None:
    for x in range(len(out)):
        out[x] = _least(out[x], other[x])


@jit
def _load(image: Array, y: int, gain: Array, lanes: int, rx: int, row: Array) -> None:
    """Row `y` into `row`: the least of the channels, or in three `lanes` each after its own margin."""
    channels, _, width = image.shape
    a, b, c, out = image[0, y], image[channels // 2, y], image[channels - 1, y], row[rx:]
    if lanes > 1:
        for lane in range(lanes):
            source, out = image[lane, y], row[rx + lane * (width + rx) :]
            for x in range(width):
                out[x] = source[x]
    elif row.itemsize == 1:
        for x in range(width):
            out[x] = _least(_least(a[x], b[x]), c[x])
    else:
        g0, g1, g2 = gain[0], gain[channels // 2], gain[channels - 1]
        for x in range(width):
            out[x] = _least(_least(np.float32(a[x]) * g0, np.float32(b[x]) * g1), np.float32(c[x]) * g2)


@jit
def _store(row: Array, gain: Array, lanes: int, rx: int, line: Array, out: Array) -> None:
    """Apply the gain, if `_load` left that undone, and then the line."""
    offset, slope, g0 = line[0], line[1], gain[0] if row.itemsize == 1 else np.float32(1)
    if lanes > 1:
        b, c, g1, g2 = row[len(out) + rx :], row[2 * (len(out) + rx) :], gain[1], gain[2]
        for x in range(len(out)):
            least = _least(_least(np.float32(row[x]) * g0, np.float32(b[x]) * g1), np.float32(c[x]) * g2)
            out[x] = offset + slope * least
    else:
        for x in range(len(out)):
            out[x] = offset + slope * (np.float32(row[x]) * g0)


@jit
def _strip(
    image: Array,
    gain: Array,
    line: Array,
    radius: int,
    lanes: int,
    far: Any,
    out: Array,
    n: int,
    top: int,
    end: int,
) -> None:
    """`far` is the largest value of the type to work in."""
    _, _, height, width = image.shape
    ry, rx = min(radius, height - 1), min(radius, width - 1)
    rows, columns, length = 2 * ry + 1, 2 * rx + 1, lanes * (width + rx) + rx
    # Van Herk down the rows: a window is the tail of the last block of rows and the head of this one.
    tails, head, scratch = np.full((rows + 1, length), far), np.full(length, far), np.full((2, length), far)
    for y in range(top - ry, end + ry):
        slot = (y - top + ry) % rows
        row = tails[slot]
        if 0 <= y < height:
            _load(image[n], y, gain[n], lanes, rx, row)
        else:
            row[:] = far
        if slot == 0:
            head[:] = far
        _lower(head, row)
        if y - ry >= top:
            # Along the row, each pass widens the window up to four times.
            source, span, turn = scratch[0], 1, 1
            _minimum(head, tails[slot + 1], source)
            while span < columns:
                wider = min(4 * span, columns)
                last, target = wider - span, scratch[turn]
                p, q, r = source[min(span, last) :], source[min(2 * span, last) :], source[last:]
                for x in range(length + 1 - wider):
                    target[x] = _least(_least(source[x], p[x]), _least(q[x], r[x]))
                source, span, turn = target, wider, 1 - turn
            _store(source, gain[n], lanes, rx, line[n], out[n, 0, y - ry])
        if slot == rows - 1:
            for i in range(rows - 2, 0, -1):
                _lower(tails[i], tails[i + 1])


def window_minimum(
    image: Tensor, size: int, *, gain: float | Tensor = 1, offset: float = 0, slope: float | Tensor = 1
) -> Tensor:
    """`offset + slope * min(gain * image)` over 1 or 3 channels and a `size` × `size` window."""
    source = planes(image)
    out = empty(source, 1)
    gains = table(gain, image, source.shape[1]) / unit(source)
    line = np.hstack([table(offset, image), table(slope, image)])
    # A positive gain commutes with the minimum, and a vector holds four times as many bytes as floats.
    in_bytes = source.dtype == np.uint8 and (gains > 0).all()
    lanes = source.shape[1] if in_bytes and isinstance(gain, Tensor) else 1
    far = np.uint8(255) if in_bytes else np.float32(np.inf)
    run(_strip, source.shape, source, gains, line, size // 2, lanes, far, out, halo=size // 2)
    return tensor(out, image)
