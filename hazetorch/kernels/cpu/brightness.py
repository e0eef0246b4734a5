"""The per-pixel correction of the brightness map method. A strip owns rows."""

import numpy as np
from torch import Tensor

from .pixels import exponential
from .runtime import Array, empty, jit, kernel, planes, run, table, tensor
from .simd import LANES, differing, fill, load, store, where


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
