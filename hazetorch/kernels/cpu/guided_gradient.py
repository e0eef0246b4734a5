"""The gradient of the grey-guide filter, in three passes over rows with box sums between them.

With G the gradient of the result, a window's slope a gets Σ G·g / area, and its offset Σ G / area.
From those follow the gradients of its four sums. A pixel gathers them from the windows that hold it:

    ∂p = Σ grad_p + g·Σ grad_gp,    ∂g = G·mean(a) + Σ grad_g + 2g·Σ grad_gg + p·Σ grad_gp
"""

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients
from .box import sum_boxes
from .guided import fit_window, grey_guided_filter, operands_of, share_at
from .runtime import Array, empty, jit, per_image_sums, planes, run, table, tensor
from .simd import LANES, fill, load, store, total, where


@jit
def _moments(
    guide: Array, source: Array, shares: Array, down: Array, grad: Array, c: int, out: Array, n: int,
    top: int, end: int,
) -> None:  # fmt: skip
    """The terms that the windows sum. Centring them preserves small variances in float32."""
    for y in range(top, end):
        for x in range(0, guide.shape[3], LANES):
            share = share_at(shares, down, n, y, x)
            g = (load(guide, (n, 0, y, x)) - 0.5) * (share > 0)
            p = (load(source, (n, c, y, x)) - 0.5) * (share > 0)
            grad_value = where(share, load(grad, (n, c, y, x)) * share, 0)
            for k, value in enumerate((g, p, g * g, g * p, grad_value * g, grad_value)):
                store(out, (n, k, y, x), value)


@jit
def _backward_fit(
    sums: Array, shares: Array, down: Array, eps: Array, grad_eps: Array, n: int, top: int, end: int
) -> None:
    """Replace each window's sums by its slope and by the gradients of its four sums."""
    for y in range(top, end):
        grad_eps_sum = fill(0)
        for x in range(0, sums.shape[3], LANES):
            share = share_at(shares, down, n, y, x)
            g = load(sums, (n, 0, y, x)) * share
            p = load(sums, (n, 1, y, x)) * share
            gg = load(sums, (n, 2, y, x)) * share
            gp = load(sums, (n, 3, y, x)) * share
            slope, _, divisor = fit_window(g, p, gg, gp, eps[n, 0])
            grad_offset = load(sums, (n, 5, y, x))
            grad_gp = (load(sums, (n, 4, y, x)) - grad_offset * g) / divisor
            grad_gg = 0 - grad_gp * slope
            grad_g = 0 - grad_offset * slope - grad_gp * p - 2 * grad_gg * g
            grad_p = grad_offset - grad_gp * g
            grad_eps_sum += grad_gg
            for k, value in enumerate(
                (slope, grad_g * share, grad_p * share, grad_gg * share, grad_gp * share)
            ):
                store(sums, (n, k, y, x), value)
        grad_eps[n, y] += total(grad_eps_sum)


@jit
def _gather(
    moments: Array, sums: Array, shares: Array, down: Array, c: int, grad_guide: Array, grad_source: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    for y in range(top, end):
        for x in range(0, sums.shape[3], LANES):
            mask_bytes = share_at(shares, down, n, y, x) > 0
            grad_gp = load(sums, (n, 4, y, x))
            g = load(moments, (n, 0, y, x))
            p = load(moments, (n, 1, y, x))
            own = load(moments, (n, 5, y, x)) * load(sums, (n, 0, y, x)) + load(sums, (n, 1, y, x))
            own += 2 * g * load(sums, (n, 3, y, x)) + p * grad_gp
            store(grad_guide, (n, 0, y, x), load(grad_guide, (n, 0, y, x)) + own * mask_bytes)
            store(grad_source, (n, c, y, x), (load(sums, (n, 2, y, x)) + g * grad_gp) * mask_bytes)


@grey_guided_filter.gradient
def grey_guided_filter_gradient(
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
    grads = planes(grad)
    small = table(eps, source)
    grad_guide = np.zeros_like(g)
    grad_source = np.empty_like(p)
    grad_eps = np.zeros((len(g), g.shape[2]))
    for n, c in np.ndindex(p.shape[:2]):  # an image at a time, to hold few planes at once
        one = slice(n, n + 1)
        areas = (shares[n : n + 1] if len(shares) > 1 else shares, down)
        moments = empty(g[one], 6)
        run(_moments, moments.shape, g[one], p[one], *areas, grads[one], c, moments)
        sums = sum_boxes(moments, radius)
        run(_backward_fit, sums.shape, sums, *areas, small[one], grad_eps[one])
        gathered = sum_boxes(sums[:, :5], radius)
        run(_gather, sums.shape, moments, gathered, *areas, c, grad_guide[one], grad_source[one])
    return {
        "guide": tensor(grad_guide, guide),
        "source": tensor(grad_source, guide),
        "eps": per_image_sums(grad_eps, guide),
    }
