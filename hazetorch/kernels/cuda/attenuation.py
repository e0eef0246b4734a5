"""The colour attenuation prior, d = θ₀ + θ₁·v + θ₂·s, its gradient, and the moments of its fit."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .pixels import colors, with_pitch
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    blocks,
    cdiv,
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

_FIT_BLOCK = 4096


@triton.jit
def _value_saturation(pixel: Value, floor: Value) -> Value:
    """Those of HSV, and the least channel."""
    value = greater(greater(pixel[0], pixel[1]), pixel[2])
    low = lesser(lesser(pixel[0], pixel[1]), pixel[2])
    return value, (value - low) / greater(value, floor), low


@program("image", "out", "pixels")
def _depth(
    image: Value, PITCH: tl.constexpr, out: Value, theta: Value, THETA: tl.constexpr, floor: Value,
    pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK pixels of one image."""
    n, at, valid = flat_block(pixels, BLOCK)
    value, saturation, _ = _value_saturation(colors(image, n, pixels, at, valid, C, PITCH), floor)
    theta += 3 * n * THETA
    write(
        out + n * pixels + at,
        tl.load(theta) + tl.load(theta + 1) * value + tl.load(theta + 2) * saturation,
        valid,
    )


def _coefficients(theta: Tensor) -> tuple[Tensor, int]:
    """θ, and whether each image has its own."""
    return dense(theta), int(theta.numel() > 3)


@kernel
def linear_depth(image: Tensor, theta: Tensor, floor: float) -> Tensor:
    out = empty(image, 1)
    sizes = area(image), image.shape[-3], BLOCK
    launch(_depth, all_blocks(image), *with_pitch(image), out, *_coefficients(theta), floor, *sizes)
    return out


@program()
def _backward(
    grad: Value, image: Value, PITCH: tl.constexpr, out: Value, sums: Value, theta: Value,
    THETA: tl.constexpr, floor: Value, pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`sums` gets this program's gradient of θ. Channels that tie share theirs evenly."""
    n, at, valid = flat_block(pixels, BLOCK)
    pixel = colors(image, n, pixels, at, valid, C, PITCH)
    value, saturation, low = _value_saturation(pixel, floor)
    grad_depth = read(grad + n * pixels + at, valid)
    sums += tl.program_id(0).to(tl.int64) * 3
    tl.store(sums, tl.sum(grad_depth))
    tl.store(sums + 1, tl.sum(grad_depth * value))
    tl.store(sums + 2, tl.sum(grad_depth * saturation))
    if out is not None:
        theta += 3 * n * THETA
        grad_range = grad_depth * tl.load(theta + 2) / greater(value, floor)
        grad_value = grad_depth * tl.load(theta + 1) + grad_range * tl.where(
            value >= floor, 1 - saturation, 1.0
        )
        highs = tl.zeros((BLOCK,), tl.float32)
        lows = highs
        for c in tl.static_range(C):
            highs += tl.where(pixel[c] == value, 1.0, 0.0)
            lows += tl.where(pixel[c] == low, 1.0, 0.0)
        for c in tl.static_range(C):
            as_highest = tl.where(pixel[c] == value, grad_value / highs, 0.0)
            as_lowest = tl.where(pixel[c] == low, grad_range / lows, 0.0)
            write(out + (n * C + c) * pixels + at, as_highest - as_lowest, valid)


@linear_depth.gradient
def linear_depth_gradient(
    grad: Tensor, needs: list[str], image: Tensor, theta: Tensor, floor: float
) -> Gradients:
    channels = image.shape[-3]
    out: Any = empty(image, channels, dtype=image.dtype) if "image" in needs else None
    sums = empty(image, blocks(image), 3)
    given = dense(grad), *with_pitch(image), out, sums, *_coefficients(theta), floor
    launch(_backward, all_blocks(image), *given, area(image), channels, BLOCK, num_warps=8)
    return {"image": out, "theta": sums.sum(-2)[..., None, None]}


@triton.jit
def _centred(values: Value, valid: Value, count: Value) -> Value:
    """The values less a centre near their mean, their sum after that, and the centre."""
    centre = tl.sum(tl.where(valid, values, 0.0)) / tl.maximum(count, 1.0)
    values = tl.where(valid, values - centre, 0.0)
    return values, tl.sum(values).to(tl.float64), centre.to(tl.float64)


@triton.jit
def _store_moments(out: Value, value: Value, saturation: Value, distance: Value, valid: Value) -> None:
    """Centred sums keep their accuracy in float32. Only the few totals are shifted back, in float64."""
    count = tl.sum(valid.to(tl.float32))
    columns = (
        _centred(value, valid, count),
        _centred(saturation, valid, count),
        _centred(distance, valid, count),
    )
    count = count.to(tl.float64)
    tl.store(out, count)
    for i in tl.static_range(3):
        first, first_sum, first_centre = columns[i]
        total = first_sum + count * first_centre
        tl.store(out + i + 1, total)
        tl.store(out + 4 * (i + 1), total)
        for j in tl.static_range(i, 3):
            second, second_sum, second_centre = columns[j]
            product = (
                tl.sum(first * second).to(tl.float64) + second_sum * first_centre + total * second_centre
            )
            tl.store(out + 4 * (i + 1) + j + 1, product)
            if j > i:
                tl.store(out + 4 * (j + 1) + i + 1, product)


@program("image", "depth", "pixels")
def _moments(
    image: Value, PITCH: tl.constexpr, depth: Value, out: Value, floor: Value, limit: Value, pixels: Value,
    C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK pixels of one image.

    It stores their 4×4 sums of products of (1, v, s, d): for those up to `limit`, and for those beyond.
    """
    n, at, valid = flat_block(pixels, BLOCK)
    value, saturation, _ = _value_saturation(colors(image, n, pixels, at, valid, C, PITCH), floor)
    distance = read(depth + n * pixels + at, valid)
    valid = valid & (tl.abs(saturation) < float("inf")) & (tl.abs(distance) < float("inf"))
    out += tl.program_id(0).to(tl.int64) * 32
    _store_moments(out, value, saturation, distance, valid & (distance <= limit))
    _store_moments(out + 16, value, saturation, distance, valid & (distance > limit))


@kernel
def sum_moments(image: Tensor, depth: Tensor, floor: float, limit: float) -> Tensor:
    programs = image.shape[:-3].numel() * cdiv(area(image), _FIT_BLOCK)
    sums = image.new_empty((programs, 2, 4, 4), dtype=torch.float64)
    sizes = area(image), image.shape[-3], _FIT_BLOCK
    launch(_moments, programs, *with_pitch(image), dense(depth), sums, floor, limit, *sizes, num_warps=8)
    return sums.sum(0)
