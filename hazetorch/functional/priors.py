"""The dark and bright channel, and the transmission that the dark channel implies."""

from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_image
from ..contract.masks import Mask, mask_for
from ..contract.precision import cast_like
from ..contract.sizes import Size, patch_for
from ..kernels import accelerated
from .airlight import AIRLIGHT_FLOOR
from .windows import window_minimum


def dark_channel(image: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """The minimum over the channels and over a window around each pixel (He et al. 2009, eq. 5).

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., 1, H, W)`. It is near 0 without haze, and rises with it.

    Example:
        >>> HF.dark_channel(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(image)
    return cast_like(
        window_minimum(image, patch_for(image, patch_size), 1, 0, 1, mask_for(image, mask)), image
    )


def bright_channel(image: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """The maximum over the channels and over a window around each pixel.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., 1, H, W)` floats in [0, 1].

    Example:
        >>> HF.bright_channel(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(image)
    return cast_like(float_bright_channel(image, patch_size, mask_for(image, mask)), image)


def float_bright_channel(image: Tensor, patch_size: Size | None, mask: Mask) -> Tensor:
    """`bright_channel` in working precision."""
    return window_minimum(image, patch_for(image, patch_size), -1, 0, -1, mask)


@accelerated
def dark_channel_transmission(
    image: Tensor, size: Size, light: Tensor, floor: float, omega: Scalar, mask: Mask
) -> Tensor:
    return window_minimum(image, size, light.clamp(min=floor).reciprocal(), 1, -omega, mask)


def coarse_transmission(
    image: Tensor, airlight: Scalar, patch_size: Size | None, omega: Scalar, mask: Mask
) -> Tensor:
    """`estimate_transmission` in working precision."""
    size = patch_for(image, patch_size)
    light = per_channel(airlight, image)
    return dark_channel_transmission(
        image, size, light, AIRLIGHT_FLOOR, per_image(omega, image, "omega"), mask
    )


def estimate_transmission(
    image: Tensor,
    airlight: Scalar,
    *,
    patch_size: Size | None = None,
    omega: Scalar = 0.95,
    mask: Mask = None,
) -> Tensor:
    """Coarse transmission by the dark channel prior: `1 − omega · dark_channel(I / A)` (He et al. 2009).

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        airlight: The atmospheric light A in [0, 1]: one level, an RGB colour, or `(..., C, 1, 1)`.
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        omega: The fraction of the haze to remove, in [0, 1].
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., 1, H, W)`, not clamped.

    Example:
        >>> HF.estimate_transmission(torch.full((3, 1, 1), 0.4), 0.8, omega=0.9)
        tensor([[[0.5500]]])
    """
    check_image(image)
    return cast_like(coarse_transmission(image, airlight, patch_size, omega, mask_for(image, mask)), image)
