"""Box sums, streamed down the rows.

A strip keeps one running sum a column, adding the row that enters the window and taking away the one that
leaves. A running sum along the row then gives the windows, each `radius` columns late. Column sums are
float64, so they neither drift nor depend on where a strip starts. The box sum is its own gradient.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .runtime import Array, empty, inline, jit, kernel, planes, run, tensor
from .simd import LANES, cast, fill, get, load, put, running, store


@inline
def slide(sums: Array, k: int, x: int, size: int, change: Any, before: Any, zero: Any) -> Any:
    """Add `change` to plane `k`'s column sums at `x`; return the sums of `size` columns that end there.

    `before` is the result for the last vector, and `zero` gives its precision.
    """
    here = k, x + reach(size, 0)
    put(sums, here, get(sums, here) + change)
    return running(cast(get(sums, here) - get(sums, (k, here[1] - size)), zero), before)


@inline
def row_or_zero(values: Array, n: int, c: int, y: int, x: int, present: bool) -> Any:
    return cast(load(values, (n, c, y, x)) if present else fill(0), 0.0)


@inline
def reach(length: int, radius: int) -> int:
    """`length + radius`, rounded up to whole vectors."""
    return (length + radius + LANES - 1) // LANES * LANES


@jit
def column_sums(count: int, width: int, radius: int) -> Array:
    """Zeroed planes for `slide`, padded on the left by one window."""
    return np.zeros((count, reach(2 * radius + 1, 0) + reach(width, radius)))


@jit
def _sum(values: Array, radius: int, out: Array, n: int, top: int, end: int) -> None:
    _, channels, height, width = values.shape
    ry = min(radius, height - 1)
    rx = min(radius, width - 1)
    for c in range(channels):
        sums = column_sums(1, width, rx)
        for y in range(max(top - ry, 0) - ry, end):
            enter = y + ry
            leave = y - ry - 1
            window = cast(0, 0.0)
            for x in range(0, width + rx, LANES):
                change = row_or_zero(values, n, c, enter, x, enter < height)
                change -= row_or_zero(values, n, c, leave, x, leave >= max(top - ry, 0))
                window = slide(sums, 0, x, 2 * rx + 1, change, window, 0.0)
                if y >= top:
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
