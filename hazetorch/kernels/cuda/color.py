"""Grey as a weighted sum of the channels, or with BACK its gradient. A program owns BLOCK pixels."""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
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
    read,
    write,
)

Weights = tuple[float, float, float]


@triton.jit
def _weigh(
    image: Value, grey: Value, pixels: Value, u: Value, v: Value, w: Value, BACK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, valid = flat_block(pixels, BLOCK)
    red = image + 3 * n * pixels + at
    if BACK:
        grad = read(grey + n * pixels + at, valid)
        write(red, grad * u, valid)
        write(red + pixels, grad * v, valid)
        write(red + pixels + pixels, grad * w, valid)
    else:
        value = read(red, valid) * u + read(red + pixels, valid) * v + read(red + pixels + pixels, valid) * w
        write(grey + n * pixels + at, value, valid)


@kernel
def weighted_sum(image: Tensor, weights: Weights) -> Tensor:
    out = empty(image, 1)
    launch(_weigh, all_blocks(image), dense(image), out, area(image), *weights, False, BLOCK)
    return out


@weighted_sum.gradient
def weighted_sum_gradient(grad: Tensor, needs: list[str], image: Tensor, weights: Weights) -> Gradients:
    out = empty(image, 3, dtype=image.dtype)
    launch(_weigh, all_blocks(image), out, dense(grad), area(image), *weights, True, BLOCK)
    return {"image": out}
