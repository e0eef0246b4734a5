"""The dark and bright channel, and the transmission that the dark channel implies."""

import torch
from torch import Tensor

from .. import kernels
from .airlight import AIRLIGHT_FLOOR
from .contract import Scalar, as_float, check_image, like, patch_for, per_channel, per_image
from .windows import max_pool, min_pool


def dark_channel(image: Tensor, patch_size: int | None = None) -> Tensor:
    """Minimum over the channels and a `patch_size` window: `(..., C, H, W)` to `(..., 1, H, W)`."""
    check_image(image)
    if kernels.usable(image):
        from ..kernels.extremum import window_minimum

        return window_minimum(image, patch_for(image, patch_size))
    return min_pool(image.amin(-3, keepdim=True), patch_size)


def bright_channel(image: Tensor, patch_size: int | None = None) -> Tensor:
    """Maximum over the channels and a `patch_size` window: `(..., C, H, W)` to `(..., 1, H, W)`."""
    check_image(image)
    if kernels.usable(image):
        from ..kernels.extremum import window_minimum

        return window_minimum(image, patch_for(image, patch_size), gain=-1, slope=-1)
    return max_pool(image.amax(-3, keepdim=True), patch_size)


def estimate_transmission(
    image: Tensor, airlight: Scalar, *, patch_size: int | None = None, omega: Scalar = 0.95
) -> Tensor:
    """Coarse transmission `1 − omega · dark_channel(image / airlight)`, as `(..., 1, H, W)`. Not clamped."""
    check_image(image)
    gain = torch.reciprocal(per_channel(airlight, image).clamp(min=AIRLIGHT_FLOOR))
    omega = per_image(omega, image, "omega")
    if kernels.usable(image, gain, omega):
        from ..kernels.extremum import window_minimum

        return window_minimum(image, patch_for(image, patch_size), gain=gain, offset=1, slope=-omega)
    dark = dark_channel(as_float(image) * gain, patch_size)
    haze = torch.rsub(dark * omega, 1) if isinstance(omega, Tensor) else torch.rsub(dark, 1, alpha=omega)
    return like(haze, image)
