"""Soft matting's preconditioner. A strip owns rows of one level, whose nodes have four channels.

On the way down, each level's load is the hat-weighted sum of (R, G, B, 1) times the residual. On the way up,
each node solves for its slopes and offset, and adds those of the coarser levels.
"""

import numpy as np
from torch import Tensor

from .runtime import Array, empty, jit, kernel, planes, run, tensor
from .simd import LANES, fill, load, put, store

_HALF = np.float32(0.5)


@jit
def _restrict(fine: Array, color: Array, out: Array, n: int, top: int, end: int) -> None:
    """Hat sums of four channels, or of a one-channel `fine` times (colour, 1)."""
    _, channels, height, width = fine.shape
    line = np.zeros(width + LANES + 2, np.float32)
    zero = fill(0)
    for i in range(top, end):
        for c in range(4):
            for x in range(0, width, LANES):
                sums = zero
                for y in range(max(2 * i - 1, 0), min(2 * i + 2, height)):
                    value = load(fine, (n, min(c, channels - 1), y, x)) * (1 if y == 2 * i else 0.5)
                    sums += value * load(color, (n, c, y, x)) if channels == 1 and c < 3 else value
                put(line, (x + 1,), sums)
            result = out[n, c, i]
            for j in range(len(result)):
                result[j] = line[2 * j + 1] + _HALF * (line[2 * j] + line[2 * j + 2])


@jit
def _prolong(coarse: Array, y: int, middle: Array, out: Array) -> None:
    """Row `y` of each channel of `coarse` at twice the resolution."""
    for c in range(4):
        upper = coarse[c, y // 2]
        lower = coarse[c, (y + 1) // 2]
        row = out[c]
        for j in range(len(upper)):
            middle[j] = _HALF * (upper[j] + lower[j])
        for j in range(len(upper)):
            row[2 * j] = middle[j]
            row[2 * j + 1] = _HALF * (middle[j] + middle[j + 1])


@jit
def _correct(loads: Array, block: Array, coarse: Array, n: int, top: int, end: int) -> None:
    """Replace a level's load by its own correction plus the coarser levels'.

    `block` has a node's mean colour (3), its inverse mass (1), and the inverse of its covariance (9).
    """
    width = loads.shape[3]
    up = np.zeros((4, width + 2), np.float32)
    middle = np.zeros(width + 2, np.float32)
    for y in range(top, end):
        _prolong(coarse[n], y, middle, up)
        for x in range(0, width, LANES):
            plain = load(loads, (n, 3, y, x))
            means = load(block, (n, 0, y, x)), load(block, (n, 1, y, x)), load(block, (n, 2, y, x))
            r = load(loads, (n, 0, y, x)) - means[0] * plain
            g = load(loads, (n, 1, y, x)) - means[1] * plain
            b = load(loads, (n, 2, y, x)) - means[2] * plain
            offset = load(up, (3, x)) + plain * load(block, (n, 3, y, x))
            for c, mean in enumerate(means):
                k = 4 + 3 * c
                slope = (
                    load(block, (n, k, y, x)) * r
                    + load(block, (n, k + 1, y, x)) * g
                    + load(block, (n, k + 2, y, x)) * b
                )
                store(loads, (n, c, y, x), load(up, (c, x)) + slope)
                offset -= slope * mean
            store(loads, (n, 3, y, x), offset)


@jit
def _finish(
    residual: Array, color: Array, jacobi: Array, coarse: Array, out: Array, n: int, top: int, end: int
) -> None:
    """At the pixels: the levels' model applied to the colour, plus Jacobi's step."""
    width = out.shape[3]
    up = np.zeros((4, width + 2), np.float32)
    middle = np.zeros(width + 2, np.float32)
    u = up[0]
    v = up[1]
    w = up[2]
    offset = up[3]
    for y in range(top, end):
        _prolong(coarse[n], y, middle, up)
        r, g, b = color[n, 0, y], color[n, 1, y], color[n, 2, y]
        own = residual[n, 0, y]
        scale = jacobi[n, 0, y]
        result = out[n, 0, y]
        for x in range(width):
            result[x] = u[x] * r[x] + v[x] * g[x] + w[x] * b[x] + offset[x] + own[x] * scale[x]


@kernel
def correct_on_levels(residual: Tensor, color: Tensor, jacobi: Tensor, *levels: Tensor) -> Tensor:
    if not levels:
        return NotImplemented
    loads = [planes(residual)]
    tint = planes(color)
    blocks = [level.numpy() for level in levels]
    for block in blocks:
        loads.append(empty(block, 4))
        run(_restrict, loads[-1].shape, loads[-2], tint, loads[-1], cost=8)
    coarse = np.zeros((len(tint), 4, *(n // 2 + 1 for n in loads[-1].shape[2:])), np.float32)
    for block in reversed(blocks):
        level = loads.pop()
        run(_correct, level.shape, level, block, coarse, cost=8)
        coarse = level
    out = empty(tint, 1)
    run(_finish, out.shape, loads.pop(), tint, planes(jacobi), coarse, out, cost=3)
    return tensor(out, residual)
