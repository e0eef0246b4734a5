"""Restoring an image at full size from coarse maps on the grid, in one pass.

For an image of C channels, the maps are the transmission as an affine function of colour (C slopes and an
offset), then the airlight (C), and optionally the three parameters of a tone curve.
"""

from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.masks import Mask
from ..contract.precision import as_dtype, as_float
from ..kernels import accelerated
from .denoising import denoise_image
from .grid import upsample_maps
from .guided import evaluate_affine
from .scattering import invert_scattering
from .tone import apply_tone_curves


def airlight_of(maps: Tensor, channels: int) -> Tensor:
    return maps[..., channels + 1 : 2 * channels + 1, :, :]


@accelerated
def upsample_transmission(image: Tensor, maps: Tensor, box: Tensor) -> Tensor:
    """The transmission at the size of `image`. Not clamped."""
    return evaluate_affine(image, upsample_maps(maps[..., : image.shape[-3] + 1, :, :], box, image))


@accelerated
def restore_from_maps(image: Tensor, maps: Tensor, box: Tensor, t0: Scalar) -> Tensor:
    """The radiance, in the dtype of `image`."""
    pixels = as_float(image)
    channels = image.shape[-3]
    model = upsample_maps(maps[..., : channels + 1, :, :], box, image)
    light = upsample_maps(airlight_of(maps, channels), box, image)
    radiance = invert_scattering(pixels, evaluate_affine(pixels, model), light, t0)
    if maps.shape[-3] > 2 * channels + 1:
        radiance = apply_tone_curves(radiance, upsample_maps(maps[..., -3:, :, :], box, image))
    return as_dtype(radiance, image.dtype)


@accelerated
def restore_keeping_noise(
    image: Tensor, maps: Tensor, box: Tensor, t0: Scalar, mask: Mask, eps: float, share: float
) -> Tensor:
    """Restore the denoised image, and add the noise back without amplifying it."""
    smooth = denoise_image(image, mask, box, eps, share)
    change = restore_from_maps(smooth, maps, box, t0) - smooth
    return as_dtype((as_float(image) + change).clamp(0, 1), image.dtype)
