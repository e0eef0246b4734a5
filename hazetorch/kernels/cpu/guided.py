"""The grey-guide filter in one streaming pass: only a window's worth of rows is ever stored.

With bars for means over a window, guide g and source p give

    a = (mean(g·p) − ḡ·p̄) / (mean(g²) − ḡ² + eps),    b = p̄ − a·ḡ,    result = ā·g + b̄

A strip owns rows of the result. As in `box`, it slides sums of g, p, g² and g·p down the columns, which gives
a row of fits. Those enter a ring, over which it slides the sums of a and b, `radius` rows behind.
Unless eps is fine, the columns sum whole numbers. Those are exact, and half as wide as float64.
"""

from collections import namedtuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .box import column_sums, margin, row_or_zero, slide, sum_boxes
from .runtime import Array, empty, inline, jit, kernel, planes, run, scratch_of, table, tensor
from .simd import LANES, cast, fill, get, load, peak, put, store, total

FINE_EPS = 1e-4  # below this, sums along a row need float64 to keep the variance
_BRIGHTEST = 2  # and above this a guide would magnify the rounding of whole slopes
_ROOM = 10**9  # for a column's sum, so that the difference of two fits int32

# Channel `c` of image `n`: the factors on its sums, and zeros of the types in `_filter`.
_Plane = namedtuple("_Plane", ["guide", "n", "c", "to_guide", "to_source", "to_fit", "zero", "whole"])


@inline
def share_at(shares: Array, down: Array, n: int, y: int, x: int) -> Any:
    """One over the area of the windows centred here, and 0 off the scene. See `operands_of`."""
    return load(shares, (min(n, len(shares) - 1), 0, min(y, shares.shape[2] - 1), x)) * down[y]


@inline
def fit_window(g: Any, p: Any, gg: Any, gp: Any, eps: float) -> tuple[Any, Any, Any]:
    """Slope, offset and divisor from a window's means."""
    variance = gg - g * g
    divisor = max(variance, 0 - variance) + eps
    slope = (gp - g * p) / divisor
    return slope, p - slope * g, divisor


@inline
def _moments(plane: _Plane, source: Array | None, y: int, x: int, present: bool) -> tuple[Any, ...]:
    """g, g², p and g·p of a row, as the column sums take them. With no `source`, p is g."""
    g = cast(row_or_zero(plane.guide, plane.n, 0, y, x, present), plane.zero)
    scaled = other = g * plane.to_guide
    if source is not None:
        other = cast(row_or_zero(source, plane.n, plane.c, y, x, present), plane.zero) * plane.to_source
    whole = plane.whole
    return cast(scaled, whole), cast(scaled * g, whole), cast(other, whole), cast(other * g, whole)


@inline
def _move_down(plane: _Plane, source: Array | None, enter: int, leave: int, sums: Array, start: int) -> None:
    """Add row `enter` to the column sums, if it exists, and take away row `leave`, unless that is −1."""
    _, _, height, width = plane.guide.shape
    for x in range(0, width, LANES):
        new = _moments(plane, source, enter, x, enter < height)
        old = _moments(plane, source, leave, x, leave >= 0)
        for k in range(2 if source is None else 4):
            put(sums, (k, start + x), get(sums, (k, start + x)) + new[k] - old[k])


@inline
def _fit_row(
    plane: _Plane, source: Array | None, sums: Array, areas: tuple[Array, Array], y: int, rx: int, eps: float,
    fit: Array,
) -> None:  # fmt: skip
    """The slopes and offsets of row `y`. They come rx late, so they stand rx to the right."""
    shares, down = areas
    zero = plane.zero
    from_guide = np.reciprocal(plane.to_guide)
    from_source = np.reciprocal(plane.to_source)
    g = gg = p = gp = cast(0, zero)
    for x in range(0, plane.guide.shape[3] + rx, LANES):
        g = slide(sums, 0, x, rx, g, zero)
        gg = slide(sums, 1, x, rx, gg, zero)
        p = g if source is None else slide(sums, 2, x, rx, p, zero)
        gp = gg if source is None else slide(sums, 3, x, rx, gp, zero)
        share = share_at(shares, down, plane.n, y, x - rx)
        per_g = share * from_guide
        per_p = share * from_source
        slope, offset, _ = fit_window(g * per_g, p * per_p, gg * per_g, gp * per_p, eps)
        put(fit, (0, x), slope * plane.to_fit)
        put(fit, (1, x), offset * plane.to_fit)


@inline
def _replace_fits(fit: Array, slot: Array, width: int, rx: int, sums: Array) -> None:
    """The new row of fits takes the place of the oldest, in the ring and in the column sums."""
    start = margin(rx)
    for k in range(2):
        for x in range(0, width, LANES):
            new = get(fit, (k, x + rx))
            put(sums, (4 + k, start + x), get(sums, (4 + k, start + x)) + new - get(slot, (k, x)))
            put(slot, (k, x), new)


