"""Stages of the white balance method (He et al. 2012); equation numbers are the paper's."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_image
from ..contract.masks import Mask, all_valid, fill_masked, image_mean, mask_for, mean_over_valid
from ..contract.precision import as_dtype, as_float, cast_like
from ..contract.sizes import Size, has_static_size, patch_for
from ..kernels import accelerated
from .airlight import AIRLIGHT_FLOOR, airlight_by_score
from .color import expose
from .guided import guided_filter
from .priors import dark_channel
from .scattering import invert_scattering


def top_airlight(image: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """The dark channel's estimate of the atmospheric light A, from the top quarter of the image.

    With a mask, it uses the top quarter of the rows that have valid pixels.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        patch_size: The dark channel's window in pixels, odd. None is 11 at a short side of 400.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., C, 1, 1)`.

    Example:
        >>> HF.top_airlight(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 1, 1])
    """
    check_image(image)
    return cast_like(
        float_top_airlight(image, patch_for(image, patch_size, 11), mask_for(image, mask)), image
    )


def float_top_airlight(image: Tensor, size: Size, mask: Mask) -> Tensor:
    """`top_airlight` in working precision."""
    if mask is None and has_static_size(image):
        rows = max(1, image.shape[-2] // 4)
        dark = dark_channel(image[..., : rows + size // 2, :].detach(), size)
        return airlight_by_score(image[..., :rows, :], dark[..., :rows, :], None)
    dark = dark_channel(image.detach(), size, mask=mask)
    valid = all_valid(dark) if mask is None else mask
    row = valid.any(-1, keepdim=True).long().cumsum(-2)
    return airlight_by_score(image, dark, valid & (row <= (row[..., -1:, :] // 4).clamp(min=1)))


def white_balance(image: Tensor, airlight: Scalar) -> Tensor:
    """Scale each channel so that the airlight becomes white: `clip(I / A)` (He et al. 2012, eq. 4).

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        airlight: The atmospheric light A in [0, 1]: one level, an RGB colour, or `(..., C, 1, 1)`.

    Returns:
        An image with the shape and dtype of `image`.

    Example:
        >>> HF.white_balance(torch.full((3, 1, 1), 0.4), 0.8).flatten()
        tensor([0.5000, 0.5000, 0.5000])
    """
    check_image(image)
    light = per_channel(airlight, image).clamp(min=AIRLIGHT_FLOOR)
    return as_dtype((as_float(image) / light).clamp(0, 1), image.dtype)


@accelerated
def reflex_and_ambient(image: Tensor, light: Tensor) -> tuple[Tensor, Tensor]:
    """The reflex image, and the mean of each row of the ambient one."""
    balanced = white_balance(as_float(image), light)
    square = balanced * balanced
    return torch.sub(balanced, square, alpha=0.5), square.mean(-1, keepdim=True) / 2


def split_light(image: Tensor, airlight: Scalar, *, mask: Mask = None) -> tuple[Tensor, Tensor]:
    """White-balance an image, and split it into reflex and ambient light (He et al. 2012, eq. 6-9).

    With `B = clip(I / A)`, the ambient image is `B² / 2` and the reflex image `B − B² / 2`.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        airlight: The atmospheric light A in [0, 1]: one level, an RGB colour, or `(..., C, 1, 1)`.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        The reflex image `(..., C, H, W)`, and the mean of the ambient image `(..., 1, 1, 1)`.

    Example:
        >>> reflex, ambient = HF.split_light(torch.full((3, 4, 4), 0.4), 0.8)
        >>> reflex.mean(), ambient.mean()
        (tensor(0.3750), tensor(0.1250))
    """
    check_image(image)
    reflex, ambient = float_split_light(image, airlight, mask_for(image, mask))
    return cast_like(reflex, image), cast_like(ambient, image)


def float_split_light(image: Tensor, airlight: Scalar, mask: Mask) -> tuple[Tensor, Tensor]:
    """`split_light` in working precision."""
    light = per_channel(airlight, image).clamp(min=AIRLIGHT_FLOOR)
    reflex, ambient = reflex_and_ambient(fill_masked(image, mask), light)
    return reflex, mean_over_valid(image_mean(ambient), mask)


@accelerated
def restore_reflex(
    image: Tensor, white: Tensor, t: Tensor, light: Tensor, t0: Scalar, gain: Tensor
) -> Tensor:
    """Balance `image` by `white`, invert the scattering model on its reflex image, and apply `gain`."""
    balanced = white_balance(as_float(image), white)
    reflex = torch.sub(balanced, balanced * balanced, alpha=0.5)
    return as_dtype(expose(invert_scattering(reflex, t, light, t0), gain), image.dtype)


def enhance_transmission(
    transmission: Tensor,
    *,
    gamma: Scalar = 1.7,
    radius: Size | None = None,
    eps: Scalar = 0.1,
    subsample: int | None = 1,
    mask: Mask = None,
) -> Tensor:
    """Amplify the detail of a transmission map: `s + gamma · (t − s)` (He et al. 2012, eq. 18-22).

    The smooth layer s is the guided filter of t with itself as the guide.

    Args:
        transmission: t, as `(..., 1, H, W)`.
        gamma: The gain on detail.
        radius: The guided filter's radius in pixels. None is 60 at a short side of 400.
        eps: Regulariser of the guided filter. Edges with a variance well below it are smoothed.
        subsample: As for `guided_filter`.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., 1, H, W)`, not clamped.

    Example:
        >>> HF.enhance_transmission(torch.rand(2, 1, 48, 64), gamma=1.5).shape
        torch.Size([2, 1, 48, 64])
    """
    t = fill_masked(as_float(transmission), mask_for(transmission, mask))
    smooth = guided_filter(t, t, radius, eps, subsample=subsample, mask=mask)
    return cast_like(torch.lerp(smooth, t, per_image(gamma, t, "gamma")), transmission)


def exposure_gain(reflex_mean: Tensor, ambient_mean: Tensor) -> Tensor:
    """`log(ambient + 0.03) / log(reflex)` (eq. 24), with both logarithms kept finite and below zero."""
    return (ambient_mean + 0.03).clamp(1e-3, 0.99).log() / reflex_mean.clamp(1e-3, 0.99).log()
