"""The tone curves of a thumbnail. A thread owns a whole image."""

from typing import Any

import numpy as np
from torch import Tensor

from .pixels import colors, grey_of
from .runtime import Array, empty, jit, kernel, planes, run_whole, table, tensor
from .simd import LANES, fill, load, root, store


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
