"""Brightness of an image."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_image
from ..contract.checks import check_image
from ..contract.precision import as_dtype, as_float, like
from ..kernels import accelerated
from ..kernels.geometry import BT601


@accelerated
def weigh_channels(image: Tensor, weights: tuple[float, float, float]) -> Tensor:
    red, green, blue = as_float(image).split(1, -3)
    return torch.add(red * weights[0], green, alpha=weights[1]).add(blue, alpha=weights[2])


def luma(image: Tensor) -> Tensor:
    """BT.601 grey of `(..., C, H, W)`, as `(..., 1, H, W)`."""
    check_image(image)
    return like(as_float(image) if image.shape[-3] == 1 else weigh_channels(image, BT601), image)


@accelerated
def scale_and_clip(pixels: Tensor, gain: Scalar) -> Tensor:
    return (pixels * gain).clamp(0, 1)


def expose(image: Tensor, gain: Scalar) -> Tensor:
    """`image` times a gain per image, clipped to [0, 1]."""
    return as_dtype(scale_and_clip(as_float(image), per_image(gain, image, "gain")), image.dtype)
