"""White balance and the split into reflex and ambient light, in one pass.

With B = clip(I / A), a strip writes its rows of the reflex B − B² / 2, and each row's mean of B² / 2.
"""

import numpy as np
from torch import Tensor

from .runtime import Array, empty, jit, kernel, planes, run, table, tensor, unit
from .simd import LANES, fill, load, store, total


@jit
def _split(image: Array, gain: Array, out: Array, means: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        for y in range(top, end):
            ambient = fill(0)
            for x in range(0, image.shape[3], LANES):
                value = min(max(load(image, (n, c, y, x)) * gain[n, c], 0), 1)
                store(out, (n, c, y, x), value - 0.5 * value * value)
                ambient += 0.5 * value * value
            means[n, c, y, 0] = total(ambient) / image.shape[3]


@kernel
def reflex_and_ambient(image: Tensor, light: Tensor) -> tuple[Tensor, Tensor]:
    source = planes(image)
    out = empty(source, source.shape[1])
    means = np.empty((*source.shape[:3], 1), np.float32)
    run(_split, source.shape, source, 1 / table(light, image, source.shape[1]) / unit(source), out, means)
    return tensor(out, image), tensor(means, image)
