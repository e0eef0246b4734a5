"""Soft matting's preconditioner. A strip owns rows of one level, whose nodes have four channels.

On the way down, each level's load is the hat-weighted sum of (R, G, B, 1) times the residual. On the way up,
each node solves for its slopes and offset, and adds those of the coarser levels.
"""

from typing import Any

import numpy as np
from torch import Tensor

from .runtime import Array, empty, inline, jit, kernel, planes, run, scratch, tensor
from .simd import LANES, evens, get, load, put, store, zip_high, zip_low


@inline
def _hat(line: Array, c: int, x: int) -> Any:
    return get(line, (c, x + LANES)) + (get(line, (c, x + LANES - 1)) + get(line, (c, x + LANES + 1))) * 0.5


@jit
def _restrict(fine: Array, color: Array | None, out: Array, n: int, top: int, end: int) -> None:
    """Hat sums of four channels, or of a one-channel `fine` times (`color`, 1)."""
    _, _, height, width = fine.shape
    line = scratch(4, width + 4 * LANES)  # sums down the columns, after a vector of zeros
    for i in range(top, end):
        line[:] = 0
        for y in range(max(2 * i - 1, 0), min(2 * i + 2, height)):
            weight = 1 if y == 2 * i else 0.5
            for x in range(0, width, LANES):
                plain = load(fine, (n, fine.shape[1] - 1, y, x)) * weight
                put(line, (3, x + LANES), get(line, (3, x + LANES)) + plain)
                for c in range(3):
                    if color is None:
                        value = load(fine, (n, c, y, x)) * weight
                    else:
                        value = load(color, (n, c, y, x)) * plain
                    put(line, (c, x + LANES), get(line, (c, x + LANES)) + value)
        for c in range(4):
            for j in range(0, out.shape[3], LANES):
                store(out, (n, c, i, j), evens(_hat(line, c, 2 * j), _hat(line, c, 2 * j + LANES)))


@inline
def _prolong(coarse: Array, n: int, y: int, out: Array) -> None:
    """Row `y` of each channel of `coarse` at twice the resolution."""
    upper = y // 2
    lower = (y + 1) // 2
    for c in range(4):
        for j in range(0, coarse.shape[3], LANES):
            own = (load(coarse, (n, c, upper, j)) + load(coarse, (n, c, lower, j))) * 0.5
            after = (load(coarse, (n, c, upper, j + 1)) + load(coarse, (n, c, lower, j + 1))) * 0.5
            halfway = (own + after) * 0.5
            put(out, (c, 2 * j), zip_low(own, halfway))
            put(out, (c, 2 * j + LANES), zip_high(own, halfway))


@jit
def _correct(loads: Array, block: Array, coarse: Array, n: int, top: int, end: int) -> None:
    """Replace a level's load by its own correction plus the coarser levels'.

    `block` has a node's mean colour (3), its inverse mass (1), and the inverse of its covariance (9).
    """
    width = loads.shape[3]
    up = scratch(4, width + 2 * LANES)
    for y in range(top, end):
        _prolong(coarse, n, y, up)
        for x in range(0, width, LANES):
            plain = load(loads, (n, 3, y, x))
            means = load(block, (n, 0, y, x)), load(block, (n, 1, y, x)), load(block, (n, 2, y, x))
            r = load(loads, (n, 0, y, x)) - means[0] * plain
            g = load(loads, (n, 1, y, x)) - means[1] * plain
            b = load(loads, (n, 2, y, x)) - means[2] * plain
            offset = get(up, (3, x)) + plain * load(block, (n, 3, y, x))
            for c, mean in enumerate(means):
                k = 4 + 3 * c
                slope = (
                    load(block, (n, k, y, x)) * r
                    + load(block, (n, k + 1, y, x)) * g
                    + load(block, (n, k + 2, y, x)) * b
                )
                store(loads, (n, c, y, x), get(up, (c, x)) + slope)
                offset -= slope * mean
            store(loads, (n, 3, y, x), offset)


@jit
def _double(coarse: Array, out: Array, n: int, top: int, end: int) -> None:
    """Prolongation alone, for the level that has no correction of its own."""
    up = scratch(4, out.shape[3] + 2 * LANES)
    for y in range(top, end):
        _prolong(coarse, n, y, up)
        for c in range(4):
            for x in range(0, out.shape[3], LANES):
                store(out, (n, c, y, x), get(up, (c, x)))


@jit
def _finish(
    residual: Array, color: Array, jacobi: Array, coarse: Array, out: Array, n: int, top: int, end: int
) -> None:
    """At the pixels: the levels' model applied to the colour, plus Jacobi's step."""
    width = out.shape[3]
    up = scratch(4, width + 2 * LANES)
    for y in range(top, end):
        _prolong(coarse, n, y, up)
        for x in range(0, width, LANES):
            value = get(up, (3, x)) + load(residual, (n, 0, y, x)) * load(jacobi, (n, 0, y, x))
            for c in range(3):
                value += get(up, (c, x)) * load(color, (n, c, y, x))
            store(out, (n, 0, y, x), value)


def _coarser(fine: Array) -> tuple[int, ...]:
    count, _, height, width = fine.shape
    return count, 4, height // 2 + 1, width // 2 + 1


def _restricted(fine: Array, color: Array | None = None) -> Array:
    out = np.empty(_coarser(fine), np.float32)
    run(_restrict, out.shape, fine, color, out, cost=6)
    return out


@kernel
def correct_on_levels(residual: Tensor, color: Tensor, jacobi: Tensor, *levels: Tensor) -> Tensor:
    if not levels:
        return NotImplemented
    source = planes(residual)
    tint = planes(color)
    loads = [_restricted(source, tint)]
    for _ in levels:
        loads.append(_restricted(loads[-1]))
    coarse = np.zeros(_coarser(loads[-1]), np.float32)
    for block in reversed(levels):
        level = loads.pop()
        run(_correct, level.shape, level, planes(block), coarse, cost=8)
        coarse = level
    half = loads.pop()
    run(_double, half.shape, coarse, half, cost=2)
    out = empty(tint, 1)
    run(_finish, out.shape, source, tint, planes(jacobi), half, out, cost=3)
    return tensor(out, residual)
