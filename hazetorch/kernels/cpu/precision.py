"""Conversion between uint8 and float32."""

import numpy as np
from torch import Tensor

from .runtime import Array, empty, jit, kernel, planes, run, tensor, unit
from .simd import LANES, load, store


@jit
def _rescale(image: Array, white: float, new_white: float, out: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        for y in range(top, end):
            for x in range(0, image.shape[3], LANES):
                store(out, (n, c, y, x), min(max(load(image, (n, c, y, x)) / white, 0), 1) * new_white)


def _convert(image: Tensor, dtype: type) -> Tensor:
    if image.ndim < 3 or not image.is_contiguous():
        return NotImplemented
    source = planes(image)
    out = empty(source, source.shape[1], dtype)
    run(_rescale, source.shape, source, unit(source), unit(out), out)
    return tensor(out, image)


@kernel
def from_uint8(values: Tensor) -> Tensor:
    return _convert(values, np.float32)


@kernel
def to_uint8(image: Tensor) -> Tensor:
    return _convert(image, np.uint8)
