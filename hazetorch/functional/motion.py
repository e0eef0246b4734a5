"""Detecting cuts and motion between video frames."""

from torch import Tensor

CUT_SIDE = 16  # of the thumbnails that are compared
_CUT = 0.06  # their median change at a cut; an object that enters or leaves does not move the median
_STATIC = 0.015  # a pixel that changes less is static, and one that changes twice as much has moved


def is_same_shot(small: Tensor, previous: Tensor | None, channels: int) -> Tensor | None:
    """For each stream, whether there is no cut between two `cell_means`. None if their shapes differ."""
    if previous is None or _layout(previous) != _layout(small):
        return None
    change = (small - previous.reshape(small.shape))[..., :channels, :, :].abs()
    if small.shape[-3] == channels:
        median = change.flatten(-3).quantile(0.5, -1)
    else:  # the last channel is the valid fraction
        median = (change / small[..., -1:, :, :]).flatten(-3).nanquantile(0.5, -1)
    return (median < _CUT) & change.isfinite().flatten(-3).all(-1)


def _layout(small: Tensor) -> object:
    return small.numel(), small.shape[-3], small.device


def static_weight(grey: Tensor, past: Tensor) -> Tensor:
    """1 where a grey frame equals `past`, falling to 0 where it has moved."""
    return (past.reshape(grey.shape) - grey).abs_().mul_(-1 / _STATIC).add_(2).clamp_(0, 1)
