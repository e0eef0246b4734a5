"""The grey-guide filter in one streaming pass: only a window's worth of rows is ever stored.

Running sums are float64, so they neither drift nor depend on where a strip starts.
"""

import numpy as np
from torch import Tensor

from .runtime import empty, jit, planes, run, table, tensor
from .scan import LANES, window_sums

Array = np.ndarray


@jit
def _inverse_counts(length: int, radius: int) -> Array:
    out = np.empty(length)
    for i in range(length):
        out[i] = 1 / (min(i + radius, length - 1) - max(i - radius, 0) + 1)
    return out


@jit
def _exchange(new_g: Array, new_p: Array, old_g: Array, old_p: Array, sums: Array, start: int) -> None:
    """Move the column sums of g, p, g² and g·p down one row."""
    g, p, gg, gp = sums[0, start:], sums[1, start:], sums[2, start:], sums[3, start:]
    for x in range(len(new_g)):
        a, b, c, d = np.float64(new_g[x]), np.float64(new_p[x]), np.float64(old_g[x]), np.float64(old_p[x])
        g[x] += a - c
        p[x] += b - d
        gg[x] += a * a - c * c
        gp[x] += a * b - c * d


@jit
def _fit(box: Array, across: Array, down: float, eps: np.float32, slope: Array, offset: Array) -> None:
    g, p, gg, gp = box[0], box[1], box[2], box[3]
    for x in range(len(slope)):
        scale = across[x] * down
        mean_g, mean_p = g[x] * scale, p[x] * scale
        variance = abs(np.float32(gg[x] * scale - mean_g * mean_g))
        a = np.float32(gp[x] * scale - mean_g * mean_p) / (variance + eps)
        slope[x], offset[x] = a, mean_p - a * mean_g


@jit
def _replace(total: Array, new: Array, old: Array) -> None:
    for x in range(len(new)):
        total[x] += np.float64(new[x]) - np.float64(old[x])


@jit
def _strip(
    guide: Array, source: Array, radius: int, eps: Array, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, height, width = source.shape
    ry, rx = min(radius, height - 1), min(radius, width - 1)
    size, slots = 2 * rx + 1, 2 * ry + 2
    across, down = _inverse_counts(width, rx), _inverse_counts(height, ry)
    box, zero = np.empty((4, width + -width % LANES)), np.zeros(width, np.float32)
    for c in range(channels):
        g, p = guide[n, 0], source[n, c]
        sums = np.zeros((6, box.shape[1] + size))
        fits = np.zeros((slots, 2, width), np.float32)
        first = max(top - ry, 0)
        for y in range(max(first - ry - 1, 0), min(first + ry, height)):
            _exchange(g[y], p[y], zero, zero, sums, rx + 1)
        for y in range(first, end + ry):
            new, old = fits[y % slots], fits[(y + 1) % slots]
            if y < height:
                enter, leave = y + ry, y - ry - 1
                new_g, new_p = (g[enter], p[enter]) if enter < height else (zero, zero)
                old_g, old_p = (g[leave], p[leave]) if leave >= 0 else (zero, zero)
                _exchange(new_g, new_p, old_g, old_p, sums, rx + 1)
                for k in range(4):
                    window_sums(sums[k], size, box[k])
                _fit(box, across, down[y], eps[n, 0], new[0], new[1])
            else:
                new[:] = 0
            _replace(sums[4, rx + 1 :], new[0], old[0])
            _replace(sums[5, rx + 1 :], new[1], old[1])
            if y - ry >= top:
                slope, offset, row, result, scale = box[0], box[1], g[y - ry], out[n, c, y - ry], down[y - ry]
                window_sums(sums[4], size, slope)
                window_sums(sums[5], size, offset)
                for x in range(width):
                    result[x] = (slope[x] * row[x] + offset[x]) * (across[x] * scale)


def guided_filter(guide: Tensor, source: Tensor, radius: int, eps: float | Tensor) -> Tensor:
    """Filter each channel of a float32 `source` with a one-channel float32 `guide`."""
    values = planes(source)
    out = empty(values, values.shape[1])
    run(_strip, values.shape, planes(guide), values, radius, table(eps, source), out, halo=radius)
    return tensor(out, source)
