"""The default network's arithmetic: a small U-Net, in two halves so that video can smooth what lies between.

Both take their layers as weights and biases in turn. `HazeNet` holds those.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...functional.resample import resize
from ...kernels import accelerated
from .parts import channels_last, mix

CLUES = 6  # the last numbers of a verdict, which are measured: the white and the floor


def _halve(x: Tensor) -> Tensor:
    """The windows overlap, so that a shift of the picture changes little."""
    return F.avg_pool2d(x, 4, 2, 1)


def _quarter(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, 8, 4, 2, count_include_pad=False)


def _cues(ranges: Tensor, cover: Tensor) -> Tensor:
    """Each cell's mean, least and greatest colour; the logarithms of its darkness and contrast; its cover."""
    _, low, high = ranges.chunk(3, 1)
    dark = low.amin(1, keepdim=True)
    contrast = (high - low).sum(1, keepdim=True)
    logs = (torch.cat([dark, contrast], 1) + 0.015).log()
    return channels_last(ranges * 3 - 2, logs + 1.5, cover)


def _floors(ranges: Tensor) -> tuple[Tensor, Tensor]:
    """Soft minima of each colour, which show a veil: around each coarse cell, and over the whole picture."""
    black = _quarter((ranges[:, 3:6] * -30).exp())
    return black.log() / -10, black.mean((2, 3)).log() / -5 - 2


def _layers(weights: tuple[Tensor, ...]) -> list[Callable[[Tensor], Tensor]]:
    return [
        partial(mix, weight=weight, bias=bias)
        for weight, bias in zip(weights[::2], weights[1::2], strict=True)
    ]


@accelerated
def encode_haze(ranges: Tensor, white: Tensor, share: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
    """Features at 32, 16 and 8 cells to a side, and a verdict on the whole picture."""
    see, halve_1, look_1, halve_2, look_2, judge_1, judge_2 = _layers(weights)
    # Dividing by the level of the bright parts lets a dim picture look like any other.
    ranges = (ranges / white.mean(1, keepdim=True)).clamp(max=2)
    near_floors, floor = _floors(ranges)

    fine = F.silu(see(_cues(ranges, share)))
    middle = F.silu(halve_1(_halve(fine)))
    middle = middle + F.silu(look_1(middle))
    pooled = channels_last(_halve(middle), near_floors)
    coarse = F.silu(halve_2(pooled))
    coarse = coarse + F.silu(look_2(coarse))

    both = torch.cat([pooled, coarse], 1)
    clues = torch.cat([white.flatten(1) * 4 - 2, floor], 1)
    summary = torch.cat([both.mean((2, 3)), (both * both).mean((2, 3)).log1p(), clues], 1)
    context = F.silu(judge_2(F.silu(judge_1(summary))))
    return fine, middle, coarse, torch.cat([context, clues], 1)


@accelerated
def decode_haze(
    color: Tensor,
    white: Tensor,
    fine: Tensor,
    middle: Tensor,
    coarse: Tensor,
    verdict: Tensor,
    *weights: Tensor,
) -> tuple[Tensor, Tensor]:
    """The transmission at 32 cells to a side, and the airlight at 8."""
    steer, look, double_1, double_2, to_transmission, to_glow, to_tint = _layers(weights)
    gain, shift = steer(verdict[:, :-CLUES])[..., None, None].chunk(2, 1)
    coarse = torch.addcmul(coarse + shift, coarse, gain)
    coarse = coarse + F.silu(look(coarse))
    middle = F.silu(middle + resize(double_1(coarse), *middle.shape[-2:]))
    fine = F.silu(fine + resize(double_2(middle), *fine.shape[-2:]))
    # It can pass 1, so that clear air is no limit that training only ever approaches.
    transmission = to_transmission(fine).sigmoid() * 0.95 + 0.15

    # The airlight starts from colours that were seen, so that flat fog takes no tint from an error.
    colored, tint = to_tint(verdict)[..., None, None].split([1, 3], 1)
    local, glow = to_glow(coarse).chunk(2, 1)
    whole = torch.lerp(white.mean(1, keepdim=True), white, colored.sigmoid())
    seen = torch.lerp(whole, _quarter(color), local.sigmoid())
    return transmission, (seen * (tint + glow).clamp(max=3).exp()).clamp(max=1)
