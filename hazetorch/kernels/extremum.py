"""Minimum over channels and a window in one pass."""

import numpy as np
from torch import Tensor

from .runtime import empty, jit, planes, run, table, tensor, unit

Array = np.ndarray


@jit
def _least(a: np.float32, b: np.float32) -> np.float32:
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
def _strip(
    image: Array, gain: Array, line: Array, radius: int, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, height, width = image.shape
    ry, rx = min(radius, height - 1), min(radius, width - 1)
    rows, columns = 2 * ry + 1, 2 * rx + 1
    # Van Herk down the rows: a window is the tail of the last block of rows and the head of this one.
    tails = np.full((rows + 1, width), np.inf, np.float32)
    head = np.empty(width, np.float32)
    padded = np.full(width + 2 * rx, np.inf, np.float32)
    scratch = np.empty((2, width + 2 * rx), np.float32)
    c1, c2 = channels // 2, channels - 1
    g0, g1, g2, offset, slope = gain[n, 0], gain[n, c1], gain[n, c2], line[n, 0], line[n, 1]
    for y in range(top - ry, end + ry):
        slot = (y - top + ry) % rows
        row = tails[slot]
        if 0 <= y < height:
            a, b, c = image[n, 0, y], image[n, c1, y], image[n, c2, y]
            for x in range(width):
                row[x] = _least(_least(np.float32(a[x]) * g0, np.float32(b[x]) * g1), np.float32(c[x]) * g2)
        else:
            row[:] = np.inf
        if slot == 0:
            head[:] = np.inf
        _lower(head, row)
        if y - ry >= top:
            _minimum(head, tails[slot + 1], padded[rx : rx + width])
            # Along the row, each pass widens the window up to four times.
            source, span, turn = padded, 1, 0
            while span < columns:
                wider = min(4 * span, columns)
                last, target = wider - span, scratch[turn]
                p, q, r = source[min(span, last) :], source[min(2 * span, last) :], source[last:]
                for x in range(width + columns - wider):
                    target[x] = _least(_least(source[x], p[x]), _least(q[x], r[x]))
                source, span, turn = target, wider, 1 - turn
            result = out[n, 0, y - ry]
            for x in range(width):
                result[x] = offset + slope * source[x]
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
    run(_strip, source.shape, source, gains, line, size // 2, out, halo=size // 2)
    return tensor(out, image)
