"""The scattering model inverted and the result sharpened, in two passes that each compute the radiance.

The first pass takes the moments of each channel, which guides itself. A strip of it owns rows of cells. The
second applies the filter's model and scales the detail. A grey image runs as three equal channels.
"""

from typing import Any

import numpy as np
from torch import Tensor

from .cell_fit import fit_cells
from .cells import store_cells
from .channels import store_channels
from .grid import Taps, taps_of
from .pixels import Colors, clipped, colors, scaled
from .rows import Rows, between, move_to, new_rows
from .runtime import Array, inline, jit, kernel, planes, run, scratch, table, tensor, unit
from .scattering import boost_for
from .simd import LANES, get, load, put


@inline
def _radiance(image: Array, t: Array, levels: tuple, n: int, y: int, x: int) -> Colors:
    """`levels` are the airlight's channels, t0, and the stored value of white."""
    u, v, w, t0, white = levels
    boost = boost_for(load(t, (n, 0, y, x)), t0)
    r, g, b = colors(image, n, y, x, np.float32(1) / white)
    return clipped((r + (r - u) * boost, g + (g - v) * boost, b + (b - w) * boost), 1)


@inline
def _levels(options: Array, n: int) -> tuple:
    return options[n, 0], options[n, 1], options[n, 2], options[n, 3], options[n, 4]


@inline
def _sum_down(image: Array, t: Array, levels: tuple, n: int, downs: Taps, i: int, sums: Array) -> None:
    sums[:] = 0
    for tap in range(downs.counts[i]):
        y = downs.firsts[i] + tap
        weight = downs.weights[i, tap]
        for x in range(0, image.shape[3], LANES):
            for c, value in enumerate(_radiance(image, t, levels, n, y, x)):
                g = value - 0.5
                put(sums, (2 * c, x), get(sums, (2 * c, x)) + g * weight)
                put(sums, (2 * c + 1, x), get(sums, (2 * c + 1, x)) + g * weight * g)


@jit
def _moments(image: Array, t: Array, options: Array, out: Array, n: int, first: int, end: int) -> None:
    _, _, height, width = image.shape
    downs = taps_of(out.shape[2], 0, height, height)
    acrosses = taps_of(out.shape[3], 0, width, width)
    sums = scratch(6, width + acrosses.weights.shape[1] + 2 * LANES)
    for i in range(first, end):
        _sum_down(image, t, _levels(options, n), n, downs, i, sums)
        for k in range(6):
            store_cells(sums, k, acrosses, width, out[n, k, i])


@inline
def _sharpened(rows: Rows, c: int, x: int, share: float, value: Any, amount: Any) -> Any:
    low = between(rows, 2 * c, x, share) * value + between(rows, 2 * c + 1, x, share)
    return low + (value - low) * amount


@jit
def _sharpen(
    image: Array, t: Array, options: Array, gain: Array, model: Array, box: Array, out: Array, n: int,
    top: int, end: int,
) -> None:  # fmt: skip
    width = image.shape[3]
    levels = _levels(options, n)
    rows = new_rows(model, box, n, width)
    for y in range(top, end):
        share = move_to(rows, model, box, n, y)
        for x in range(0, width, LANES):
            r, g, b = _radiance(image, t, levels, n, y, x)
            amount = load(gain, (n, 0, y, x))
            r = _sharpened(rows, 0, x, share, r, amount)
            g = _sharpened(rows, 1, x, share, g, amount)
            b = _sharpened(rows, 2, x, share, b, amount)
            store_channels(out, n, y, x, scaled(clipped((r, g, b), 1), levels[4]))


@kernel
def invert_and_sharpen(
    image: Tensor,
    t: Tensor,
    light: Tensor,
    t0: float | Tensor,
    gain: Tensor,
    radius: int,
    cell: int,
    eps: float | Tensor,
    mask: Tensor | None,
) -> Tensor:
    if mask is not None or cell == 1 or t.shape[-3] > 1:
        return NotImplemented
    source = planes(image)
    count, _, height, width = source.shape
    options = np.concatenate([table(light, image, 3), table(t0, image), table(float(unit(source)), image)], 1)
    given = source, planes(t), options
    grid = -(-height // cell), -(-width // cell)
    moments = np.empty((count, 6, *grid), np.float32)
    run(_moments, (count, grid[0], height * width // grid[0]), *given, moments, cost=3)
    each_eps = table(eps, image, 3).reshape(-1, 1)
    model = fit_cells(moments.reshape(-1, 2, *grid), None, (height, width), (radius,), each_eps)
    box = np.array([[0, height, 0, width]] * count)
    out = np.empty_like(source)
    run(_sharpen, source.shape, *given, planes(gain), model.reshape(moments.shape), box, out, cost=3)
    return tensor(out, image)
