"""Coarse maps interpolated at one row of pixels after another.

The rows of cells above and below are held at full width. They are blocked: for each vector of pixels, each
map's upper value and its difference to the lower are adjacent.
"""

from collections import namedtuple
from functools import partial
from typing import Any

import numpy as np

from .grid import locate
from .pixels import Colors
from .runtime import Array, inline, jit, scratch
from .simd import LANES, gather, get, load, permute, put

# `values` has `count` maps. `lower` has the lower row of cells alone, and `held` the numbers of both rows.
# `shares` is each pixel's weight for the next cell. The cell before a pixel is `firsts` of its vector, plus
# its own `offsets`. If it `is_narrow`, a vector of pixels spans more than one of cells. `cells` is a buffer.
Rows = namedtuple(
    "Rows", ["values", "count", "lower", "held", "firsts", "offsets", "shares", "is_narrow", "cells"]
)


@jit
def new_rows(maps: Array, box: Array, n: int, width: int) -> Rows:
    _, count, _, cells = maps.shape
    firsts = np.empty(width // LANES + 1, np.int64)
    offsets = np.zeros(width + LANES, np.int32)
    shares = scratch(1, width)[0]
    for x in range(width):
        cell, _, shares[x] = locate(x - box[n, 2], cells, box[n, 3])
        if x % LANES == 0:
            firsts[x // LANES] = cell
        offsets[x] = cell - firsts[x // LANES]
    values = scratch(1, 2 * count * (width + LANES))[0]
    columns = firsts, offsets, shares[:width], offsets.max() >= LANES
    return Rows(values, count, scratch(count, width), np.full(2, -1), *columns, scratch(1, cells + 1)[0])


@partial(jit, counts=False)
def _advance(rows: Rows, maps: Array, n: int, i: int) -> None:
    """Make the lower row of cells the upper, and row `i` the lower."""
    values, count, lower, held, firsts, offsets, shares, is_narrow, row = rows
    cells = maps.shape[3]
    for k in range(count):
        for j in range(0, cells, LANES):
            put(row, (j,), load(maps, (n, k, i, j)))
        row[cells] = row[cells - 1]
        for x in range(0, len(shares), LANES):
            first = firsts[np.uint64(x) // LANES]
            if is_narrow:
                left = gather(row, offsets, x, first)
                right = gather(row, offsets, x, first + 1)
            else:
                left = permute(get(row, (first,)), offsets, x)
                right = permute(get(row, (first + 1,)), offsets, x)
            value = left + (right - left) * get(shares, (x,))
            upper = get(lower, (k, x))
            at = 2 * (count * x + k * LANES)
            put(values, (at,), upper)
            put(values, (at + LANES,), value - upper)
            put(lower, (k, x), value)
    held[0] = held[1]
    held[1] = i


@inline
def load_cells(rows: Rows, maps: Array, n: int, above: int, below: int) -> None:
    if rows.held[0] == above and rows.held[1] == below:
        return
    if rows.held[1] != above:
        _advance(rows, maps, n, above)
    _advance(rows, maps, n, below)


@inline
def move_to(rows: Rows, maps: Array, box: Array, n: int, y: int) -> np.float32:
    """Load the rows of cells around row `y`, and return the weight of the lower."""
    above, below, share = locate(y - box[n, 0], maps.shape[2], box[n, 1])
    load_cells(rows, maps, n, above, below)
    return share


@inline
def between(rows: Rows, k: int, x: int, share: float) -> Any:
    """Map `k`, interpolated between the two rows of cells."""
    at = 2 * (rows.count * x + k * LANES)
    return get(rows.values, (at,)) + get(rows.values, (at + LANES,)) * share


@inline
def three_between(rows: Rows, first: int, x: int, share: float) -> Colors:
    return (
        between(rows, first, x, share),
        between(rows, first + 1, x, share),
        between(rows, first + 2, x, share),
    )
