"""The restoration of the white balance method in one launch. A program owns BLOCK pixels of one image."""

import triton
import triton.language as tl
from torch import Tensor

from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    clip,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    read,
    write,
)


@triton.jit
def _restore(
    image: Value, t: Value, out: Value, white: Value, WHITE: tl.constexpr, light: Value, LIGHT: tl.constexpr,
    t0: Value, T0: tl.constexpr, gain: Value, GAIN: tl.constexpr, pixels: Value, C: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, valid = flat_block(pixels, BLOCK)
    boost = 1 / clip(read(t + n * pixels + at, valid), option(t0, T0, n), 1.0) - 1
    for c in tl.static_range(C):
        plane = n * C + c
        value = clip(read(image + plane * pixels + at, valid) / option(white, WHITE, plane), 0.0, 1.0)
        reflex = value - 0.5 * value * value
        radiance = clip(reflex + (reflex - option(light, LIGHT, plane)) * boost, 0.0, 1.0)
        write(out + plane * pixels + at, clip(radiance * option(gain, GAIN, n), 0.0, 1.0), valid)


@kernel
def restore_reflex(
    image: Tensor, white: Tensor, t: Tensor, light: Tensor, t0: float | Tensor, gain: Tensor
) -> Tensor:
    channels = image.shape[-3]
    out = empty(image, channels, dtype=image.dtype)
    colors = *each(white, image, channels), *each(light, image, channels)
    options = *each(t0, image), *each(gain, image)
    launch(
        _restore,
        all_blocks(image),
        dense(image),
        dense(t),
        out,
        *colors,
        *options,
        area(image),
        channels,
        BLOCK,
    )
    return out
