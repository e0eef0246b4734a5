"""The scattering model inverted, and its gradient, in a launch each; `cpu/scattering.py` has the formulas.

A program owns BLOCK pixels of one image, in all channels.
"""

from typing import Any

import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .pixels import channel, pitch, result_like, with_pitch
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    blocks,
    clip,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    passed,
    program,
    read,
    write,
)


@program("image", "t", "out", "pixels")
def _invert(
    image: Value, PITCH: tl.constexpr, t: Value, out: Value, OUT_PITCH: tl.constexpr, light: Value,
    LIGHT: tl.constexpr, t0: Value, T0: tl.constexpr, pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, valid = flat_block(pixels, BLOCK)
    boost = 1 / clip(read(t + n * pixels + at, valid), option(t0, T0, n), 1.0) - 1
    for c in tl.static_range(C):
        value = read(channel(image, n, c, pixels, at, C, PITCH), valid)
        radiance = value + (value - option(light, LIGHT, n * C + c)) * boost
        write(channel(out, n, c, pixels, at, C, OUT_PITCH), clip(radiance, 0.0, 1.0), valid)


@kernel
def invert_scattering(image: Tensor, t: Tensor, light: Tensor, t0: float | Tensor) -> Tensor:
    if t.shape != (*image.shape[:-3], 1, *image.shape[-2:]) or light.shape[-2:] != (1, 1):
        return NotImplemented
    channels = image.shape[-3]
    out = result_like(image)
    given = *with_pitch(image), dense(t), out, pitch(out)
    options = *each(light, image, channels), *each(t0, image)
    launch(_invert, all_blocks(image), *given, *options, area(image), channels, BLOCK)
    return out


@program("grad", "image", "t", "grad_image", "grad_t", "pixels")
def _backward(
    grad: Value, GRAD_PITCH: tl.constexpr, image: Value, PITCH: tl.constexpr, t: Value, grad_image: Value,
    grad_t: Value, sums: Value, light: Value, LIGHT: tl.constexpr, t0: Value, T0: tl.constexpr, pixels: Value,
    C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`sums` gets this program's gradients of the airlight's channels, then of t0."""
    n, at, valid = flat_block(pixels, BLOCK)
    raw = read(t + n * pixels + at, valid)
    floor = option(t0, T0, n)
    grad_value = tl.zeros(at.shape, tl.float32)
    gain = 1 / clip(raw, floor, 1.0)
    sums = sums + tl.program_id(0).to(tl.int64) * (C + 1)
    for c in tl.static_range(C):
        value = read(channel(image, n, c, pixels, at, C, PITCH), valid)
        excess = value - option(light, LIGHT, n * C + c)
        g = read(channel(grad, n, c, pixels, at, C, GRAD_PITCH), valid)
        g = passed(g, value + excess * (gain - 1), 0.0, 1.0)
        if grad_image is not None:
            write(channel(grad_image, n, c, pixels, at, C, 1), g * gain, valid)
        tl.store(sums + c, tl.sum(g * (1 - gain)))
        grad_value -= g * excess * gain * gain
    write(grad_t + n * pixels + at, passed(grad_value, raw, floor, 1.0), valid)
    tl.store(sums + C, tl.sum(tl.where(raw < floor, grad_value, 0.0)))


@invert_scattering.gradient
def invert_scattering_gradient(
    grad: Tensor, needs: list[str], image: Tensor, t: Tensor, light: Tensor, t0: float | Tensor
) -> Gradients:
    channels = image.shape[-3]
    grad_image: Any = empty(image, channels, dtype=image.dtype) if "image" in needs else None
    grad_t = empty(image, 1)
    sums = empty(image, blocks(image), channels + 1)
    given = *with_pitch(grad), *with_pitch(image), dense(t)
    options = *each(light, image, channels), *each(t0, image)
    launch(
        _backward, all_blocks(image), *given, grad_image, grad_t, sums, *options, area(image), channels, BLOCK
    )
    grad_light, grad_t0 = sums.sum(-2)[..., None, None].split(channels, -3)
    return {"image": grad_image, "t": grad_t, "light": grad_light, "t0": grad_t0}
