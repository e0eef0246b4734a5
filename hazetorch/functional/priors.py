"""The dark and bright channel, and the transmission that the dark channel implies."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_image
from ..contract.masks import Mask, mask_for
from ..contract.precision import like
from ..contract.sizes import Size, patch_for
from .airlight import AIRLIGHT_FLOOR
from .windows import window_minimum


def dark_channel(image: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """Minimum over the channels and a `patch_size` window: `(..., C, H, W)` to `(..., 1, H, W)`."""
    check_image(image)
    return like(window_minimum(image, patch_for(image, patch_size), 1, 0, 1, mask_for(image, mask)), image)


def bright_channel(image: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """Maximum over the channels and a `patch_size` window: `(..., C, H, W)` to `(..., 1, H, W)`."""
    check_image(image)
    return like(window_minimum(image, patch_for(image, patch_size), -1, 0, -1, mask_for(image, mask)), image)


def estimate_transmission(
    image: Tensor,
    airlight: Scalar,
    *,
    patch_size: Size | None = None,
    omega: Scalar = 0.95,
    mask: Mask = None,
) -> Tensor:
    """Coarse transmission `1 − omega · dark_channel(image / airlight)`, as `(..., 1, H, W)`. Not clamped."""
    check_image(image)
    gain = torch.reciprocal(per_channel(airlight, image).clamp(min=AIRLIGHT_FLOOR))
    slope = -per_image(omega, image, "omega")
    size = patch_for(image, patch_size)
    return like(window_minimum(image, size, gain, 1, slope, mask_for(image, mask)), image)
