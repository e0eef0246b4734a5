"""Restoring an image at full size from coarse maps on the grid, in one pass."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.masks import Mask
from ..contract.precision import as_dtype, as_float
from ..kernels import accelerated
from ..kernels.geometry import BT601
from .denoising import denoise_image
from .grid import upsample_maps
from .guided import evaluate_affine
from .light import correct_light
from .scattering import invert_scattering
from .tone import apply_tone_curves


class Maps(NamedTuple):
    """The coarse maps for an image of C channels. Stages take them `packed` into one tensor."""

    affine: Tensor  # the transmission as a function of colour: C slopes, then an offset
    airlight: Tensor  # C channels
    curves: Tensor | None = None  # the three parameters of a tone curve

    @classmethod
    def unpack(cls, packed: Tensor, channels: int, slopes: int | None = None) -> Self:
        start = (slopes or channels) + 1
        end = start + channels
        curves = packed[..., end:, :, :] if packed.shape[-3] > end else None
        return cls(packed[..., :start, :, :], packed[..., start:end, :, :], curves)

    def packed(self) -> Tensor:
        return torch.cat([values for values in self if values is not None], -3)


def affine_in_luma(affine: Tensor) -> Tensor:
    """One slope in place of three, which must be that slope times each channel's weight in luma."""
    red, _, offset = affine.split([1, 2, 1], -3)
    return torch.cat([red / BT601[0], offset], -3)


@accelerated
def upsample_transmission(image: Tensor, maps: Tensor, box: Tensor) -> Tensor:
    """The transmission at the size of `image`. Not clamped."""
    return evaluate_affine(image, upsample_maps(Maps.unpack(maps, image.shape[-3]).affine, box, image))


@accelerated
def restore_from_maps(image: Tensor, maps: Tensor, box: Tensor, t0: Scalar) -> Tensor:
    """The radiance, in the dtype of `image`."""
    pixels = as_float(image)
    affine, airlight, curves = Maps.unpack(maps, image.shape[-3])
    t = evaluate_affine(pixels, upsample_maps(affine, box, image))
    radiance = invert_scattering(pixels, t, upsample_maps(airlight, box, image), t0)
    if curves is not None:
        radiance = apply_tone_curves(radiance, upsample_maps(curves, box, image))
    return as_dtype(radiance, image.dtype)


@accelerated
def restore_keeping_noise(
    image: Tensor,
    maps: Tensor,
    box: Tensor,
    t0: Scalar,
    mask: Mask,
    eps: float,
    share: float,
    gains: Tensor | None,
) -> Tensor:
    """Restore the denoised image, add the noise back without amplifying it, and `correct_light`."""
    smooth = denoise_image(image, mask, box, eps, share)
    change = restore_from_maps(smooth, maps, box, t0) - smooth
    radiance = (as_float(image) + change).clamp(0, 1)
    return as_dtype(radiance if gains is None else correct_light(radiance, gains), image.dtype)
