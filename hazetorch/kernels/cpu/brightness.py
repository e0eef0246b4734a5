"""Per-pixel stages of the brightness map method. A strip owns rows."""

import numpy as np
import torch
from torch import Tensor

from .pixels import clip, exponential
from .runtime import Array, empty, jit, kernel, planes, run, table, tensor, unit
from .simd import LANES, differing, fill, load, store, where


@jit
def _rescale(values: Array, low: Array, span: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        for x in range(0, values.shape[3], LANES):
            store(out, (n, 0, y, x), (load(values, (n, 0, y, x)) - low[n, 0]) / span[n, 0])


@kernel
def rescale(values: Tensor, low: Tensor, span: Tensor) -> Tensor:
    source = planes(values)
    out = empty(source, 1)
    run(_rescale, source.shape, source, table(low, values), table(span, values), out)
    return tensor(out, values)


@jit
def _correct(
    dark: Array, bright: Array, options: Array, floor: float, out: tuple, n: int, top: int, end: int
) -> None:
    below, above, delta, sharpen = options[n]
    fused, gain, sky = out
    for y in range(top, end):
        for x in range(0, dark.shape[3], LANES):
            t = max(load(dark, (n, 0, y, x)), 0)
            holds = t >= below
            if not differing(holds, fill(1)):  # as in most of an image
                store(fused, (n, 0, y, x), t)
                store(gain, (n, 0, y, x), sharpen)
                store(sky, (n, 0, y, x), fill(0))
                continue
            b = load(bright, (n, 0, y, x))
            blend = b + (t - b) * max(t, b) / max(t + b, floor)
            value = where(holds, t, where(b >= above, (t + b) * 0.5 - delta, blend))
            store(fused, (n, 0, y, x), value)
            store(gain, (n, 0, y, x), where(t < below, exponential(min(value, 2)) - 1, sharpen))
            store(sky, (n, 0, y, x), (t < below) * (b >= above))


@kernel
def correct_by_brightness(
    coarse: Tensor,
    brightness: Tensor,
    below: Tensor,
    above: Tensor,
    delta: float | Tensor,
    sharpen: float | Tensor,
    floor: float,
) -> tuple[Tensor, Tensor, Tensor]:
    source = planes(coarse)
    options = np.concatenate([table(x, coarse) for x in (below, above, delta, sharpen)], 1)
    fused, gain, sky = out = empty(source, 1), empty(source, 1), empty(source, 1, np.uint8)
    run(_correct, source.shape, source, planes(brightness), options, floor, out)
    return tensor(fused, coarse), tensor(gain, coarse), tensor(sky.view(bool), coarse)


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
