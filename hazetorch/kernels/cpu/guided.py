"""The grey-guide filter in one streaming pass: only a window's worth of rows is ever stored.

With bars for means over a window, guide g and source p give

    a = (mean(g·p) − ḡ·p̄) / (mean(g²) − ḡ² + eps),    b = p̄ − a·ḡ,    result = ā·g + b̄

A strip owns rows of the result. As in `box`, it slides sums of g, p, g² and g·p down the columns, which gives
a row of fits. Those enter a ring, over which it slides the sums of a and b, `radius` rows behind.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .box import column_sums, reach, row_or_zero, slide, sum_boxes
from .runtime import Array, empty, inline, jit, kernel, planes, run, table, tensor
from .simd import LANES, cast, get, load, put, store

FINE_EPS = 1e-4  # below this, sums along a row need float64 to keep the variance


@inline
def share_at(shares: Array, down: Array, n: int, y: int, x: int) -> Any:
    """1 / area of the windows centred here, and 0 at masked pixels. See `operands_of`."""
    return load(shares, (min(n, len(shares) - 1), 0, min(y, shares.shape[2] - 1), x)) * down[y]


@inline
def fit_window(g: Any, p: Any, gg: Any, gp: Any, eps: float) -> tuple[Any, Any, Any]:
    """Slope, offset and divisor from a window's means."""
    variance = gg - g * g
    divisor = max(variance, 0 - variance) + eps
    slope = (gp - g * p) / divisor
    return slope, p - slope * g, divisor


@jit
def _filter(
    guide: Array, source: Array, shares: Array, down: Array, radius: int, eps: Array, zero: Any,
    guides_itself: bool, out: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """`zero` gives the precision of the sums along a row."""
    _, channels, height, width = source.shape
    ry = min(radius, height - 1)
    rx = min(radius, width - 1)
    size = 2 * rx + 1
    slots = 2 * ry + 1
    first = max(top - ry, 0)
    small = eps[n, 0]
    for c in range(channels):
        sums = column_sums(6, width, rx)
        start = reach(size, 0)
        # The fits are offset by rx columns. Outside the image they are 0.
        fit = np.zeros((2, reach(width, 2 * rx) + LANES), np.float32)
        fits = np.zeros((slots, 2, reach(width, rx)), np.float32)
        for y in range(max(first - ry, 0), min(first + ry, height)):
            for x in range(0, width, LANES):
                g1 = row_or_zero(guide, n, 0, y, x, True)
                p1 = row_or_zero(source, n, c, y, x, True)
                for k, change in enumerate((g1, p1, g1 * g1, g1 * p1)):
                    put(sums, (k, start + x), get(sums, (k, start + x)) + change)
        for y in range(first, end + ry):
            enter = y + ry
            leave = y - ry - 1
            slot = y % slots
            enters = enter < height
            leaves = leave >= max(first - ry, 0)
            g = p = gg = gp = a = b = cast(0, zero)
            for x in range(0, width + rx if y < height else 0, LANES):
                g1 = row_or_zero(guide, n, 0, enter, x, enters)
                p1 = row_or_zero(source, n, c, enter, x, enters)
                g0 = row_or_zero(guide, n, 0, leave, x, leaves)
                p0 = row_or_zero(source, n, c, leave, x, leaves)
                g = slide(sums, 0, x, size, g1 - g0, g, zero)
                gg = slide(sums, 2, x, size, g1 * g1 - g0 * g0, gg, zero)
                if guides_itself:
                    p = g
                    gp = gg
                else:
                    p = slide(sums, 1, x, size, p1 - p0, p, zero)
                    gp = slide(sums, 3, x, size, g1 * p1 - g0 * p0, gp, zero)
                share = share_at(shares, down, n, y, x - rx)
                slope, offset, _ = fit_window(g * share, p * share, gg * share, gp * share, small)
                put(fit, (0, x), slope)
                put(fit, (1, x), offset)
            if y == height:
                fit[:] = 0
            for x in range(0, width + rx, LANES):
                slope = get(fit, (0, x + rx))
                offset = get(fit, (1, x + rx))
                a = slide(sums, 4, x, size, cast(slope, 0.0) - get(fits, (slot, 0, x)), a, zero)
                b = slide(sums, 5, x, size, cast(offset, 0.0) - get(fits, (slot, 1, x)), b, zero)
                put(fits, (slot, 0, x), slope)
                put(fits, (slot, 1, x), offset)
                if y - ry >= top:
                    value = a * load(guide, (n, 0, y - ry, x - rx)) + b
                    store(out, (n, c, y - ry, x - rx), value * share_at(shares, down, n, y - ry, x - rx))


def _inverse_counts(length: int, radius: int) -> Array:
    near = np.minimum(np.arange(length) + 0.5, radius + 0.5)
    return 1 / (near + near[::-1])


def operands_of(
    guide: Tensor, source: Tensor, radius: int, mask: Tensor | None, dtype: Any
) -> tuple[Array, ...]:
    """Guide and source with zeros under the mask, and the windows' inverse areas as a map times a column."""
    height, width = guide.shape[-2:]
    g, p = (planes(x if mask is None else torch.where(mask, x, 0)) for x in (guide, source))
    if mask is None:
        across = _inverse_counts(width, radius)[None, None, None]
        down = _inverse_counts(height, radius)
        return g, p, across.astype(dtype), down.astype(dtype)
    mask_bytes = planes(mask).astype(np.float32)
    return (
        g,
        p,
        np.divide(mask_bytes, sum_boxes(mask_bytes, radius).clip(1), dtype=dtype),
        np.ones(height, dtype),
    )


@kernel
def grey_guided_filter(
    guide: Tensor, source: Tensor, radius: int, eps: float | Tensor, mask: Tensor | None
) -> Tensor:
    if torch.uint8 in (guide.dtype, source.dtype):
        guide, source = (x / 255 if x.dtype == torch.uint8 else x for x in (guide, source))
    small = table(eps, source)
    dtype = np.float64 if small.min() < FINE_EPS else np.float32
    g, p, shares, down = operands_of(guide, source, radius, mask, dtype)
    out = empty(p, p.shape[1])
    options = radius, small, dtype(0), guide is source
    run(_filter, out.shape, g, p, shares, down, *options, out, halo=radius, cost=4)
    return tensor(out, source)
