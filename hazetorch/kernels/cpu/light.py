"""A gain for each channel with a shoulder, and its gradient. A strip owns rows.

With z = x·w, o = max(z − KNEE, 0) and c = (w − 1)/((1 − KNEE)·(w − KNEE)), the result is z − o²·c/(1 + o·c).
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from ..geometry import KNEE
from .pixels import Colors
from .runtime import Array, inline, jit, kernel, planes, run, table, tensor
from .simd import LANES, differing, fill, load, store, total

NO_LIGHT = np.empty((0, 2, 3), np.float32)


@jit
def _curves(gains: Array, white: float) -> Array:
    out = np.empty((len(gains), 2, 3), np.float32)
    for n, c in np.ndindex(gains.shape):
        out[n, 0, c] = gains[n, c]
        out[n, 1, c] = (gains[n, c] - 1) / ((gains[n, c] - KNEE) * (1 - KNEE) * white)
    return out


def curves_of(gains: Tensor | None, image: Tensor, white: float = 1) -> Array:
    """`(N, 2, 3)`: w and c of each of three channels, for values from 0 to `white`."""
    return NO_LIGHT if gains is None else _curves(table(gains, image, 3), float(white))


@inline
def _lit(value: Any, gain: float, bend: float, white: float) -> Any:
    linear = value * gain
    below = min(linear, np.float32(KNEE * white))
    over = linear - below
    return min(below + over / (1 + over * bend), white)


@inline
def curve_numbers(curves: Array, n: int) -> tuple[Colors, Colors]:
    """Read before a loop, since the compiler cannot know that its stores leave them alone."""
    gains = curves[n, 0, 0], curves[n, 0, 1], curves[n, 0, 2]
    return gains, (curves[n, 1, 0], curves[n, 1, 1], curves[n, 1, 2])


@inline
def lit_colors(pixel: Colors, numbers: tuple[Colors, Colors], white: float) -> Colors:
    gains, bends = numbers
    linear = pixel[0] * gains[0], pixel[1] * gains[1], pixel[2] * gains[2]
    brightest = max(max(linear[0], linear[1]), linear[2])
    if not differing(brightest > np.float32(KNEE * white), fill(0)):  # as in most of an image
        return linear
    return (
        _lit(pixel[0], gains[0], bends[0], white),
        _lit(pixel[1], gains[1], bends[1], white),
        _lit(pixel[2], gains[2], bends[2], white),
    )


@jit
def _correct(image: Array, curves: Array, out: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        gain = curves[n, 0, c]
        bend = curves[n, 1, c]
        for y in range(top, end):
            for x in range(0, image.shape[3], LANES):
                store(out, (n, c, y, x), _lit(load(image, (n, c, y, x)), gain, bend, 1))


@kernel
def correct_light(image: Tensor, gains: Tensor) -> Tensor:
    source = planes(image)
    out = np.empty_like(source)
    run(_correct, source.shape, source, curves_of(gains, image), out)
    return tensor(out, image)


@jit
def _backward(
    grad: Array, image: Array, curves: Array, out: Array, sums: Array, n: int, top: int, end: int
) -> None:
    for c in range(image.shape[1]):
        gain = curves[n, 0, c]
        bend = curves[n, 1, c]
        per_room = np.float32(1 / (gain - KNEE))
        for y in range(top, end):
            grad_gain = fill(0)
            for x in range(0, image.shape[3], LANES):
                value = load(image, (n, c, y, x))
                over = max(value * gain - np.float32(KNEE), 0)
                grad_linear = load(grad, (n, c, y, x)) / ((1 + over * bend) * (1 + over * bend))
                store(out, (n, c, y, x), grad_linear * gain)
                grad_gain += grad_linear * (value - (over * per_room) * (over * per_room))
            sums[n, c, y, 0] = total(grad_gain)


@correct_light.gradient
def correct_light_gradient(grad: Tensor, needs: list[str], image: Tensor, gains: Tensor) -> Gradients:
    source = planes(image)
    out = np.empty_like(source)
    sums = np.empty((*source.shape[:3], 1), np.float32)
    run(_backward, source.shape, planes(grad), source, curves_of(gains, image), out, sums)
    return {"image": tensor(out, image), "gains": tensor(sums.sum(2, keepdims=True), image)}
