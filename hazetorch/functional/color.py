"""Brightness of an image."""

import torch
from torch import Tensor

from .. import kernels
from .contract import Scalar, as_dtype, as_float, check_image, like, per_image

_BT601 = (0.299, 0.587, 0.114)


def luma(image: Tensor) -> Tensor:
    """BT.601 grey of `(..., C, H, W)`, as `(..., 1, H, W)`."""
    check_image(image)
    if image.shape[-3] == 1:
        return like(as_float(image), image)
    if kernels.usable(image):
        from ..kernels.pointwise import mix

        return mix(image, _BT601)
    red, green, blue = as_float(image).split(1, -3)
    return like(torch.add(red * _BT601[0], green, alpha=_BT601[1]).add(blue, alpha=_BT601[2]), image)


def image_mean(values: Tensor) -> Tensor:
    """Mean over channels and pixels, as `(..., 1, 1, 1)`.

    Rows first: torch splits one long sum among threads, which would tie its last bits to their number.
    """
    return values.mean(-1, keepdim=True).mean((-3, -2), keepdim=True)


def expose(image: Tensor, gain: Scalar) -> Tensor:
    """`image` times a gain per image, clipped to [0, 1]."""
    pixels, gain = as_float(image), per_image(gain, image, "gain")
    if kernels.usable(pixels, gain):
        from ..kernels import pointwise

        return as_dtype(pointwise.expose(pixels, gain), image.dtype)
    return as_dtype((pixels * gain).clamp(0, 1), image.dtype)
