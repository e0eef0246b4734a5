"""RGB between interleaved and planar order; torch and NumPy copy these one value at a time."""

import numpy as np
from torch import Tensor

from .runtime import Array, jit, kernel, planes, run, tensor


@jit
def _split(pixels: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        row = pixels[n, y]
        r = out[n, 0, y]
        g = out[n, 1, y]
        b = out[n, 2, y]
        for x in range(len(r)):
            r[x] = row[3 * x]
            g[x] = row[3 * x + 1]
            b[x] = row[3 * x + 2]


@jit
def _merge(image: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        row = out[n, y]
        r = image[n, 0, y]
        g = image[n, 1, y]
        b = image[n, 2, y]
        for x in range(len(r)):
            row[3 * x] = r[x]
            row[3 * x + 1] = g[x]
            row[3 * x + 2] = b[x]


@kernel
def to_planar(image: Tensor) -> Tensor:
    if image.shape[-3] != 3 or image.stride(-3) != 1:
        return NotImplemented
    pixels = planes(image.movedim(-3, -1))
    count, height, width, _ = pixels.shape
    out = np.empty((count, 3, height, width), pixels.dtype)
    run(_split, out.shape, pixels.reshape(count, height, -1), out)
    return tensor(out, image)


@kernel
def interleaved(image: Tensor) -> Tensor:
    if image.shape[-3] != 3 or not image.is_contiguous():
        return NotImplemented
    source = planes(image)
    count, _, height, width = source.shape
    out = np.empty((count, height, width, 3), source.dtype)
    run(_merge, source.shape, source, out.reshape(count, height, -1))
    return tensor(out, image)