@inline
def _apply_fits(plane: _Plane, sums: Array, areas: tuple[Array, Array], y: int, rx: int, out: Array) -> None:
    shares, down = areas
    n = plane.n
    from_fit = np.reciprocal(plane.to_fit)
    a = b = cast(0, plane.zero)
    for x in range(0, out.shape[3] + rx, LANES):
        a = slide(sums, 4, x, rx, a, plane.zero)
        b = slide(sums, 5, x, rx, b, plane.zero)
        value = (a * load(plane.guide, (n, 0, y, x - rx)) + b) * from_fit
        store(out, (n, plane.c, y, x - rx), value * share_at(shares, down, n, y, x - rx))


@jit
def _filter(
    chosen: Array, guide: Array, source: Array | None, areas: tuple[Array, Array], radius: int, eps: Array,
    scales: Array, zero: Any, whole: Any, out: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """`zero` gives the type of the sums along a row, and `whole` that of the sums down the columns."""
    if not chosen[n]:
        return
    _, channels, height, width = out.shape
    ry = min(radius, height - 1)
    rx = min(radius, width - 1)
    slots = 2 * ry + 1
    first = max(top - ry, 0)  # row of fits
    highest = max(first - ry, 0)  # row of pixels
    for c in range(channels):
        plane = _Plane(guide, n, c, scales[n, c, 0], scales[n, c, 1], scales[n, c, 2], zero, whole)
        if not plane.to_source > 0:  # it holds a NaN or an infinity
            out[n, c, top:end] = np.nan
            continue
        sums = column_sums(6, width, rx, whole)
        fit = scratch_of(whole, 2, width + rx + LANES)
        ring = scratch_of(whole, 2 * slots, width).reshape(slots, 2, -1)
        for y in range(highest - ry, end + ry):
            leave = y - ry - 1
            if y < height:
                _move_down(plane, source, y + ry, leave if leave >= highest else -1, sums, margin(rx))
            if y < first:
                continue
            if y < height:
                _fit_row(plane, source, sums, areas, y, rx, eps[n, 0], fit)
            else:
                fit[:] = 0
            _replace_fits(fit, ring[y % slots], width, rx, sums)
            if y - ry >= top:
                _apply_fits(plane, sums, areas, y - ry, rx, out)


@jit
def _row_peaks(values: Array, out: Array, n: int, top: int, end: int) -> None:
    for c in range(values.shape[1]):
        for y in range(top, end):
            most = spoilt = fill(0)
            for x in range(0, values.shape[3], LANES):
                value = load(values, (n, c, y, x))
                most = max(most, max(value, 0 - value))
                spoilt += value * 0
            out[n, c, y] = peak(most) + total(spoilt)


def _peaks(values: Array) -> Array:
    """The largest magnitude in each plane, as `(N, C)`; NaN if it is not finite."""
    rows = np.empty(values.shape[:3])
    run(_row_peaks, values.shape, values, rows)
    return rows.max(-1)


def _scales(g_peak: Array, p_peak: Array, eps: Array, rows: int) -> Array:
    """Factors `(N, C, 3)` that let `rows` sum within `_ROOM`: for g and g², for p and g·p, and for fits."""
    steepest = p_peak / np.sqrt(eps)  # twice what a slope can be
    peaks = np.broadcast_arrays(g_peak * g_peak, g_peak * p_peak, p_peak + g_peak * steepest)
    return _ROOM / rows / np.stack(peaks, -1)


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
    scene = planes(mask).astype(np.float32)
    return g, p, np.divide(scene, sum_boxes(scene, radius).clip(1), dtype=dtype), np.ones(height, dtype)


@kernel
def filter_by_grey(
    guide: Tensor, source: Tensor, radius: int, eps: float | Tensor, mask: Tensor | None
) -> Tensor:
    guides_itself = guide is source
    if torch.uint8 in (guide.dtype, source.dtype):
        guide, source = (x / 255 if x.dtype == torch.uint8 else x for x in (guide, source))
    small = table(eps, source)
    g, p, shares, down = operands_of(guide, source, radius, mask, np.float64)
    g_peak = _peaks(g).clip(1)
    p_peak = g_peak if guides_itself else _peaks(p).clip(1e-20)
    scales = _scales(g_peak, p_peak, small, min(2 * radius + 1, g.shape[2]))

    out = empty(p, p.shape[1])
    needs_float64 = ((small < FINE_EPS) | (g_peak > _BRIGHTEST)).ravel()
    for wide in set(needs_float64):  # each image has its own way, so that none influences another
        real, whole = (np.float64, np.float64) if wide else (np.float32, np.int32)
        areas = shares.astype(real), down.astype(real)
        given = g, None if guides_itself else p, areas, radius, small, scales.astype(real)
        run(_filter, out.shape, needs_float64 == wide, *given, real(0), whole(0), out, halo=radius, cost=3)
    return tensor(out, source)
