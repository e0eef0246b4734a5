"""The full-size passes of the white balance method. A strip owns rows.

With B = clip(I / A), the reflex image is B − B² / 2 and the ambient image B² / 2.
"""

import numpy as np
from torch import Tensor

from .pixels import clip
from .runtime import Array, empty, jit, kernel, planes, run, table, tensor, unit
from .scattering import boost_for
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


@jit
def _restore(
    image: Array, balance: Array, t: Array, light: Array, t0: Array, gain: Array, white: float, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    for y in range(top, end):
        for x in range(0, image.shape[3], LANES):
            boost = boost_for(load(t, (n, 0, y, x)), t0[n, 0])
            for c in range(image.shape[1]):
                value = clip(load(image, (n, c, y, x)) * balance[n, c])
                # `min` prevents an FMA, so this rounds as `_split` does.
                reflex = value - min(0.5 * value * value, 1)
                radiance = clip(reflex + (reflex - light[n, c]) * boost)
                store(out, (n, c, y, x), clip(radiance * gain[n, 0]) * white)


@kernel
def restore_reflex(
    image: Tensor, white: Tensor, t: Tensor, light: Tensor, t0: float | Tensor, gain: Tensor
) -> Tensor:
    source = planes(image)
    channels = source.shape[1]
    out = np.empty_like(source)
    balance = 1 / table(white, image, channels) / unit(source)
    options = table(light, image, channels), table(t0, image), table(gain, image)
    run(_restore, source.shape, source, balance, planes(t), *options, unit(source), out)
    return tensor(out, image)
