"""The default network's computation. Its parts are separate, so that video can smooth the global features.

All take their layers as alternating weights and biases, which `HazeNet` holds.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.pooling import avg_pool2d
from ..functional.resample import resize
from ..kernels import accelerated
from .base import channels_last, conv_or_linear

STATISTICS = 6  # the last global features, which are measured and not learned: white level and soft minimum


def _halve(x: Tensor) -> Tensor:
    """Downsample by 2. The windows overlap, which makes it nearly shift-invariant."""
    return avg_pool2d(x, 4, 2, 1)


def _quarter(x: Tensor) -> Tensor:
    return avg_pool2d(x, 8, 4, 2, count_include_pad=False)


def _input_features(ranges: Tensor, valid_fraction: Tensor) -> Tensor:
    """Per cell: mean, minimum and maximum colour, log dark channel, log contrast and valid fraction."""
    _, low, high = ranges.chunk(3, 1)
    dark = low.amin(1, keepdim=True)
    contrast = (high - low).sum(1, keepdim=True)
    logs = (torch.cat([dark, contrast], 1) + 0.015).log()
    return channels_last(ranges * 3 - 2, logs + 1.5, valid_fraction)


def _soft_minima(ranges: Tensor) -> tuple[Tensor, Tensor]:
    """Soft minima of each channel, which haze raises: around each coarse cell, and over the whole image."""
    black = _quarter((ranges[:, 3:6] * -30).exp())
    return black.log() / -10, black.mean((2, 3)).log() / -5 - 2


def _layers(weights: tuple[Tensor, ...]) -> list[Callable[[Tensor], Tensor]]:
    return [
        partial(conv_or_linear, weight=weight, bias=bias)
        for weight, bias in zip(weights[::2], weights[1::2], strict=True)
    ]


@accelerated
def encode_haze(
    ranges: Tensor, white: Tensor, valid_fraction: Tensor, *weights: Tensor
) -> tuple[Tensor, ...]:
    """Features on grids of 32, 16 and 8 cells, and the global features."""
    conv_fine, down_middle, conv_middle, down_coarse, conv_coarse, mlp_1, mlp_2 = _layers(weights)
    # Dividing by the white level makes the features invariant to exposure.
    ranges = (ranges / white.mean(1, keepdim=True)).clamp(max=2)
    local_minima, global_minimum = _soft_minima(ranges)

    fine = F.silu(conv_fine(_input_features(ranges, valid_fraction)))
    middle = F.silu(down_middle(_halve(fine)))
    middle = middle + F.silu(conv_middle(middle))
    pooled = channels_last(_halve(middle), local_minima)
    coarse = F.silu(down_coarse(pooled))
    coarse = coarse + F.silu(conv_coarse(coarse))

    both = torch.cat([pooled, coarse], 1)
    statistics = torch.cat([white.flatten(1) * 4 - 2, global_minimum], 1)
    summary = torch.cat([both.mean((2, 3)), (both * both).mean((2, 3)).log1p(), statistics], 1)
    context = F.silu(mlp_2(F.silu(mlp_1(summary))))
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
    film, conv_coarse, up_middle, up_fine, to_transmission, to_glow, to_tint = _layers(weights)
    gain, shift = film(global_features[:, :-STATISTICS])[..., None, None].chunk(2, 1)
    coarse = torch.addcmul(coarse + shift, coarse, gain)
    coarse = coarse + F.silu(conv_coarse(coarse))
    middle = F.silu(middle + resize(up_middle(coarse), *middle.shape[-2:]))
    fine = F.silu(fine + resize(up_fine(middle), *fine.shape[-2:]))
    # The range exceeds 1, so that clear air does not need a saturated sigmoid.
    transmission = to_transmission(fine).sigmoid() * 0.95 + 0.15

    # The airlight is predicted relative to observed colours, so that errors do not tint flat fog.
    colored, tint = to_tint(global_features)[..., None, None].split([1, 3], 1)
    local, glow = to_glow(coarse).chunk(2, 1)
    whole = torch.lerp(white.mean(1, keepdim=True), white, colored.sigmoid())
    observed = torch.lerp(whole, _quarter(color), local.sigmoid())
    return transmission, (observed * (tint + glow).clamp(max=3).exp()).clamp(max=1)


def run_head(white: Tensor, global_features: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
    """The logit of the probability of haze, and the logarithm of each channel's gain."""
    hidden, output = _layers(weights)
    logit, balance, light = output(F.silu(hidden(global_features)))[..., None, None].split([1, 1, 3], 1)
    # As the airlight is, the white balance is predicted relative to the observed white.
    return logit, torch.addcmul(light, balance, (white.amax(1, keepdim=True) / white).log())
