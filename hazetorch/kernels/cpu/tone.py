"""The tone curves of a thumbnail. A thread owns a whole image."""

from typing import Any

import numpy as np
from torch import Tensor

from .pixels import colors, grey_of
from .runtime import Array, empty, jit, kernel, planes, run_whole, table, tensor
from .scattering import boost_for
from .simd import LANES, fill, load, root, store, total


@jit
def _radiance(
    color: Array, t: Array, airlight: Array, t0: Array, out: Array, haze: Array, n: int, top: int, end: int
) -> None:
    _, channels, height, width = color.shape
    sums = fill(0)
    for y in range(height):
        for x in range(0, width, LANES):
            transmission = load(t, (n, 0, y, x))
            sums += transmission
            boost = boost_for(transmission, t0[n, 0])
            for c in range(channels):
                value = load(color, (n, c, y, x))
                store(out, (n, c, y, x), value + (value - load(airlight, (n, c, y, x))) * boost)
    haze[n] = 1 - total(sums) / (height * width)


@kernel
def radiance_and_haze(
    color: Tensor, t: Tensor, airlight: Tensor, t0: float | Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    if mask is not None:
        return NotImplemented
    source = planes(color)
    out = np.empty_like(source)
    haze = np.empty((len(source), 1, 1, 1), np.float32)
    given = source, planes(t), planes(airlight.expand_as(color)), table(t0, color)
    run_whole(_radiance, len(source), source[0].size, *given, out, haze)
    return tensor(out, color), tensor(haze, color)


@jit
def _box_mean(values: Array, radius: int) -> Array:
    """Of `(K, H, W)` planes, in windows that shrink at the border."""
    count, height, width = values.shape
    out = np.empty_like(values)
    columns = np.empty(width, np.float32)
    ones = np.ones(width, np.float32)
    for k in range(count):
        for y in range(height):
            rows = range(max(y - radius, 0), min(y + radius + 1, height))
            for x in range(0, width, LANES):
                sums = fill(0)
                for row in rows:
                    sums += load(values, (k, row, x))
                store(columns, (x,), sums)
            for x in range(0, width, LANES):
                sums = area = fill(0)
                for column in range(x - radius, x + radius + 1):
                    sums += load(columns, (column,))
                    area += load(ones, (column,))
                store(out, (k, y, x), sums / (area * len(rows)))
    return out


@jit
def _fit_curves(
    radiance: Array, settings: tuple, haze: Array, contrast: Array, lift: Array, out: Array, n: int, top: int,
    end: int,
) -> None:  # fmt: skip
    radius, faint, thick, mid, spread, noise = settings
    _, _, height, width = radiance.shape
    ramp = min(max((haze[n, 0] - faint) / (thick - faint), 0), 1)
    amount = ramp * ramp * (3 - 2 * ramp)

    moments = np.empty((3, height, width), np.float32)  # grey, its square, and that of its detail
    for y in range(height):
        for x in range(0, width, LANES):
            store(moments, (0, y, x), grey_of(colors(radiance, n, y, x, 1)) - mid)
    smooth = _box_mean(moments[:1], 1)
    for y, x in np.ndindex(height, width):
        moments[1, y, x] = moments[0, y, x] ** 2
        moments[2, y, x] = (moments[0, y, x] - smooth[0, y, x]) ** 2
    moments = _box_mean(_box_mean(moments, radius), radius)

    for y in range(height):
        for x in range(0, width, LANES):
            mean = load(moments, (0, y, x))
            variance = max(load(moments, (1, y, x)) - mean * mean, 0)
            detail = load(moments, (2, y, x))
            pivot = min(max(mean + mid, 0.02), 0.98)
            wanted = max(spread / root(variance + (spread / (1 + contrast[n, 0])) ** 2) - 1, 0)
            store(out, (n, 0, y, x), pivot)
            store(out, (n, 1, y, x), 1 + wanted * detail / (detail + noise**2) * amount)
            store(out, (n, 2, y, x), pivot + (mid - pivot) * (lift[n, 0] * amount))


@kernel
def fit_tone_curves(
    radiance: Tensor,
    mask: Tensor | None,
    settings: Any,
    haze: Tensor,
    contrast: float | Tensor,
    lift: float | Tensor,
) -> Tensor:
    if mask is not None:
        return NotImplemented
    source = planes(radiance)
    out = empty(source, 3)
    options = (table(value, radiance) for value in (haze, contrast, lift))
    run_whole(_fit_curves, len(source), 20 * source[0, 0].size, source, tuple(settings), *options, out)
    return tensor(out, radiance)
