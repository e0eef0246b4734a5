"""The tone curves of a thumbnail. A program owns one image. Box means are products with band matrices."""

import triton
import triton.language as tl
from torch import Tensor

from .pixels import luma
from .runtime import WITHOUT_SPILLS, Value, clip, dense, each, empty, greater, kernel, launch, option, program

_SIDE = 32


@triton.jit
def _averager(length: Value, radius: Value, SIDE: tl.constexpr) -> Value:
    """Each row holds the weights of one window, which shrinks at the border."""
    centre = tl.arange(0, SIDE)[:, None]
    other = tl.arange(0, SIDE)[None, :]
    inside = ((tl.abs(centre - other) <= radius) & (other < length) & (centre < length)).to(tl.float32)
    return inside / tl.maximum(tl.sum(inside, 1), 1.0)[:, None]


@triton.jit
def _times(first: Value, second: Value) -> Value:
    return tl.dot(first, second, input_precision="ieee")


@program()
def _fit(
    radiance: Value, haze: Value, out: Value, contrast: Value, CONTRAST: tl.constexpr, lift: Value,
    LIFT: tl.constexpr, height: Value, width: Value, radius: Value, faint: Value, thick: Value, mid: Value,
    spread: Value, noise: Value, C: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    y = tl.arange(0, SIDE)[:, None]
    x = tl.arange(0, SIDE)[None, :]
    at = y * width + x
    valid = (y < height) & (x < width)
    cells = height * width
    grey = tl.where(valid, luma(radiance, n, cells, at, valid, C, 1) - mid, 0.0)
    fine = grey - _times(_times(_averager(height, 1, SIDE), grey), tl.trans(_averager(width, 1, SIDE)))

    # A neighbourhood is a box mean, applied twice.
    down = _averager(height, radius, SIDE)
    down = _times(down, down)
    across = tl.trans(_averager(width, radius, SIDE))
    across = _times(across, across)
    mean = _times(_times(down, grey), across)
    variance = greater(_times(_times(down, grey * grey), across) - mean * mean, 0.0)
    detail = _times(_times(down, fine * fine), across)

    ramp = clip((tl.load(haze + n) - faint) / (thick - faint), 0.0, 1.0)
    amount = ramp * ramp * (3 - 2 * ramp)
    pivot = clip(mean + mid, 0.02, 0.98)
    least = spread / (1 + option(contrast, CONTRAST, n))
    wanted = greater(spread / tl.sqrt(variance + least * least) - 1, 0.0)
    out += n * 3 * cells + at
    tl.store(out, pivot, valid)
    tl.store(out + cells, 1 + wanted * detail / (detail + noise * noise) * amount, valid)
    tl.store(out + 2 * cells, pivot + (mid - pivot) * option(lift, LIFT, n) * amount, valid)


@kernel
def fit_tone_curves(
    radiance: Tensor,
    mask: Tensor | None,
    settings: tuple,
    haze: Tensor,
    contrast: float | Tensor,
    lift: float | Tensor,
) -> Tensor:
    count, channels, height, width = radiance.shape
    if mask is not None or max(height, width) > _SIDE:
        return NotImplemented
    out = empty(radiance, 3)
    options = *each(contrast, radiance), *each(lift, radiance)
    given = dense(radiance), dense(haze)
    launch(_fit, count, *given, out, *options, height, width, *settings, channels, _SIDE, **WITHOUT_SPILLS)
    return out
