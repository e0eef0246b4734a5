"""Histograms of maps in [0, 1], one per image, and their troughs."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels
from .contract import as_float, check_map, working_dtype

BINS = 256
_SIGMA, _REACH = 4, 16  # of the smoothing, in bins; a raw histogram has troughs everywhere
_MIN_PEAK = 0.02  # of the highest


def histogram(values: Tensor) -> Tensor:
    """Counts `(..., 256)` of a `(..., 1, H, W)` map; values outside [0, 1] go to the end bins."""
    check_map(values, "values")
    values = as_float(values.detach())
    if values.shape[-3] == 1 and kernels.usable(values):
        from ..kernels import papers

        return papers.histogram(values, BINS)
    index = (values.flatten(-3) * BINS).long().clamp(0, BINS - 1)
    counts = index.new_zeros((*index.shape[:-1], BINS), dtype=torch.int32)
    return counts.scatter_add(-1, index, counts.new_ones(()).expand(index.shape))


def first_trough(values: Tensor, *, descending: bool = False) -> Tensor:
    """The first trough after a peak in each map's smoothed histogram, as a level `(..., 1, 1, 1)`.

    The search goes up from 0, or down from 1, and gives the far end if it finds none.
    """
    dtype = working_dtype(values)
    counts = histogram(values).to(dtype)
    counts = counts.flip(-1) if descending else counts
    bell = (
        torch.arange(-_REACH, _REACH + 1, device=values.device, dtype=dtype).square() / (-2 * _SIGMA**2)
    ).exp()
    padded = torch.cat([counts[..., :_REACH].flip(-1), counts, counts[..., -_REACH:].flip(-1)], -1)
    smooth = (padded.unfold(-1, len(bell), 1) * bell).sum(-1)
    falling = F.pad(smooth[..., 1:], (0, 1)) < smooth
    bins = torch.arange(BINS, device=values.device, dtype=dtype)
    tall = smooth >= _MIN_PEAK * smooth.amax(-1, keepdim=True)
    peak = torch.where(falling & tall, bins, BINS).amin(-1, keepdim=True)
    level = (torch.where(~falling & (bins > peak), bins, BINS - 1).amin(-1) + 0.5) / BINS
    return (1 - level if descending else level)[..., None, None, None]
