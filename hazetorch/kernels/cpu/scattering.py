"""The scattering model inverted, in one pass that reads and writes uint8 or float32 directly.

A strip owns rows. With J = I + (I − A)·(1/t − 1), a gradient G on J gives G / t on I, −G·(1/t − 1) on A, and
−Σ G·(I − A) / t² on t, or on t0 where t is below that.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .channels import load_channels, store_channels
from .pixels import clipped
from .runtime import (
    Array,
    empty,
    inline,
    jit,
    kernel,
    per_image_sums,
    planes,
    run,
    table,
    tensor,
    unit,
)
from .simd import LANES, fill, load, store, total, where


@inline
def boost_for(t: Any, t0: float) -> Any:
    """`1 / t − 1`: how far each pixel moves from the airlight. It is exactly 0 without haze."""
    return 1 / min(max(t, t0), 1) - 1


@inline
def within(value: Any, low: float, high: float) -> Any:
    """1 where clipping to [low, high] passes the gradient."""
    return (value >= low) * (value <= high)


@jit
def _invert(
    image: Array, t: Array, light: Array, t0: Array, white: float, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, _, width = image.shape
    floor = t0[n, 0]
    u, v, w = light[n, 0], light[n, channels // 2], light[n, channels - 1]
    for y in range(top, end):
        for x in range(0, width, LANES):
            boost = boost_for(load(t, (n, 0, y, x)), floor)
            r, g, b = load_channels(image, n, y, x)
            pixel = r + (r - u) * boost, g + (g - v) * boost, b + (b - w) * boost
            store_channels(out, n, y, x, clipped(pixel, white))


@kernel
def invert_scattering(image: Tensor, t: Tensor, light: Tensor, t0: float | Tensor) -> Tensor:
    if t.shape != (*image.shape[:-3], 1, *image.shape[-2:]) or light.shape[-2:] != (1, 1):
        return NotImplemented
    source = planes(image)
    out = np.empty_like(source)
    levels = table(light, image, source.shape[1]) * unit(source)
    run(_invert, source.shape, source, planes(t), levels, table(t0, image), unit(source), out)
    return tensor(out, image)


@jit
def _backward(
    grad: Array, image: Array, t: Array, light: Array, t0: Array, grad_image: Array, grad_t: Array,
    sums: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """`sums` gets each row's gradient of the airlight's channels, then of t0."""
    channels = image.shape[1]
    for y in range(top, end):
        lanes = np.zeros((channels + 1, LANES), np.float32)
        for x in range(0, image.shape[3], LANES):
            raw = load(t, (n, 0, y, x))
            boost = boost_for(raw, t0[n, 0])
            grad_value = fill(0)
            for c in range(channels):
                value = load(image, (n, c, y, x))
                g = where(within(value + (value - light[n, c]) * boost, 0, 1), load(grad, (n, c, y, x)), 0)
                store(grad_image, (n, c, y, x), g + g * boost)
                store(lanes, (c, 0), load(lanes, (c, 0)) - g * boost)
                grad_value -= g * (value - light[n, c]) * (boost + 1) * (boost + 1)
            store(grad_t, (n, 0, y, x), where(within(raw, t0[n, 0], 1), grad_value, 0))
            store(lanes, (channels, 0), load(lanes, (channels, 0)) + where(raw < t0[n, 0], grad_value, 0))
        for c in range(channels + 1):
            sums[n, c, y] = total(load(lanes, (c, 0)))


@invert_scattering.gradient
def invert_scattering_gradient(
    grad: Tensor, needs: list[str], image: Tensor, t: Tensor, light: Tensor, t0: float | Tensor
) -> Gradients:
    source = planes(image)
    channels = image.shape[-3]
    grad_image = np.empty_like(source)
    grad_t = empty(source, 1)
    sums = np.empty((len(source), channels + 1, source.shape[2]))
    options = (table(light, image, channels), table(t0, image))
    run(_backward, source.shape, planes(grad), source, planes(t), *options, grad_image, grad_t, sums)
    grad_light, grad_t0 = per_image_sums(sums, image).split(channels, -3)
    return {
        "image": tensor(grad_image, image),
        "t": tensor(grad_t, image),
        "light": grad_light,
        "t0": grad_t0,
    }
