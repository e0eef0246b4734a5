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


SUBSTITUTES: dict[str, Function] = {"weighted_sum": weighted_sum, "fit_grey_guide": fit_grey_guide}
