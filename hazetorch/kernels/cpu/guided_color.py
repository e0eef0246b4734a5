"""The guided filter's model for a colour guide: products, box sums, and a 3×3 solve at each pixel.

A strip owns rows. The solve is that of `functional.guided.solve_ridge`.
"""

import numpy as np
import torch
from torch import Tensor

from .box import sum_boxes
from .guided import FINE_EPS, operands_of, share_at
from .pixels import colors
from .runtime import Array, empty, jit, kernel, run, table, tensor
from .simd import LANES, load, store


@jit
def _products(guide: Array, source: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        for x in range(0, out.shape[3], LANES):
            r, g, b = colors(guide, n, y, x, 1)
            r, g, b = r - 0.5, g - 0.5, b - 0.5
            p = load(source, (n, 0, y, x))
            products = r, g, b, p, r * r, r * g, r * b, g * g, g * b, b * b, r * p, g * p, b * p
            for k, value in enumerate(products):
                store(out, (n, k, y, x), value)


@jit
def _solve(
    sums: Array, shares: Array, down: Array, eps: Array, out: Array, n: int, top: int, end: int
) -> None:
    for y in range(top, end):
        for x in range(0, out.shape[3], LANES):
            s = share_at(shares, down, n, y, x)
            r, g, b = load(sums, (n, 0, y, x)) * s, load(sums, (n, 1, y, x)) * s, load(sums, (n, 2, y, x)) * s
            p = load(sums, (n, 3, y, x)) * s
            rg = load(sums, (n, 5, y, x)) * s - r * g
            rb = load(sums, (n, 6, y, x)) * s - r * b
            d0 = max(load(sums, (n, 4, y, x)) * s - r * r, 0) + eps[n, 0]
            l1, l2 = rg / d0, rb / d0
            d1 = max(load(sums, (n, 7, y, x)) * s - g * g - l1 * rg, 0) + eps[n, 0]
            cross = load(sums, (n, 8, y, x)) * s - g * b - l1 * rb
            d2 = max(load(sums, (n, 9, y, x)) * s - b * b - l2 * rb - cross * cross / d1, 0) + eps[n, 0]
            y0 = load(sums, (n, 10, y, x)) * s - r * p
            y1 = load(sums, (n, 11, y, x)) * s - g * p - l1 * y0
            blue = (load(sums, (n, 12, y, x)) * s - b * p - l2 * y0 - cross / d1 * y1) / d2
            green = (y1 - cross * blue) / d1
            red = y0 / d0 - l1 * green - l2 * blue
            offset = p - red * (r + 0.5) - green * (g + 0.5) - blue * (b + 0.5)
            for k, value in enumerate((red, green, blue, offset)):
                store(out, (n, k, y, x), value)


@kernel
def fit_affine(
    guide: Tensor, source: Tensor, radius: int, eps: float | Tensor, mask: Tensor | None
) -> Tensor:
    small = table(eps, guide)
    is_float_color = guide.shape[-3] == 3 and torch.uint8 not in (guide.dtype, source.dtype)
    if mask is not None or not is_float_color or small.min() < FINE_EPS:
        return NotImplemented
    g, p, shares, down = operands_of(guide, source, radius, None, np.float32)
    products = empty(g, 13)
    fits = empty(g, 4)
    centre = p.mean((2, 3), keepdims=True)  # so that a constant comes back exactly
    run(_products, g.shape, g, p - centre, products)
    run(_solve, g.shape, sum_boxes(products, radius), shares, down, small, fits)
    model = sum_boxes(fits, radius) * (shares * down[:, None])
    model[:, 3:] += centre
    return tensor(model, guide)
