"""Blocks of pixels as three colours. A grey image reads as three equal channels.

`PITCH` is the distance from one pixel to the next: 1 if the image is planar, and 3 if it is interleaved.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..geometry import BT601, is_channels_last
from .runtime import Value, dense, empty, read, write

# These must be the right operand of a product, or Triton's interpreter treats the product as a constant.
RED, GREEN, BLUE = map(tl.constexpr, BT601)


def pitch(image: Tensor) -> int:
    return 3 if image.shape[-3] == 3 and image.stride(-3) == 1 else 1


def with_pitch(image: Tensor) -> tuple[Tensor, int]:
    """The image without gaps, in the layout that it has, and its `PITCH`."""
    if pitch(image) == 1:
        return dense(image), 1
    return dense(image.movedim(-3, -1)), 3


def result_like(image: Tensor) -> Tensor:
    """An output of the image's shape and type, which is `channels_last` if the image is."""
    if is_channels_last(image):
        return torch.empty_like(image)
    return empty(image, image.shape[-3], dtype=image.dtype)


@triton.jit
def channel(
    image: Value, n: Value, c: Value, pixels: Value, at: Value, C: tl.constexpr, PITCH: tl.constexpr
) -> Value:
    """Pointers to channel `c` of some pixels of image `n`."""
    if PITCH == 1:  # noqa: SIM108
        first = image + (n * C + c) * pixels
    else:
        first = image + n * C * pixels + c
    return first + at * PITCH


@triton.jit
def colors(
    image: Value, n: Value, pixels: Value, at: Value, valid: Value, C: tl.constexpr, PITCH: tl.constexpr = 1
) -> Value:
    r = read(channel(image, n, 0, pixels, at, C, PITCH), valid)
    g = read(channel(image, n, C // 2, pixels, at, C, PITCH), valid)
    b = read(channel(image, n, C - 1, pixels, at, C, PITCH), valid)
    return r, g, b


@triton.jit
def write_colors(
    out: Value, n: Value, pixels: Value, at: Value, valid: Value, r: Value, g: Value, b: Value,
    C: tl.constexpr, PITCH: tl.constexpr = 1,
) -> None:  # fmt: skip
    write(channel(out, n, 0, pixels, at, C, PITCH), r, valid)
    if C > 1:
        write(channel(out, n, 1, pixels, at, C, PITCH), g, valid)
        write(channel(out, n, 2, pixels, at, C, PITCH), b, valid)


@triton.jit
def grey_of(r: Value, g: Value, b: Value) -> Value:
    return r * RED + g * GREEN + b * BLUE


@triton.jit
def luma(
    image: Value, n: Value, pixels: Value, at: Value, valid: Value, C: tl.constexpr, PITCH: tl.constexpr
) -> Value:
    r, g, b = colors(image, n, pixels, at, valid, C, PITCH)
    return grey_of(r, g, b)
