"""The tone curves of a thumbnail. A program owns one image. Box means are products with band matrices."""

import triton
import triton.language as tl
from torch import Tensor

from .layers import times
from .pixels import luma
from .runtime import WITHOUT_SPILLS, Value, clip, dense, each, empty, greater, kernel, launch, option, program

_SIDE = 32


@program()
def _restore_cells(
    color: Value, t: Value, airlight: Value, radiance: Value, haze: Value, t0: Value, T0: tl.constexpr,
    cells: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one image."""
    n = tl.program_id(0).to(tl.int64)
    at = tl.arange(0, BLOCK)
    own = tl.load(t + n * cells + at, at < cells, 1.0)
    tl.store(haze + n, tl.sum(1 - own) / cells)
    gain = 1 / clip(own, option(t0, T0, n), 1.0)
    for c in tl.static_range(C):
        light = tl.load(airlight + (n * C + c) * cells + at, at < cells, 0.0)
        value = tl.load(color + (n * C + c) * cells + at, at < cells, 0.0)
        tl.store(radiance + (n * C + c) * cells + at, light + (value - light) * gain, at < cells)


@kernel
def radiance_and_haze(
    color: Tensor, t: Tensor, airlight: Tensor, t0: float | Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    count, channels, height, width = color.shape
    if mask is not None or max(height, width) > _SIDE:
        return NotImplemented
    out = empty(color, channels), empty(color, 1, 1, 1)
    sizes = height * width, channels, _SIDE * _SIDE
    given = dense(color), dense(t), dense(airlight)
    launch(_restore_cells, count, *given, *out, *each(t0, color), *sizes, **WITHOUT_SPILLS)
    return out


@triton.jit
def _averager(length: Value, radius: Value, SIDE: tl.constexpr) -> Value:
    """Each row holds the weights of one window, which shrinks at the border."""
    centre = tl.arange(0, SIDE)[:, None]
    other = tl.arange(0, SIDE)[None, :]
    inside = ((tl.abs(centre - other) <= radius) & (other < length) & (centre < length)).to(tl.float32)
    return inside / tl.maximum(tl.sum(inside, 1), 1.0)[:, None]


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
    fine = grey - times(times(_averager(height, 1, SIDE), grey), tl.trans(_averager(width, 1, SIDE)))

    # A neighbourhood is a box mean, applied twice.
    down = _averager(height, radius, SIDE)
    down = times(down, down)
    across = tl.trans(_averager(width, radius, SIDE))
    across = times(across, across)
    mean = times(times(down, grey), across)
    variance = greater(times(times(down, grey * grey), across) - mean * mean, 0.0)
    detail = times(times(down, fine * fine), across)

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
