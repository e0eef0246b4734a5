"""The gradient of `denoise_image`. A strip owns rows of it.

Each window's fit gives a gradient for its sums of I and of I·y. A pixel gathers those of the 25 windows that
it lies in, and adds its own.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .channels import load_channels
from .denoising import (
    HALO,
    SIZE,
    Source,
    blended,
    denoise_image,
    fit_at,
    source_of,
    sum_columns,
    valid_at,
    windows,
)
from .grid import boxes
from .pixels import BLUE, GREEN, RED, Colors, colors, grey_of, plus, scaled
from .runtime import Array, inline, jit, mask_planes, planes, run, scratch, tensor
from .scattering import within
from .simd import LANES, fill, get, put, store, where


@inline
def _dot(three: Colors, other: Colors) -> Any:
    return three[0] * other[0] + three[1] * other[1] + three[2] * other[2]


@inline
def _backward_fits(
    grad: Array, source: Source, mask_bytes: Array | None, y: int, eps: float, share: float, grad_sums: Array,
    grad_pixels: Array,
) -> None:  # fmt: skip
    """The gradients of row `y` with respect to its window sums, and directly to its own pixels."""
    _, channels, _, width = grad.shape
    weights = fill(RED), fill(GREEN), fill(BLUE)
    for x in range(0, width, LANES):
        pixel = load_channels(source.image, source.n, y, x)
        valid = valid_at(source, mask_bytes, y, x)
        fit = fit_at(source, mask_bytes, y, x, eps)
        r, g, b = blended(pixel, fit, valid, share)
        dr, dg, db = colors(grad, source.n, y, x, channels / 3)
        grad_result = dr * within(r, 0, 1), dg * within(g, 0, 1), db * within(b, 0, 1)
        grad_fitted = scaled(grad_result, share)

        grad_offset = _dot(grad_fitted, fit.slope)  # the offset is y − ȳ
        grad_covariance = scaled(
            plus(grad_fitted, weights, 0 - grad_offset),
            (grey_of(pixel) - fit.mean_grey) * fit.inverse_variance,
        )
        grad_mean_grey = 0 - grad_offset - _dot(grad_covariance, fit.mean)
        grad_mean = plus(plus(grad_fitted, grad_covariance, 0 - fit.mean_grey), weights, grad_mean_grey)
        own = plus(scaled(grad_result, 1 - share), weights, grad_offset)
        for c in range(3):
            put(grad_sums, (c, x + LANES), where(valid, grad_mean[c] * fit.inverse_area, 0))
            put(grad_sums, (3 + c, x + LANES), where(valid, grad_covariance[c] * fit.inverse_area, 0))
            put(grad_pixels, (c, x), where(valid, own[c], grad_result[c]))


@jit
def _sum_ring(ring: Array, width: int, sums: Array) -> None:
    for k in range(6):
        for x in range(LANES, width + LANES, LANES):
            total = fill(0)
            for slot in range(SIZE):
                total += get(ring, (slot, k, x))
            put(sums, (k, x), total)


@inline
def _backward_pixels(
    source: Source, mask_bytes: Array | None, sums: Array, own: Array, y: int, out: Array
) -> None:
    """Add to a row's direct gradient those of all windows that contain it."""
    _, channels, _, width = out.shape
    weights = fill(RED), fill(GREEN), fill(BLUE)
    for x in range(0, width, LANES):
        pixel = load_channels(source.image, source.n, y, x)
        valid = valid_at(source, mask_bytes, y, x)
        grad_products = windows(sums, 3, x)
        shared = plus(
            plus(windows(sums, 0, x), grad_products, grey_of(pixel)), weights, _dot(grad_products, pixel)
        )
        total = fill(0)
        for c in range(3):
            grad_value = get(own, (c, x)) + where(valid, shared[c], 0)
            total += grad_value
            if channels == 3:
                store(out, (source.n, c, y, x), grad_value)
        if channels == 1:
            store(out, (source.n, 0, y, x), total)


@jit
def _backward(
    grad: Array, image: Array, mask_bytes: Array | None, box: Array, eps: float, share: float, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    """A ring buffer holds the window gradients of five rows. Pixel gradients are written two rows later."""
    _, _, height, width = image.shape
    source = source_of(image, mask_bytes, box, n, max(top - HALO, 0))
    sums = scratch(6, width + 2 * LANES)  # with a vector of zeros at either end
    ring = np.zeros((SIZE, *sums.shape), np.float32)
    own = np.zeros((SIZE, 3, width + LANES), np.float32)
    for y in range(top - HALO, end + HALO):
        if 0 <= y < height:
            sum_columns(source, mask_bytes, y)
            _backward_fits(grad, source, mask_bytes, y, eps, share, ring[y % SIZE], own[y % SIZE])
        else:
            ring[y % SIZE] = 0
        if y - HALO >= top:
            _sum_ring(ring, width, sums)
            _backward_pixels(source, mask_bytes, sums, own[(y - HALO) % SIZE], y - HALO, out)


@denoise_image.gradient
def denoise_image_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float
) -> Gradients:
    source = planes(image)
    out = np.empty_like(source)
    given = planes(grad), source, mask_planes(mask), boxes(box)
    run(_backward, source.shape, *given, eps, share, out, cost=6)
    return {"image": tensor(out, image)}
