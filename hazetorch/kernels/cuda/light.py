"""A gain for each channel with a shoulder, and its gradient; `cpu/light.py` has the formula.

A program owns BLOCK pixels of one channel.
"""

import triton
import triton.language as tl
from torch import Tensor

from .. import geometry
from ..backends import Gradients
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    blocks,
    dense,
    empty,
    flat_block,
    greater,
    kernel,
    launch,
    lesser,
    program,
    read,
    write,
)

KNEE = tl.constexpr(geometry.KNEE)


def each_channel(gains: Tensor | None, image: Tensor) -> Tensor | None:
    return None if gains is None else dense(gains.expand(*image.shape[:-2], 1, 1))


@triton.jit
def _shoulder(value: Value, gain: Value) -> Value:
    """How far the product is above the knee, and what that is divided by."""
    over = greater(value * gain - KNEE, 0.0)
    return over, 1 + over * ((gain - 1) / ((gain - KNEE) * (1 - KNEE)))


@triton.jit
def lit(value: Value, gain: Value) -> Value:
    over, divisor = _shoulder(value, gain)
    return lesser(value * gain - over * (divisor - 1) / divisor, 1.0)


@program("image", "out", "pixels")
def _correct(image: Value, gains: Value, out: Value, pixels: Value, BLOCK: tl.constexpr) -> None:
    plane, at, valid = flat_block(pixels, BLOCK)
    write(
        out + plane * pixels + at,
        lit(read(image + plane * pixels + at, valid), tl.load(gains + plane)),
        valid,
    )


@kernel
def correct_light(image: Tensor, gains: Tensor) -> Tensor:
    channels = image.shape[-3]
    out = empty(image, channels)
    launch(
        _correct,
        all_blocks(image) * channels,
        dense(image),
        each_channel(gains, image),
        out,
        area(image),
        BLOCK,
    )
    return out


@program("grad", "image", "out", "pixels")
def _backward(
    grad: Value, image: Value, gains: Value, out: Value, sums: Value, pixels: Value, BLOCK: tl.constexpr
) -> None:
    """`sums` gets this program's gradient of the gain."""
    plane, at, valid = flat_block(pixels, BLOCK)
    value = read(image + plane * pixels + at, valid)
    gain = tl.load(gains + plane)
    over, divisor = _shoulder(value, gain)
    grad_linear = read(grad + plane * pixels + at, valid) / (divisor * divisor)
    write(out + plane * pixels + at, grad_linear * gain, valid)
    share = over / (gain - KNEE)
    tl.store(sums + tl.program_id(0), tl.sum(grad_linear * (value - share * share)))


@correct_light.gradient
def correct_light_gradient(grad: Tensor, needs: list[str], image: Tensor, gains: Tensor) -> Gradients:
    channels = image.shape[-3]
    out = empty(image, channels, dtype=image.dtype)
    sums = empty(image, channels, blocks(image), 1)
    given = dense(grad), dense(image), each_channel(gains, image)
    launch(_backward, all_blocks(image) * channels, *given, out, sums, area(image), BLOCK)
    return {"image": out, "gains": sums.sum(-2, keepdim=True)}
