"""Haze as a field of coarse maps on the grid, and the one full-size pass that removes it.

For an image of C channels the maps are the transmission as an affine model of colour (C slopes and an
offset), then the airlight (C), and optionally the three of a tone curve.
"""

from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.masks import Mask
from ..contract.precision import as_dtype, as_float
from ..kernels import accelerated
from .grain import without_grain
from .grid import spread
from .guided import evaluate_affine
from .scattering import invert_scattering
from .tone import apply_tones


@accelerated
def field_transmission(image: Tensor, maps: Tensor, box: Tensor) -> Tensor:
    """The transmission at the size of `image`. Not clamped."""
    return evaluate_affine(image, spread(maps[..., : image.shape[-3] + 1, :, :], box, image))


@accelerated
def remove_field(image: Tensor, maps: Tensor, box: Tensor, t0: Scalar) -> Tensor:
    """The radiance, in the dtype of `image`."""
    pixels = as_float(image)
    channels = image.shape[-3]
    model = spread(maps[..., : channels + 1, :, :], box, image)
    light = spread(maps[..., channels + 1 : 2 * channels + 1, :, :], box, image)
    radiance = invert_scattering(pixels, evaluate_affine(pixels, model), light, t0)
    if maps.shape[-3] > 2 * channels + 1:
        radiance = apply_tones(radiance, spread(maps[..., -3:, :, :], box, image))
    return as_dtype(radiance, image.dtype)


@accelerated
def remove_field_sparing_grain(
    image: Tensor, maps: Tensor, box: Tensor, t0: Scalar, mask: Mask, eps: float, share: float
) -> Tensor:
    """`remove_field` on the image `without_grain`. The grain passes by, and is no stronger than it was."""
    smooth = without_grain(image, mask, box, eps, share)
    change = remove_field(smooth, maps, box, t0) - smooth
    return as_dtype((as_float(image) + change).clamp(0, 1), image.dtype)
