"""Stages on the thumbnail. Each is one call here, and dozens of tiny operations in torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .pixels import BLUE, GREEN, RED, clip, colors, grey_of, plus
from .runtime import Array, empty, inline, jit, kernel, planes, run, scratch, tensor
from .simd import LANES, evens, get, load, odds, put, store, where


@inline
def _pairs(rows: Array, k: int, x: int) -> tuple[Any, Any]:
    """The even and the odd values of two vectors."""
    return (
        evens(get(rows, (k, 2 * x)), get(rows, (k, 2 * x + LANES))),
        odds(get(rows, (k, 2 * x)), get(rows, (k, 2 * x + LANES))),
    )


@jit
def ranges_of(small: Array, cell: int, out: Array, n: int, first: int, end: int) -> None:
    """A strip owns rows of cells. It reduces each down its columns, and then halves the row."""
    _, channels, _, width = small.shape
    rows = scratch(3, width + LANES)  # sums, minima and maxima
    share = np.float32(1 / cell**2)
    for c in range(channels):
        for i in range(first, end):
            for x in range(0, width, LANES):
                total = low = high = clip(load(small, (n, c, i * cell, x)))
                for y in range(i * cell + 1, (i + 1) * cell):
                    value = clip(load(small, (n, c, y, x)))
                    total += value
                    low = min(low, value)
                    high = max(high, value)
                put(rows, (0, x), total)
                put(rows, (1, x), low)
                put(rows, (2, x), high)
            length = width
            while length > out.shape[3]:
                length //= 2
                for x in range(0, length, LANES):
                    even, odd = _pairs(rows, 0, x)
                    put(rows, (0, x), even + odd)
                    even, odd = _pairs(rows, 1, x)
                    put(rows, (1, x), min(even, odd))
                    even, odd = _pairs(rows, 2, x)
                    put(rows, (2, x), max(even, odd))
            for x in range(0, length, LANES):
                total = get(rows, (0, x))
                store(out, (n, c, i, x), total * share)
                for k in range(1, 3):
                    store(out, (n, k * channels + c, i, x), get(rows, (k, x)) + total * 0)  # propagates NaN


def _halves_evenly(small: Tensor, cell: int) -> bool:
    return cell.bit_count() == 1 and small.shape[-1] % cell == 0


@kernel
def cell_ranges(small: Tensor, cell: int) -> Tensor:
    if not _halves_evenly(small, cell):
        return NotImplemented
    source = planes(small)
    count, channels, height, width = source.shape
    out = np.empty((count, 3 * channels, height // cell, width // cell), np.float32)
    run(ranges_of, out.shape, source, cell, out, cost=cell * cell)
    return tensor(out, small)


@jit
def _scores(small: Array, transmission: Array, patch: int, certain: float) -> Array:
    count, channels, height, width = small.shape
    ranges = np.empty((count, 3 * channels, height // patch, width // patch), np.float32)
    out = np.empty(count, np.float32)
    for n in range(count):
        ranges_of(small, patch, ranges, n, 0, height // patch)
        lows = ranges[n, channels]
        highs = ranges[n, 2 * channels]
        for c in range(1, channels):
            lows = np.minimum(lows, ranges[n, channels + c])
            highs = np.maximum(highs, ranges[n, 2 * channels + c])
        detected = 1 - np.minimum(transmission[n], 1).mean()
        out[n] = (lows / (highs + 0.01)).mean() * np.minimum(detected / certain, 1)
    return out


@kernel
def score_patches(
    small: Tensor,
    valid_fraction: Tensor | None,
    transmission: Tensor,
    valid: Tensor | None,
    patch: int,
    certain: float,
) -> Tensor:
    if valid_fraction is not None or valid is not None or not _halves_evenly(small, patch):
        return NotImplemented
    return torch.from_numpy(_scores(planes(small), planes(transmission), patch, certain))


@jit
def add_chroma(
    color: Array, light: Array, faint: float, min_luma: float, out: Array, n: int, first: int, end: int
) -> None:
    for y in range(first, end):
        for x in range(0, color.shape[3], LANES):
            own = colors(color, n, y, x, 1)
            airlight = colors(light, n, y, x, 1)
            r, g, b = tint = plus(own, airlight, 0 - grey_of(own) / max(grey_of(airlight), min_luma))
            tinted = plus(airlight, tint, 1 / (1 + (r * r + g * g + b * b) / faint**2))
            for c in range(3):
                store(out, (n, c, y, x), clip(tinted[c]))


@kernel
def add_faint_chroma(color: Tensor, light: Tensor, faint: float, min_luma: float) -> Tensor:
    source = planes(color)
    out = empty(source, 3)
    run(add_chroma, source.shape, source, planes(light), faint, min_luma, out)
    return tensor(out, color)


@jit
def _mean3(values: Array, sums: Array) -> None:
    """Means over 3×3 windows that shrink at the border, in place. Both have a margin of zeros all round."""
    _, height, width = sums.shape
    for k in range(len(values)):
        for y in range(1, height - 1):
            for x in range(0, width - LANES - 2, LANES):
                total = get(values, (k, y, x)) + get(values, (k, y, x + 1)) + get(values, (k, y, x + 2))
                put(sums, (0, y, x), total)
        for y in range(1, height - 1):
            for x in range(0, width - LANES - 2, LANES):
                total = get(sums, (0, y - 1, x)) + get(sums, (0, y, x)) + get(sums, (0, y + 1, x))
                share = get(sums, (1, y, x))
                put(values, (k, y, x + 1), where(share, total * share, 0))


@jit
def fit_guide(color: Array, source: Array, eps: float, out: Array, n: int, first: int, end: int) -> None:
    """A strip fits all of its image, which is tiny, and keeps its own rows."""
    _, channels, height, width = color.shape
    # Grey, the source, and their products with grey; then slope and offset in place of the first two.
    values = np.zeros((4, height + 2, width + 2 + LANES), np.float32)
    sums = np.zeros((2, height + 2, width + 2 + LANES), np.float32)  # the second plane is 1 / area
    for y in range(height):
        rows = min(y + 2, height) - max(y - 1, 0)
        for x in range(width):
            sums[1, y + 1, x] = 1 / (rows * (min(x + 2, width) - max(x - 1, 0)))
        for x in range(0, width, LANES):
            grey = grey_of(colors(color, n, y, x, 1))
            value = load(source, (n, 0, y, x))
            for k, plane in enumerate((grey, value, grey * grey, grey * value)):
                put(values, (k, y + 1, x + 1), plane)
    _mean3(values, sums)
    for y in range(1, height + 1):
        for x in range(1, width + 1, LANES):
            grey = get(values, (0, y, x))
            value = get(values, (1, y, x))
            slope = (get(values, (3, y, x)) - grey * value) / (get(values, (2, y, x)) - grey * grey + eps)
            put(values, (0, y, x), slope)
            put(values, (1, y, x), value - slope * grey)
    _mean3(values[:2], sums)
    weights = (RED, GREEN, BLUE) if channels == 3 else (1.0, 1.0, 1.0)
    for y in range(first, end):
        for x in range(0, width, LANES):
            for c in range(channels):
                store(out, (n, c, y, x), get(values, (0, y + 1, x + 1)) * weights[c])
            store(out, (n, channels, y, x), get(values, (1, y + 1, x + 1)))


@kernel
def fit_grey_guide(color: Tensor, source: Tensor, eps: float) -> Tensor:
    guide = planes(color)
    out = empty(guide, guide.shape[1] + 1)
    run(fit_guide, guide.shape, guide, planes(source), eps, out, halo=guide.shape[2])
    return tensor(out, color)


@inline
def _median(before: Any, value: Any, after: Any) -> Any:
    return max(min(before, after), min(max(before, after), value)) + (before + value + after) * 0


@jit
def medians(values: Array, out: Array, n: int, top: int, end: int) -> None:
    _, channels, height, width = values.shape
    rows = np.empty((height, width), np.float32)
    for c in range(channels):
        plane = values[n, c]
        for y, x in np.ndindex(height, width):
            rows[y, x] = _median(plane[y, max(x - 1, 0)], plane[y, x], plane[y, min(x + 1, width - 1)])
        for y in range(top, end):
            above = rows[max(y - 1, 0)]
            below = rows[min(y + 1, height - 1)]
            for x in range(width):
                out[n, c, y, x] = _median(above[x], rows[y, x], below[x])


@kernel
def median_of_three(values: Tensor) -> Tensor:
    source = planes(values)
    out = np.empty_like(source)
    run(medians, source.shape, source, out)
    return tensor(out, values)
