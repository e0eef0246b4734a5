"""Estimating the airlight, which is the atmospheric light A."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..contract.checks import check_aligned, check_image
from ..contract.masks import Mask, area, fill_masked, mask_for
from ..contract.precision import as_float, cast_like
from ..contract.sizes import Size, has_static_size, patch_for, side
from ..kernels import accelerated
from ..kernels.tracing import is_exporting
from .windows import window_minimum

Pick = Literal["brightest", "mean"]
AIRLIGHT_FLOOR = 1 / 255  # images are divided by the airlight
_FRACTION = 0.001
# How far below the largest channel sum a candidate is still averaged. 2e-6 is above float32 rounding, and
# below one 16-bit level.
_TIES = {"brightest": 2e-6, "mean": math.inf}
_TENSORRT_TOPK = 3840
_FINE = 2**30  # a fraction is expressed in this many parts, so that the device needs no float64


def _kth_largest(scores: Tensor, k: int, rank: Tensor | None) -> Tensor:
    """The k-th largest of each row, or with `rank` that one among the first k; NaN if the row has any."""
    if rank is not None:
        # Not `F.pad`, which on MPS can corrupt rows of over 65,535 values (pytorch issue 194922).
        lowest = torch.full_like(scores[..., :1], -math.inf)
        top = torch.cat([scores, lowest, lowest], -1).topk(k).values
        return torch.minimum(top.gather(-1, rank - 1), top[..., :1])
    while k > _TENSORRT_TOPK and is_exporting():
        scores = scores.scatter(-1, scores.topk(_TENSORRT_TOPK).indices, -math.inf)
        k -= _TENSORRT_TOPK
    return scores.topk(k, sorted=False).values.amin(-1, keepdim=True)


@accelerated
def sum_where(image: Tensor, chosen: Tensor) -> Tensor:
    """Each channel's sum over the `chosen` pixels, then their count: `(..., C + 1, 1, 1)`."""
    total = torch.where(chosen, as_float(image), 0).sum((-2, -1), keepdim=True)
    return torch.cat([total, area(chosen).to(total)], -3)


def mean_where(image: Tensor, chosen: Tensor, otherwise: Tensor | float, least: Tensor | float = 1) -> Tensor:
    """Mean colour `(..., C, 1, 1)` of the `chosen` pixels, or `otherwise` if there are fewer than `least`."""
    total, count = sum_where(image, chosen).split([image.shape[-3], 1], -3)
    return torch.where(count >= least, total / count.clamp(min=1), otherwise)


@accelerated
def brightest_candidate(image: Tensor, score: Tensor, k: int, rank: Tensor | None, tie: float) -> Tensor:
    """Of the pixels that reach the k-th score, the mean of those within `tie` of the largest channel sum."""
    pixels = as_float(image)
    chosen = score >= _kth_largest(score.flatten(-2), k, rank).unsqueeze(-1)
    total = torch.where(chosen, pixels.detach().sum(-3, keepdim=True), -math.inf)
    return mean_where(pixels, chosen & (total >= total.amax((-2, -1), keepdim=True) - tie), math.nan)


@accelerated
def brightest_by_dark_channel(image: Tensor, size: Size, k: int, tie: float) -> Tensor:
    """`brightest_candidate` of a uint8 or half image. The score is its dark channel, in the same type."""
    return brightest_candidate(image, window_minimum(image, size, 1, 0, 1, None), k, None, tie)


def _candidates(score: Tensor, mask: Mask, fraction: float) -> tuple[int, Tensor | None]:
    """The number of candidates. With a mask or a dynamic size: an upper bound, and each image's number."""
    pixels = score.shape[-2] * score.shape[-1]
    if mask is None and has_static_size(score):
        return max(1, int(pixels * fraction)), None
    parts = round(1 / fraction)
    if abs(parts * fraction - 1) > 1e-9:
        parts = _FINE
    taken = round(fraction * parts)
    count = side(score, -2) * side(score, -1) if mask is None else area(mask).squeeze(-1)
    rank = (count * taken // parts).clamp(min=1).expand(*score.shape[:-2], 1)
    return pixels * taken // parts + 2, rank


def estimate_airlight(
    image: Tensor,
    score: Tensor,
    *,
    fraction: float = _FRACTION,
    pick: Pick = "brightest",
    mask: Mask = None,
) -> Tensor:
    """Estimate the atmospheric light A from the haziest pixels (He et al. 2009, section 4.4).

    The candidates are the pixels with the highest scores, and all pixels that tie with them.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        score: `(..., 1, H, W)`, higher for hazier pixels, such as the dark channel.
        fraction: The fraction of the pixels that are candidates.
        pick: "brightest" takes the candidate with the largest channel sum, averaging ties. "mean" takes the
            mean of all candidates.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., C, 1, 1)`, at least 1/255. It is NaN if a score is NaN, and white if no pixel is valid.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> HF.estimate_airlight(image, HF.dark_channel(image)).shape
        torch.Size([2, 3, 1, 1])
    """
    check_image(image)
    check_aligned(image, score, "score", channels=1)
    if pick not in ("brightest", "mean"):
        raise ValueError(f"pick must be 'brightest' or 'mean', not {pick!r}")
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be in (0, 1], not {fraction!r}")
    return cast_like(airlight_by_score(image, score, mask_for(image, mask), pick, fraction), image)


def airlight_by_score(
    image: Tensor, score: Tensor, mask: Mask, pick: Pick = "brightest", fraction: float = _FRACTION
) -> Tensor:
    """`estimate_airlight` in working precision."""
    k, rank = _candidates(score, mask, fraction)
    score = fill_masked(as_float(score.detach()), mask, -math.inf)
    light = brightest_candidate(image, score, k, rank, _TIES[pick])
    if mask is not None:
        light = fill_masked(light, area(mask) > 0, 1)
    return light.clamp(min=AIRLIGHT_FLOOR)


def dark_channel_airlight(
    image: Tensor, patch_size: int | None, mask: Mask, pick: Pick = "brightest"
) -> Tensor:
    """`airlight_by_score` with the dark channel as the score."""
    size = patch_for(image, patch_size)
    if image.dtype.itemsize > 2 or mask is not None or not has_static_size(image):
        return airlight_by_score(image, window_minimum(image.detach(), size, 1, 0, 1, mask), mask, pick)
    k, _ = _candidates(image, None, _FRACTION)
    return brightest_by_dark_channel(image, size, k, _TIES[pick]).clamp(min=AIRLIGHT_FLOOR)
