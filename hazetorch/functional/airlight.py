"""The colour of the haze."""

import math
from typing import Literal

import torch
from torch import Tensor

from .. import kernels
from .contract import as_float, check_aligned, check_image, like

AIRLIGHT_FLOOR = 1 / 255  # images are divided by the airlight
_TIE = 2e-6  # above float32 rounding of a channel sum, below one 16-bit level
_TENSORRT_TOPK = 3840


def _kth_largest(scores: Tensor, k: int) -> Tensor:
    while k > _TENSORRT_TOPK and torch.compiler.is_exporting():
        scores = scores.scatter(-1, scores.topk(_TENSORRT_TOPK).indices, -math.inf)
        k -= _TENSORRT_TOPK
    return scores.topk(k, sorted=False).values.amin(-1, keepdim=True)


def masked_mean(image: Tensor, mask: Tensor, *, speck: Tensor | None = None) -> Tensor:
    """Mean colour `(..., C, 1, 1)` over a `(..., 1, H, W)` mask, or `speck` if it covers under 0.1%."""
    if kernels.usable(image):
        from ..kernels.airlight import masked_sums

        total, count = masked_sums(image, mask)
    else:
        total, count = (image * mask).sum((-2, -1), keepdim=True), mask.sum((-2, -1), keepdim=True)
    mean = total / count.clamp(min=1)
    return mean if speck is None else mean.where(count * 1000 >= image.shape[-2] * image.shape[-1], speck)


def estimate_airlight(
    image: Tensor, score: Tensor, *, fraction: float = 0.001, pick: Literal["brightest", "mean"] = "brightest"
) -> Tensor:
    """Airlight `(..., C, 1, 1)` from the pixels that a `(..., 1, H, W)` `score` ranks haziest.

    The candidates are the top `fraction` and all that tie with them. `pick` takes the one with the largest
    channel sum, averaging ties, or the mean of them all.
    """
    check_image(image)
    check_aligned(image, score, "score", channels=1)
    if pick not in ("brightest", "mean"):
        raise ValueError(f"pick must be 'brightest' or 'mean', not {pick!r}")
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be in (0, 1], not {fraction!r}")
    k = max(1, int(image.shape[-2] * image.shape[-1] * fraction))
    score = as_float(score.detach())
    if kernels.usable(image, score):
        from ..kernels.airlight import airlight

        return airlight(image, score, k, _TIE if pick == "brightest" else math.inf).clamp_(min=AIRLIGHT_FLOOR)
    pixels = as_float(image)
    chosen = score >= _kth_largest(score.flatten(-2), k).unsqueeze(-1)
    if pick == "brightest":
        total = torch.where(chosen, pixels.detach().sum(-3, keepdim=True), -math.inf)
        chosen = total >= total.amax((-2, -1), keepdim=True) - _TIE
    return like(masked_mean(pixels, chosen).clamp(min=AIRLIGHT_FLOOR), image)
