"""Stages that work on a thumbnail, where the number of operations matters more than their size."""

import torch
from torch import Tensor

from ..contract.masks import Mask, image_mean
from ..contract.pooling import avg_pool2d
from ..kernels import accelerated
from ..kernels.geometry import BT601
from .color import luma

THUMBNAIL_SIDE = 128
_SCORE_PATCH = 8  # in thumbnail pixels
_CERTAIN_HAZE = 0.25  # the mean of 1 − t from which the patch ratio counts in full


def color_channels(means: Tensor) -> int:
    """The channels of the image that `cell_means` came from. A mask adds one, which makes the count even."""
    return 3 if means.shape[-3] >= 3 else 1


def rgb_thumbnail(means: Tensor) -> tuple[Tensor, Tensor | None]:
    """A flat batch of `cell_means` as RGB, and each cell's valid fraction if there was a mask.

    Masked cells get the mean colour of the valid pixels.
    """
    channels = color_channels(means)
    if means.shape[1] == channels:
        return (means if channels == 3 else means.expand(-1, 3, -1, -1)), None
    sums, fraction = means.split([channels, 1], 1)
    # Not `clamp`: MPS can take a bound under 1e-6 for 0 (pytorch issue 167767).
    mean = sums.mean((2, 3), keepdim=True) / (fraction.mean((2, 3), keepdim=True) + 1e-12)
    small = torch.where(fraction > 1e-3, sums / fraction.clamp(min=1e-3), mean)
    return small.expand(-1, 3, -1, -1), fraction


def haze_score(small: Tensor, valid_fraction: Tensor | None, transmission: Tensor, valid: Mask) -> Tensor:
    """`metrics.haze` of a flat batch, from `rgb_thumbnail` and a network's transmission.

    Haze raises the darkest value of each patch toward the brightest, but plain walls and snow look the same.
    So the network decides whether there is haze, and the patches decide how much.
    """
    return score_patches(small, valid_fraction, transmission, valid, _SCORE_PATCH, _CERTAIN_HAZE)


@accelerated
def score_patches(
    small: Tensor,
    valid_fraction: Tensor | None,
    transmission: Tensor,
    valid: Mask,
    patch: int,
    certain: float,
) -> Tensor:
    detected = image_mean(1 - transmission.clamp(max=1), valid)
    _, lows, highs = cell_ranges(small, patch).chunk(3, 1)
    patches = None if valid_fraction is None else avg_pool2d(valid_fraction, patch) > 0.5
    ratio = image_mean(lows.amin(1, keepdim=True) / (highs.amax(1, keepdim=True) + 0.01), patches)
    return (ratio * (detected / certain).clamp(max=1)).flatten()


@accelerated
def cell_ranges(small: Tensor, cell: int) -> Tensor:
    """Mean, minimum and maximum of each `cell` × `cell` block, clipped to [0, 1], as `(N, 3C, h, w)`."""
    _, channels, height, width = small.shape
    cells = small.clamp(0, 1).reshape(-1, channels, height // cell, cell, width // cell, cell)
    return torch.cat([cells.mean((3, 5)), cells.amin((3, 5)), cells.amax((3, 5))], 1)


@accelerated
def add_faint_chroma(color: Tensor, light: Tensor, faint: float, min_luma: float) -> Tensor:
    """Add each cell's chroma difference from the airlight to the airlight, if it is well below `faint`.

    Dehazing amplifies whatever differs from the airlight. In dense fog, faint chroma is mostly JPEG
    artefacts.
    """
    tint = color - light * (luma(color) / luma(light).clamp(min=min_luma))
    return (light + tint / (1 + tint.square().sum(1, keepdim=True) / faint**2)).clamp(0, 1)


def _mean3(values: Tensor) -> Tensor:
    return avg_pool2d(values, 3, 1, 1, count_include_pad=False)


@accelerated
def fit_grey_guide(color: Tensor, source: Tensor, eps: float) -> Tensor:
    """Coefficients of a 3×3 guided filter on luma: a slope per channel, then an offset."""
    grey = luma(color)
    both = torch.cat([grey, source], 1)
    means, products = _mean3(torch.cat([both, both * grey], 1)).chunk(2, 1)
    mean_grey, mean_source = means.chunk(2, 1)
    variance, covariance = torch.addcmul(products, means, mean_grey, value=-1).chunk(2, 1)
    slope = covariance / (variance + eps)
    model = _mean3(torch.cat([slope, torch.addcmul(mean_source, slope, mean_grey, value=-1)], 1))
    if color.shape[1] == 1:
        return model
    slope, offset = model.chunk(2, 1)
    return torch.cat([slope * weight for weight in BT601] + [offset], 1)


@accelerated
def median_of_three(values: Tensor) -> Tensor:
    """Across and then down, which removes lines of one cell. The outermost cells count twice."""
    for dim in (-1, -2):
        length = values.shape[dim]
        before = torch.cat([values.narrow(dim, 0, 1), values.narrow(dim, 0, length - 1)], dim)
        after = torch.cat([values.narrow(dim, 1, length - 1), values.narrow(dim, length - 1, 1)], dim)
        values = torch.maximum(
            torch.minimum(before, after), torch.minimum(torch.maximum(before, after), values)
        )
    return values
