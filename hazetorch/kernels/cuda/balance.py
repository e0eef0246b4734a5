"""The reflex image of the white balance method, and its restoration, in a launch each."""

import triton.language as tl
from torch import Tensor

from .pixels import channel, pitch, result_like, with_pitch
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
    own_tile,
    program,
    read,
    write,
)


@program()
def _split(
    image: Value, PITCH: tl.constexpr, reflex: Value, ambient: Value, white: Value, WHITE: tl.constexpr,
    height: Value, width: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one row of one channel."""
    n, c, y = own_tile(C, height)
    pixels = height * width
    total = tl.zeros((BLOCK,), tl.float32)
    for start in range(0, width, BLOCK):
        x = start + tl.arange(0, BLOCK)
        at = y * width + x
        value = read(channel(image, n, c, pixels, at, C, PITCH), x < width)
        value = clip(value / option(white, WHITE, n * C + c), 0.0, 1.0)
        write(channel(reflex, n, c, pixels, at, C, 1), value - 0.5 * value * value, x < width)
        total += value * value
    tl.store(ambient + tl.program_id(0), tl.sum(total) / (2 * width))


@kernel
def reflex_and_ambient(image: Tensor, light: Tensor) -> tuple[Tensor, Tensor]:
    channels, height, width = image.shape[-3:]
    reflex = empty(image, channels)
    ambient = empty(image, channels, height, 1)
    given = *with_pitch(image), reflex, ambient, *each(light, image, channels)
    launch(_split, ambient.numel(), *given, height, width, channels, BLOCK // 2)
    return reflex, ambient


@program("image", "t", "out", "pixels")
def _restore(
    image: Value, PITCH: tl.constexpr, t: Value, out: Value, OUT_PITCH: tl.constexpr, white: Value,
    WHITE: tl.constexpr, light: Value, LIGHT: tl.constexpr, t0: Value, T0: tl.constexpr, gain: Value,
    GAIN: tl.constexpr, pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK pixels of one image."""
    n, at, valid = flat_block(pixels, BLOCK)
    boost = 1 / clip(read(t + n * pixels + at, valid), option(t0, T0, n), 1.0) - 1
    for c in tl.static_range(C):
        plane = n * C + c
        value = read(channel(image, n, c, pixels, at, C, PITCH), valid)
        value = clip(value / option(white, WHITE, plane), 0.0, 1.0)
        reflex = value - 0.5 * value * value
        radiance = clip(reflex + (reflex - option(light, LIGHT, plane)) * boost, 0.0, 1.0)
        exposed = clip(radiance * option(gain, GAIN, n), 0.0, 1.0)
        write(channel(out, n, c, pixels, at, C, OUT_PITCH), exposed, valid)


@kernel
def restore_reflex(
    image: Tensor, white: Tensor, t: Tensor, light: Tensor, t0: float | Tensor, gain: Tensor
) -> Tensor:
    channels = image.shape[-3]
    out = result_like(image)
    given = *with_pitch(image), dense(t), out, pitch(out)
    colors = *each(white, image, channels), *each(light, image, channels)
    options = *each(t0, image), *each(gain, image)
    launch(_restore, all_blocks(image), *given, *colors, *options, area(image), channels, BLOCK)
    return out
