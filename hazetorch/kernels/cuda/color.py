"""Grey as a weighted sum of the channels, and its gradient. A program owns BLOCK pixels."""

import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .pixels import colors, with_pitch, write_colors
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    dense,
    empty,
    flat_block,
    kernel,
    launch,
    program,
    read,
    write,
)

Weights = tuple[float, float, float]


@program("image", "out", "pixels")
def _weigh(
    image: Value, PITCH: tl.constexpr, out: Value, pixels: Value, u: Value, v: Value, w: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, valid = flat_block(pixels, BLOCK)
    r, g, b = colors(image, n, pixels, at, valid, 3, PITCH)
    write(out + n * pixels + at, r * u + g * v + b * w, valid)


@kernel
def weighted_sum(image: Tensor, weights: Weights) -> Tensor:
    out = empty(image, 1)
    launch(_weigh, all_blocks(image), *with_pitch(image), out, area(image), *weights, BLOCK)
    return out


@program("grad", "out", "pixels")
def _backward(
    grad: Value, out: Value, pixels: Value, u: Value, v: Value, w: Value, BLOCK: tl.constexpr
) -> None:
    n, at, valid = flat_block(pixels, BLOCK)
    grey = read(grad + n * pixels + at, valid)
    write_colors(out, n, pixels, at, valid, grey * u, grey * v, grey * w, 3)


@weighted_sum.gradient
def weighted_sum_gradient(grad: Tensor, needs: list[str], image: Tensor, weights: Weights) -> Gradients:
    out = empty(image, 3, dtype=image.dtype)
    launch(_backward, all_blocks(image), dense(grad), out, area(image), *weights, BLOCK)
    return {"image": out}
