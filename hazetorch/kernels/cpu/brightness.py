"""Per-pixel stages of the brightness map method. A strip owns rows."""

import numpy as np
import torch
from torch import Tensor

from .pixels import clip, exponential
from .runtime import Array, empty, jit, kernel, planes, run, table, tensor, unit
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
def _find_sky(dark: Array, bright: Array, limits: Array, out: Array, n: int, top: int, end: int) -> None:
    below = limits[n, 0]
    above = limits[n, 1]
    for y in range(top, end):
        for x in range(0, dark.shape[3], LANES):
            fails = load(dark, (n, 0, y, x)) < below
            store(out, (n, 0, y, x), fails * (load(bright, (n, 0, y, x)) >= above))


@kernel
def find_sky(coarse: Tensor, brightness: Tensor, below: Tensor, above: Tensor) -> Tensor:
    source = planes(coarse)
    limits = np.hstack([table(below, coarse), table(above, coarse)])
    out = empty(source, 1, np.uint8)
    run(_find_sky, source.shape, source, planes(brightness), limits, out)
    return tensor(out.view(bool), coarse)


@jit
def _gain(dark: Array, fused: Array, options: Array, out: Array, n: int, top: int, end: int) -> None:
    below = options[n, 0]
    default = options[n, 1]
    for y in range(top, end):
        for x in range(0, dark.shape[3], LANES):
            reduced = exponential(min(load(fused, (n, 0, y, x)), 2)) - 1
            store(out, (n, 0, y, x), where(load(dark, (n, 0, y, x)) < below, reduced, default))


@kernel
def detail_gain(coarse: Tensor, fused: Tensor, below: Tensor, default: float | Tensor) -> Tensor:
    source = planes(coarse)
    options = np.hstack([table(below, coarse), table(default, coarse)])
    out = empty(source, 1)
    run(_gain, source.shape, source, planes(fused), options, out)
    return tensor(out, coarse)


@jit
def _sharpen(
    image: Array, low: Array, amount: Array, white: float, out: Array, n: int, top: int, end: int
) -> None:
    for y in range(top, end):
        for c in range(image.shape[1]):
            for x in range(0, image.shape[3], LANES):
                base = load(low, (n, c, y, x))
                value = base + (load(image, (n, c, y, x)) - base) * load(amount, (n, 0, y, x))
                store(out, (n, c, y, x), clip(value) * white)


@kernel
def scale_detail(image: Tensor, low: Tensor, amount: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype not in (torch.uint8, torch.float32):
        return NotImplemented
    source = planes(image)
    out = empty(source, source.shape[1], np.uint8 if dtype == torch.uint8 else np.float32)
    run(_sharpen, out.shape, source, planes(low), planes(amount), unit(out), out)
    return tensor(out, image)
