"""A denoising filter. It separates fine noise and JPEG blocking, so that dehazing does not amplify them."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.masks import Mask
from ..contract.precision import as_float
from ..kernels import accelerated
from .color import luma
from .grid import within_box

HALO = 2  # the radius of the window


def _window_sums(values: Tensor) -> Tensor:
    """Sums over 5×5 pixels, zero-padded. Unlike those of `box_sum`, they round identically in any tile."""
    x = F.pad(values, (HALO,) * 4)
    pairs = x[..., :-1, :] + x[..., 1:, :]
    x = pairs[..., :-3, :] + pairs[..., 2:-1, :] + x[..., 4:, :]
    pairs = x[..., :-1] + x[..., 1:]
    return pairs[..., :-3] + pairs[..., 2:-1] + x[..., 4:]


@accelerated
def denoise_image(image: Tensor, mask: Mask, box: Tensor, eps: float, share: float) -> Tensor:
    """`image` as floats in [0, 1], with the fraction `share` of its noise removed inside the mask and the
    box.

    In each 5×5 window, every channel is fitted as an affine function of luma, and the residual counts as
    noise. This keeps edges, and removes chroma noise and luma detail with a variance below `eps`.
    """
    pixels = as_float(image)
    valid = within_box(image, box) if mask is None else within_box(image, box) & mask
    inside = torch.where(valid, pixels, 0)
    grey = luma(inside)
    area = _window_sums(valid.to(inside)).clamp(min=1)
    mean, product = (_window_sums(torch.cat([inside, inside * grey], -3)) / area).chunk(2, -3)
    mean_grey = luma(mean)
    covariance = product - mean * mean_grey
    fitted = mean + covariance * ((grey - mean_grey) / (luma(covariance).abs() + eps))
    return torch.where(valid, torch.lerp(inside, fitted, share), pixels).clamp(0, 1)
