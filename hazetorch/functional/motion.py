"""Detecting cuts and motion between video frames, and averaging over them.

Frames are `(T, S, C, H, W)`: T consecutive frames of each of S independent streams. `keep` is bool `(T, S)`,
and false where a frame starts a new shot.
"""

import torch
from torch import Tensor

from ..kernels import accelerated

CUT_SIDE = 16  # of the thumbnails that are compared
_CUT = 0.06  # their median change at a cut; an object that enters or leaves does not move the median
STATIC = 0.015  # a pixel that changes less is static, and one that changes twice as much has moved


def is_same_shot(small: Tensor, previous: Tensor, channels: int) -> Tensor:
    """`keep`, from the frames' `cell_means` and those of the frame before the first."""
    return changes_less(small, previous, channels, _CUT)


@accelerated
def changes_less(small: Tensor, previous: Tensor, channels: int, limit: float) -> Tensor:
    change = (small - torch.cat([previous[None], small[:-1]]))[..., :channels, :, :].abs()
    if small.shape[-3] == channels:
        median = change.flatten(-3).quantile(0.5, -1)
    else:  # the last channel is the valid fraction
        median = (change / small[..., -1:, :, :]).flatten(-3).nanquantile(0.5, -1)
    return (median < limit) & change.isfinite().flatten(-3).all(-1)


def _stack(frames: list[Tensor]) -> Tensor:
    return frames[0][None] if len(frames) == 1 else torch.stack(frames)


@accelerated
def moving_average(values: Tensor, past: Tensor, keep: Tensor, smoothing: float) -> Tensor:
    """The exponential moving average after each frame. `past` is that before the first."""
    averages = []
    for value, continues in zip(values, keep[..., None, None, None], strict=True):
        past = torch.lerp(value, past, smoothing).where(continues, value)
        averages.append(past)
    return _stack(averages)


@accelerated
def moving_average_where_static(
    values: Tensor,
    past: Tensor,
    keep: Tensor,
    smoothing: float,
    greys: Tensor,
    past_grey: Tensor,
    static: float,
) -> tuple[Tensor, Tensor]:
    """`moving_average` of the pixels that do not move, and the last of the grey frames averaged likewise.

    Motion is measured against that average, and not the last frame, so that a slow pan counts.
    """
    averages = []
    for value, grey, continues in zip(values, greys, keep[..., None, None, None], strict=True):
        weight = (past_grey - grey).abs_().mul_(-1 / static).add_(2).clamp_(0, 1).mul_(smoothing)
        past_grey = torch.lerp(grey, past_grey, weight).where(continues, grey)
        past = torch.lerp(value, past, weight).where(continues, value)
        averages.append(past)
    return _stack(averages), past_grey


@accelerated
def running_peak(values: Tensor, past: Tensor, keep: Tensor, may_fall: Tensor, rate: float) -> Tensor:
    """The largest of a shot's `values` so far, less `rate` for each frame since that `may_fall`.

    All are `(T, S)`, with values in [0, 1]. `past` is the result before the first frame.
    """
    # Each cut lowers the earlier values by more than their range.
    fallen = may_fall.long().cumsum(0) * rate + (~keep).long().cumsum(0) * 2
    peaks = torch.cat([past[None], values.nan_to_num() + fallen]).cummax(0).values[1:] - fallen
    return torch.maximum(peaks.clamp(max=1), values)
