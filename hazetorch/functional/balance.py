"""Stages of the white balance method (He et al. 2012); equation numbers are the paper's."""

import torch
from torch import Tensor

from .. import kernels
from .airlight import AIRLIGHT_FLOOR, estimate_airlight
from .color import image_mean
from .contract import Scalar, as_dtype, as_float, check_image, like, patch_for, per_channel, per_image
from .guided import guided_filter
from .priors import dark_channel


def top_airlight(image: Tensor, patch_size: int | None = None) -> Tensor:
    """The dark channel's airlight `(..., C, 1, 1)`, sought in the top quarter of the rows."""
    check_image(image)
    size, rows = patch_for(image, patch_size, 11), max(1, image.shape[-2] // 4)
    dark = dark_channel(image[..., : rows + size // 2, :], size)
    return estimate_airlight(image[..., :rows, :], dark[..., :rows, :])


def white_balance(image: Tensor, airlight: Scalar) -> Tensor:
    """Scale each channel so that the airlight becomes white, and clip (eq. 4)."""
    check_image(image)
    light = per_channel(airlight, image).clamp(min=AIRLIGHT_FLOOR)
    return as_dtype((as_float(image) / light).clamp(0, 1), image.dtype)


def split_light(image: Tensor, airlight: Scalar) -> tuple[Tensor, Tensor]:
    """White-balance, then split (eq. 6-9): the reflex image, and the ambient image's mean `(..., 1, 1, 1)`.

    After balancing, the largest value is 1, so the ambient image is half the square of the balanced one.
    """
    check_image(image)
    light = per_channel(airlight, image).clamp(min=AIRLIGHT_FLOOR)
    if kernels.usable(image, light):
        from ..kernels import papers

        reflex, ambient = papers.split_light(image, 1 / light)
        return reflex, image_mean(ambient)
    balanced = white_balance(as_float(image), light)
    square = balanced * balanced
    return like(torch.sub(balanced, square, alpha=0.5), image), like(image_mean(square) / 2, image)


def enhance_transmission(
    transmission: Tensor, *, gamma: Scalar = 1.7, radius: int | None = None, eps: Scalar = 0.1
) -> Tensor:
    """Multiply by `gamma` the detail above the map's self-guided smooth layer (eq. 18-22)."""
    t = as_float(transmission)
    return like(torch.lerp(guided_filter(t, t, radius, eps), t, per_image(gamma, t, "gamma")), transmission)


def exposure_gain(reflex_mean: Tensor, ambient_mean: Tensor) -> Tensor:
    """`log(ambient + 0.03) / log(reflex)` (eq. 24), with both logarithms kept finite and below zero."""
    return (ambient_mean + 0.03).clamp(1e-3, 0.99).log() / reflex_mean.clamp(1e-3, 0.99).log()
