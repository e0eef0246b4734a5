"""Histograms of maps in [0, 1], one per image, and their troughs."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_map
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.precision import as_float, working_dtype
from ..kernels import accelerated

BINS = 256
_SIGMA = 4  # of the smoothing, in bins; a raw histogram has troughs everywhere
_RADIUS = 4 * _SIGMA
_MIN_PEAK = 0.02  # of the highest


@accelerated
def bin_counts(values: Tensor, bins: int) -> Tensor:
    index = (values.flatten(-3).nan_to_num() * bins).clamp(0, bins - 1).long()
    counts = index.new_zeros((*index.shape[:-1], bins), dtype=torch.int32)
    return counts.scatter_add(-1, index, torch.ones_like(index, dtype=torch.int32))


def histogram(values: Tensor, mask: Mask = None) -> Tensor:
    """Counts `(..., 256)` of a `(..., 1, H, W)` map; values outside [0, 1] go to the end bins."""
    check_map(values, "values")
    mask = mask_for(values, mask)
    counts = bin_counts(fill_masked(as_float(values.detach()), mask), BINS)
    if mask is None:
        return counts
    return counts - F.pad((~mask).flatten(-3).sum(-1, keepdim=True) * values.shape[-3], (0, BINS - 1))


def _smoothed(counts: Tensor) -> Tensor:
    """Smooth with a Gaussian, reflecting the histogram at its ends."""
    offsets = torch.arange(-_RADIUS, _RADIUS + 1, device=counts.device)
    gaussian = (offsets.to(counts).square() / (-2 * _SIGMA**2)).exp()
    padded = torch.cat([counts[..., :_RADIUS].flip(-1), counts, counts[..., -_RADIUS:].flip(-1)], -1)
    near = torch.arange(_RADIUS, BINS + _RADIUS, device=counts.device)[:, None] + offsets
    return (padded.index_select(-1, near.flatten()).unflatten(-1, (BINS, 2 * _RADIUS + 1)) * gaussian).sum(-1)


def first_trough(values: Tensor, *, descending: bool = False, mask: Mask = None) -> Tensor:
    """The first trough after a peak in each map's histogram, a threshold for segmentation.

    The histogram has 256 bins, and is smoothed by a Gaussian with a σ of 4 bins.

    Args:
        values: `(..., 1, H, W)` in [0, 1]. Values outside count in the end bins.
        descending: Search down from 1, and not up from 0.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A level in [0, 1], `(..., 1, 1, 1)`. Without a trough, it is the far end of the search.

    Example:
        >>> values = torch.tensor([0.2, 0.8]).repeat(1, 8, 8)
        >>> bool(0.2 < HF.first_trough(values) < 0.8)
        True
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
