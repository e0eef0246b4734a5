"""The default network's computation. Its parts are separate, so that video can smooth the global features.

All take their layers as alternating weights and biases, which `HazeNet` holds.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.pooling import avg_pool2d
from ..functional.resample import resize
from ..kernels import accelerated
from ..kernels.unet_layers import (
    GLOBAL_DIVISOR,
    LOCAL_DIVISOR,
    LOG_FLOOR,
    LOG_OFFSET,
    MAX_RANGE,
    MAX_TINT,
    OFFSET,
    RANGE_GAIN,
    SOFTNESS,
    STATISTICS,
    T_LOW,
    T_SPAN,
    WHITE_GAIN,
    Operations,
    unet_for,
)
from .base import channels_last, conv_or_linear

Layer = tuple[Tensor, Tensor]


def _halve(x: Tensor) -> Tensor:
    """Downsample by 2. The windows overlap, which makes it nearly shift-invariant."""
    return avg_pool2d(x, 4, 2, 1)


def _halve_and_join(x: Tensor, minima: Tensor) -> Tensor:
    return channels_last(_halve(x), minima)


def _activated(x: Tensor, layer: Layer) -> Tensor:
    return F.silu(conv_or_linear(x, *layer))


def _residual(x: Tensor, layer: Layer) -> Tensor:
    return x + _activated(x, layer)


def _merge(skip: Tensor, x: Tensor, layer: Layer) -> Tensor:
    return F.silu(skip + resize(conv_or_linear(x, *layer), *skip.shape[-2:]))


_contract, _expand = unet_for(Operations(_activated, _residual, _merge, _halve, _halve_and_join))


def _quarter(x: Tensor) -> Tensor:
    return avg_pool2d(x, 8, 4, 2, count_include_pad=False)


def _input_features(ranges: Tensor, valid_fraction: Tensor | None) -> Tensor:
    """Per cell: mean, minimum and maximum colour, log dark channel, log contrast and valid fraction."""
    _, low, high = ranges.chunk(3, 1)
    dark = low.amin(1, keepdim=True)
    contrast = (high - low).sum(1, keepdim=True)
    logs = (torch.cat([dark, contrast], 1) + LOG_FLOOR).log()
    fraction = torch.ones_like(dark) if valid_fraction is None else valid_fraction
    return channels_last(ranges * RANGE_GAIN + OFFSET, logs + LOG_OFFSET, fraction)


def _soft_minima(ranges: Tensor) -> tuple[Tensor, Tensor]:
    """Soft minima of each channel, which haze raises: around each coarse cell, and over the whole image."""
    black = _quarter((ranges[:, 3:6] * SOFTNESS).exp())
    return black.log() / LOCAL_DIVISOR, black.mean((2, 3)).log() / GLOBAL_DIVISOR + OFFSET


def _layers(weights: tuple[Tensor, ...]) -> list[Layer]:
    return list(zip(weights[::2], weights[1::2], strict=True))


@accelerated
def encode_haze(
    ranges: Tensor, white: Tensor, valid_fraction: Tensor | None, *weights: Tensor
) -> tuple[Tensor, ...]:
    """Features on grids of 32, 16 and 8 cells, and the global features."""
    *convolutions, mlp_1, mlp_2 = _layers(weights)
    # Dividing by the white level makes the features invariant to exposure.
    ranges = (ranges / white.mean(1, keepdim=True)).clamp(max=MAX_RANGE)
    local_minima, global_minimum = _soft_minima(ranges)
    fine, middle, pooled, coarse = _contract(
        _input_features(ranges, valid_fraction), local_minima, convolutions
    )

    both = torch.cat([pooled, coarse], 1)
    statistics = torch.cat([white.flatten(1) * WHITE_GAIN + OFFSET, global_minimum], 1)
    summary = torch.cat([both.mean((2, 3)), (both * both).mean((2, 3)).log1p(), statistics], 1)
    context = _activated(_activated(summary, mlp_1), mlp_2)
    return fine, middle, coarse, torch.cat([context, statistics], 1)


@accelerated
def decode_haze(
    color: Tensor,
    white: Tensor,
    fine: Tensor,
    middle: Tensor,
    coarse: Tensor,
    global_features: Tensor,
    *weights: Tensor,
) -> tuple[Tensor, Tensor]:
    """The transmission on a grid of 32 cells, and the airlight on one of 8."""
    film, *convolutions, to_transmission, to_glow, to_tint = _layers(weights)
    gain, shift = F.linear(global_features[:, :-STATISTICS], *film)[..., None, None].chunk(2, 1)
    fine, coarse = _expand(fine, middle, torch.addcmul(coarse + shift, coarse, gain), convolutions)
    transmission = conv_or_linear(fine, *to_transmission).sigmoid() * T_SPAN + T_LOW

    # The airlight is predicted relative to observed colours, so that errors do not tint flat fog.
    colored, tint = F.linear(global_features, *to_tint)[..., None, None].split([1, 3], 1)
    local, glow = conv_or_linear(coarse, *to_glow).chunk(2, 1)
    whole = torch.lerp(white.mean(1, keepdim=True), white, colored.sigmoid())
    observed = torch.lerp(whole, _quarter(color), local.sigmoid())
    return transmission, (observed * (tint + glow).clamp(max=MAX_TINT).exp()).clamp(max=1)


@accelerated
def run_head(white: Tensor, global_features: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
    """The logit of the probability of haze, and the logarithm of each channel's gain."""
    hidden, output = _layers(weights)
    outputs = F.linear(_activated(global_features, hidden), *output)
    logit, balance, light = outputs[..., None, None].split([1, 1, 3], 1)
    # As the airlight is, the white balance is predicted relative to the observed white.
    return logit, torch.addcmul(light, balance, (white.amax(1, keepdim=True) / white).log())
