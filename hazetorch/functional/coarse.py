"""Stages that work on a thumbnail, where the number of operations matters more than their size."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels import accelerated
from ..kernels.geometry import BT601
from .color import luma


@accelerated
def cell_ranges(small: Tensor, cell: int) -> Tensor:
    """Mean, least and greatest of each `cell` × `cell` block, within [0, 1], as `(N, 3C, h, w)`."""
    _, channels, height, width = small.shape
    cells = small.clamp(0, 1).reshape(-1, channels, height // cell, cell, width // cell, cell)
    return torch.cat([cells.mean((3, 5)), cells.amin((3, 5)), cells.amax((3, 5))], 1)


@accelerated
def follow_faint_tints(color: Tensor, light: Tensor, faint: float, dimmest: float) -> Tensor:
    """The airlight, with the tint by which each cell strays from it, if that is well below `faint`.

    Dehazing amplifies what differs from the airlight. In dense fog, faint tints are the blotches of JPEG.
    """
    tint = color - light * (luma(color) / luma(light).clamp(min=dimmest))
    return (light + tint / (1 + tint.square().sum(1, keepdim=True) / faint**2)).clamp(0, 1)


def _mean3(values: Tensor) -> Tensor:
    return F.avg_pool2d(values, 3, 1, 1, count_include_pad=False)


@accelerated
def fit_to_grey(color: Tensor, source: Tensor, eps: float) -> Tensor:
    """The guided filter's model of `source` by 3×3 windows of grey: a slope a channel, then an offset."""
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
