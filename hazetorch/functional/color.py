"""Brightness of an image."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_image
from ..contract.checks import check_image
from ..contract.masks import Mask, image_mean
from ..contract.precision import as_dtype, as_float, cast_like
from ..kernels import accelerated
from ..kernels.geometry import BT601


@accelerated
def weighted_sum(image: Tensor, weights: tuple[float, float, float]) -> Tensor:
    red, green, blue = as_float(image).split(1, -3)
    return torch.add(red * weights[0], green, alpha=weights[1]).add(blue, alpha=weights[2])


def float_luma(image: Tensor) -> Tensor:
    """`luma` in working precision."""
    return as_float(image) if image.shape[-3] == 1 else weighted_sum(image, BT601)


def luma(image: Tensor) -> Tensor:
    """BT.601 luma: `0.299·R + 0.587·G + 0.114·B`. A grey image is its own luma.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].

    Returns:
        `(..., 1, H, W)` floats in [0, 1].

    Example:
        >>> HF.luma(torch.tensor([1.0, 0.0, 0.0]).view(3, 1, 1))
        tensor([[[0.2990]]])
    """
    check_image(image)
    return cast_like(float_luma(image), image)


@accelerated
def scale_and_clip(pixels: Tensor, gain: Scalar) -> Tensor:
    return (pixels * gain).clamp(0, 1)


def expose(image: Tensor, gain: Scalar) -> Tensor:
    """`image` times a gain per image, clipped to [0, 1]."""
    return as_dtype(scale_and_clip(as_float(image), per_image(gain, image, "gain")), image.dtype)


def brightness_gain(image: Tensor, radiance: Tensor, mask: Mask) -> Tensor:
    """The gain that gives `radiance` the mean brightness of `image`."""
    return image_mean(image, mask) / image_mean(radiance, mask).clamp(min=1 / 255)
