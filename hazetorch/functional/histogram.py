"""Histograms of maps in [0, 1], one per image, and their troughs."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_map
from ..contract.masks import Mask, blank, mask_for
from ..contract.precision import as_float, working_dtype
from ..kernels import accelerated

BINS = 256
_SIGMA = 4  # of the smoothing, in bins; a raw histogram has troughs everywhere
_REACH = 4 * _SIGMA
_MIN_PEAK = 0.02  # of the highest


@accelerated
def count_levels(values: Tensor, bins: int) -> Tensor:
    index = (values.flatten(-3).nan_to_num() * bins).clamp(0, bins - 1).long()
    counts = index.new_zeros((*index.shape[:-1], bins), dtype=torch.int32)
    return counts.scatter_add(-1, index, torch.ones_like(index, dtype=torch.int32))


def histogram(values: Tensor, mask: Mask = None) -> Tensor:
    """Counts `(..., 256)` of a `(..., 1, H, W)` map; values outside [0, 1] go to the end bins."""
    check_map(values, "values")
    mask = mask_for(values, mask)
    counts = count_levels(blank(as_float(values.detach()), mask), BINS)
    if mask is None:
        return counts
    return counts - F.pad((~mask).flatten(-3).sum(-1, keepdim=True) * values.shape[-3], (0, BINS - 1))


def _smoothed(counts: Tensor) -> Tensor:
    """By a bell, with the histogram mirrored at its ends."""
    offsets = torch.arange(-_REACH, _REACH + 1, device=counts.device)
    bell = (offsets.to(counts).square() / (-2 * _SIGMA**2)).exp()
    padded = torch.cat([counts[..., :_REACH].flip(-1), counts, counts[..., -_REACH:].flip(-1)], -1)
    near = torch.arange(_REACH, BINS + _REACH, device=counts.device)[:, None] + offsets
    return (padded.index_select(-1, near.flatten()).unflatten(-1, (BINS, 2 * _REACH + 1)) * bell).sum(-1)


def first_trough(values: Tensor, *, descending: bool = False, mask: Mask = None) -> Tensor:
    """The first trough after a peak in each map's smoothed histogram, as a level `(..., 1, 1, 1)`.

    The search goes up from 0, or down from 1, and gives the far end if it finds none.
    """
    dtype = working_dtype(values)
    counts = histogram(values, mask).to(dtype)
    smooth = _smoothed(counts.flip(-1) if descending else counts)
    falling = F.pad(smooth[..., 1:], (0, 1)) < smooth
    bins = torch.arange(BINS, device=values.device, dtype=dtype)
    tall = smooth >= _MIN_PEAK * smooth.amax(-1, keepdim=True)
    peak = torch.where(falling & tall, bins, BINS).amin(-1, keepdim=True)
    level = (torch.where(~falling & (bins > peak), bins, BINS - 1).amin(-1) + 0.5) / BINS
    return (1 - level if descending else level)[..., None, None, None]
