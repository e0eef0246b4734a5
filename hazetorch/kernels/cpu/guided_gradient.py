"""The gradient of the grey-guide filter, in three passes over rows with box sums between them.

With G the gradient of the result, a window's slope a gets Σ G·g / area, and its offset Σ G / area.
From those follow the gradients of its four sums. A pixel gathers them from the windows that hold it:

    to p = Σ to_p + g·Σ to_gp,    to g = G·mean(a) + Σ to_g + 2g·Σ to_gg + p·Σ to_gp
"""

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients
from .box import sum_boxes
from .guided import filter_by_grey, fit_window, operands_of, share_at
from .runtime import Array, empty, jit, per_image_sums, planes, run, table, tensor
from .simd import LANES, fill, load, store, total, where


@jit
def _moments(
    guide: Array, source: Array, shares: Array, down: Array, grad: Array, c: int, out: Array, n: int,
    top: int, end: int,
) -> None:  # fmt: skip
    """What the windows sum, centred, which keeps small variances in float32."""
    for y in range(top, end):
        for x in range(0, guide.shape[3], LANES):
            share = share_at(shares, down, n, y, x)
            g = (load(guide, (n, 0, y, x)) - 0.5) * (share > 0)
            p = (load(source, (n, c, y, x)) - 0.5) * (share > 0)
            pull = where(share, load(grad, (n, c, y, x)) * share, 0)
            for k, value in enumerate((g, p, g * g, g * p, pull * g, pull)):
                store(out, (n, k, y, x), value)


@jit
def _unfit(
    sums: Array, shares: Array, down: Array, eps: Array, to_eps: Array, n: int, top: int, end: int
) -> None:
    """Replace each window's sums by its slope and by the gradients of its four sums."""
    for y in range(top, end):
        pushed = fill(0)
        for x in range(0, sums.shape[3], LANES):
            share = share_at(shares, down, n, y, x)
            g = load(sums, (n, 0, y, x)) * share
            p = load(sums, (n, 1, y, x)) * share
            gg = load(sums, (n, 2, y, x)) * share
            gp = load(sums, (n, 3, y, x)) * share
            slope, _, divisor = fit_window(g, p, gg, gp, eps[n, 0])
            to_offset = load(sums, (n, 5, y, x))
            to_gp = (load(sums, (n, 4, y, x)) - to_offset * g) / divisor
            to_gg = 0 - to_gp * slope
            to_g = 0 - to_offset * slope - to_gp * p - 2 * to_gg * g
            to_p = to_offset - to_gp * g
            pushed += to_gg
            for k, value in enumerate((slope, to_g * share, to_p * share, to_gg * share, to_gp * share)):
                store(sums, (n, k, y, x), value)
        to_eps[n, y] += total(pushed)


@jit
def _gather(
    moments: Array, sums: Array, shares: Array, down: Array, c: int, to_guide: Array, to_source: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    for y in range(top, end):
        for x in range(0, sums.shape[3], LANES):
            scene = share_at(shares, down, n, y, x) > 0
            to_gp = load(sums, (n, 4, y, x))
            g = load(moments, (n, 0, y, x))
            p = load(moments, (n, 1, y, x))
            own = load(moments, (n, 5, y, x)) * load(sums, (n, 0, y, x)) + load(sums, (n, 1, y, x))
            own += 2 * g * load(sums, (n, 3, y, x)) + p * to_gp
            store(to_guide, (n, 0, y, x), load(to_guide, (n, 0, y, x)) + own * scene)
            store(to_source, (n, c, y, x), (load(sums, (n, 2, y, x)) + g * to_gp) * scene)


@filter_by_grey.gradient
def filter_by_grey_gradient(
    grad: Tensor,
    needs: list[str],
    guide: Tensor,
    source: Tensor,
    radius: int,
    eps: float | Tensor,
    mask: Tensor | None,
) -> Gradients:
    guide, source = (x / 255 if x.dtype == torch.uint8 else x for x in (guide, source))
    g, p, shares, down = operands_of(guide, source, radius, mask, np.float32)
    pulls = planes(grad)
    small = table(eps, source)
    to_guide = np.zeros_like(g)
    to_source = np.empty_like(p)
    to_eps = np.zeros((len(g), g.shape[2]))
    for n, c in np.ndindex(p.shape[:2]):  # an image at a time, to hold few planes at once
        one = slice(n, n + 1)
        areas = (shares[n : n + 1] if len(shares) > 1 else shares, down)
        moments = empty(g[one], 6)
        run(_moments, moments.shape, g[one], p[one], *areas, pulls[one], c, moments)
        sums = sum_boxes(moments, radius)
        run(_unfit, sums.shape, sums, *areas, small[one], to_eps[one])
        gathered = sum_boxes(sums[:, :5], radius)
        run(_gather, sums.shape, moments, gathered, *areas, c, to_guide[one], to_source[one])
    return {
        "guide": tensor(to_guide, guide),
        "source": tensor(to_source, guide),
        "eps": per_image_sums(to_eps, guide),
    }
