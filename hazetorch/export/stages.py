"""Stages in the form that exports to the fewest operators."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.backends import Function
from ..kernels.geometry import BT601


def weighted_sum(image: Tensor, weights: tuple[float, float, float] = BT601) -> Tensor:
    return (image * torch.tensor([[[weight]] for weight in weights])).sum(-3, keepdim=True)


def _mean3(*planes: Tensor) -> Tensor:
    return F.avg_pool2d(torch.cat(planes, 1), 3, 1, 1, count_include_pad=False)


def fit_grey_guide(color: Tensor, source: Tensor, eps: float) -> Tensor:
    grey = weighted_sum(color)
    mean_grey, mean_source, square, product = _mean3(grey, source, grey * grey, grey * source).split(1, 1)
    slope = (product - mean_grey * mean_source) / (square - mean_grey * mean_grey + eps)
    per_channel = torch.tensor([[weight, 0.0] for weight in BT601] + [[0.0, 1.0]])
    return F.conv2d(_mean3(slope, mean_source - slope * mean_grey), per_channel[..., None, None])


def bin_counts(values: Tensor, bins: int) -> Tensor:
    """OpenCV scatters only into a tensor that is at least as long as the index, along a positive axis."""
    index = (values.flatten(-3) * bins).clamp(0, bins - 1).long()
    ones = torch.ones_like(index, dtype=torch.int32)
    return F.pad(ones * 0, (0, bins)).scatter_add(index.ndim - 1, index, ones)[..., :bins]


SUBSTITUTES: dict[str, Function] = {
    stage.__name__: stage for stage in (weighted_sum, fit_grey_guide, bin_counts)
}
