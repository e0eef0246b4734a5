"""Grey as a weighted sum of the channels, and exposure as a clipped product. A strip owns rows."""

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .pixels import clip, colors
from .runtime import Array, empty, jit, kernel, planes, run, table, tensor, unit
from .simd import LANES, load, store

Weights = tuple[float, float, float]


@jit
def _weigh(image: Array, weights: Array, out: Array, n: int, top: int, end: int) -> None:
    u, v, w = weights[0], weights[1], weights[2]
    for y in range(top, end):
        for x in range(0, image.shape[3], LANES):
            r, g, b = colors(image, n, y, x, 1)
            store(out, (n, 0, y, x), u * r + v * g + w * b)


@kernel
def weighted_sum(image: Tensor, weights: Weights) -> Tensor:
    source = planes(image)
    out = empty(source, 1)
    run(_weigh, source.shape, source, np.array(weights, np.float32) / unit(source), out)
    return tensor(out, image)


@weighted_sum.gradient
def weighted_sum_gradient(grad: Tensor, needs: list[str], image: Tensor, weights: Weights) -> Gradients:
    return {"image": grad * grad.new_tensor(weights)[:, None, None]}


@jit
def _expose(image: Array, gain: Array, out: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        for y in range(top, end):
            for x in range(0, image.shape[3], LANES):
                store(out, (n, c, y, x), clip(load(image, (n, c, y, x)) * gain[n, 0]))


@kernel
def scale_and_clip(pixels: Tensor, gain: float | Tensor) -> Tensor:
    source = planes(pixels)
    out = np.empty_like(source)
    run(_expose, source.shape, source, table(gain, pixels), out)
    return tensor(out, pixels)
