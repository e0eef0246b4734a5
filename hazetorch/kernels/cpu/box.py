"""Box sums, streamed down the rows.

A strip keeps one running sum a column, adding the row that enters the window and taking away the one that
leaves. A running sum along the row then gives the windows, each `radius` columns late. Column sums are
float64 or whole numbers, so they neither drift nor depend on where a strip starts. The box sum is its own
gradient.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .runtime import Array, empty, inline, jit, kernel, planes, run, scratch_of, tensor
from .simd import LANES, cast, fill, get, load, put, running, store


@inline
def margin(radius: int) -> int:
    """The zeros to the left of a row of column sums: a window's width, in whole vectors."""
    return (2 * radius + LANES) // LANES * LANES


@inline
def column_sums(count: int, width: int, radius: int, zero: Any) -> Array:
    return scratch_of(zero, count, margin(radius) + width + radius)


@inline
def slide(sums: Array, k: int, x: int, radius: int, before: Any, zero: Any) -> Any:
    """The windows of plane `k` that end at `x`. `before` is the last vector's; `zero` has their type."""
    here = margin(radius) + x
    return running(cast(get(sums, (k, here)) - get(sums, (k, here - 2 * radius - 1)), zero), before)


@inline
def row_or_zero(values: Array, n: int, c: int, y: int, x: int, present: bool) -> Any:
    return load(values, (n, c, y, x)) if present else fill(0)


@jit
def _sum(values: Array, radius: int, out: Array, n: int, top: int, end: int) -> None:
    _, channels, height, width = values.shape
    ry = min(radius, height - 1)
    rx = min(radius, width - 1)
    for c in range(channels):
        sums = column_sums(1, width, rx, 0.0)
        for y in range(max(top - ry, 0) - ry, end):
            enter = y + ry
            leave = y - ry - 1
            for x in range(0, width, LANES):
                change = cast(row_or_zero(values, n, c, enter, x, enter < height), 0.0)
                change -= row_or_zero(values, n, c, leave, x, leave >= max(top - ry, 0))
                put(sums, (0, margin(rx) + x), get(sums, (0, margin(rx) + x)) + change)
            if y < top:
                continue
            window = cast(0, 0.0)
            for x in range(0, width + rx, LANES):
                window = slide(sums, 0, x, rx, window, 0.0)
                store(out, (n, c, y, x - rx), window)


def sum_boxes(values: Array, radius: int) -> Array:
    out = empty(values, values.shape[1])
    run(_sum, values.shape, values, radius, out, halo=radius)
    return out


@kernel
def box_sum(values: Tensor, radius: int) -> Tensor:
    source = planes(values)
    return tensor(sum_boxes(source, radius), values) if source.dtype == np.float32 else NotImplemented


@box_sum.gradient
def box_sum_gradient(grad: Tensor, needs: list[str], values: Tensor, radius: int) -> Gradients:
    return {"values": tensor(sum_boxes(planes(grad), radius), grad)}
