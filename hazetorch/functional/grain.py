"""Telling the finest grain from the picture, so that dehazing need not amplify noise and JPEG blocks."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.masks import Mask
from ..contract.precision import as_float
from ..kernels import accelerated
from .color import luma
from .grid import within_box

REACH = 2  # pixels from the middle of a window to its edge


def _window_sums(values: Tensor) -> Tensor:
    """Over 5×5 pixels, with 0 beyond the border. Unlike `box_sum`'s, they are the same in any strip."""
    x = F.pad(values, (REACH,) * 4)
    pairs = x[..., :-1, :] + x[..., 1:, :]
    x = pairs[..., :-3, :] + pairs[..., 2:-1, :] + x[..., 4:, :]
    pairs = x[..., :-1] + x[..., 1:]
    return pairs[..., :-3] + pairs[..., 2:-1] + x[..., 4:]


@accelerated
def without_grain(image: Tensor, mask: Mask, box: Tensor, eps: float, share: float) -> Tensor:
    """`image` as floats in [0, 1], less `share` of its grain. Beyond the mask and the box there is none.

    In each 5×5 window, every channel is fitted as an affine function of grey, and grain is what the fit
    leaves. So edges stay, and what goes is colour noise, and grey detail of a variance below `eps`.
    """
    pixels = as_float(image)
    valid = within_box(image, box) if mask is None else within_box(image, box) & mask
    scene = torch.where(valid, pixels, 0)
    grey = luma(scene)
    area = _window_sums(valid.to(scene)).clamp(min=1)
    mean, product = (_window_sums(torch.cat([scene, scene * grey], -3)) / area).chunk(2, -3)
    mean_grey = luma(mean)
    covariance = product - mean * mean_grey
    fitted = mean + covariance * ((grey - mean_grey) / (luma(covariance).abs() + eps))
    return torch.where(valid, torch.lerp(scene, fitted, share), pixels).clamp(0, 1)
