"""Per-pixel steps of the brightness map method, each as its stage has it. A strip owns rows."""

import numpy as np
from torch import Tensor

from .runtime import Array, empty, jit, kernel, planes, run, table, tensor
from .simd import LANES, load, store, where


@jit
def _blend(
    dark: Array, bright: Array, limits: Array, floor: float, out: Array, n: int, top: int, end: int
) -> None:
    below = limits[n, 0]
    above = limits[n, 1]
    delta = limits[n, 2]
    for c in range(dark.shape[1]):
        for y in range(top, end):
            for x in range(0, dark.shape[3], LANES):
                t = load(dark, (n, c, y, x))
                b = load(bright, (n, 0, y, x))
                blend = b + (t - b) * max(t, b) / max(t + b, floor)
                raised = where(b >= above, (t + b) * 0.5 - delta, blend)
                store(out, (n, c, y, x), where(t >= below, t, raised))


@kernel
def blend_maps(
    t: Tensor, b: Tensor, below: float | Tensor, above: float | Tensor, delta: float | Tensor, floor: float
) -> Tensor:
    source = planes(t)
    limits = np.hstack([table(x, t) for x in (below, above, delta)])
    out = empty(source, source.shape[1])
    run(_blend, source.shape, source, planes(b), limits, floor, out)
    return tensor(out, t)


@jit
def _sharpen(image: Array, low: Array, amount: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        for c in range(image.shape[1]):
            for x in range(0, image.shape[3], LANES):
                base = load(low, (n, c, y, x))
                value = base + (load(image, (n, c, y, x)) - base) * load(amount, (n, 0, y, x))
                store(out, (n, c, y, x), min(max(value, 0), 1))


@kernel
def scale_detail(image: Tensor, low: Tensor, amount: Tensor) -> Tensor:
    source = planes(image)
    out = np.empty_like(source)
    run(_sharpen, out.shape, source, planes(low), planes(amount), out)
    return tensor(out, image)
