"""The scattering model `I = J·t + A·(1 − t)`, forward and inverted."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_aligned, check_image, check_positive
from ..contract.precision import as_dtype, as_float, cast_like, working_dtype
from ..kernels import accelerated


def _transmission_for(image: Tensor, transmission: Scalar) -> Tensor:
    """A map with one channel or the image's, a map shared by the batch, or a level per image."""
    if not isinstance(transmission, Tensor):
        return image.new_full((), transmission, dtype=working_dtype(image))
    if transmission.shape == image.shape[-2:] != image.shape[:-3]:
        transmission = transmission[None]
    if transmission.ndim < 3 or transmission.shape[-2:] == (1, 1):
        return torch.as_tensor(per_image(transmission, image, "transmission"))
    if all(n == 1 for n in transmission.shape[:-3]) and transmission.ndim <= image.ndim:
        transmission = transmission.expand(*image.shape[:-3], *transmission.shape[-3:])
    check_aligned(image, transmission, "transmission", channels=min(transmission.shape[-3], image.shape[-3]))
    return as_float(transmission).to(working_dtype(image))


def transmission_map(image: Tensor, transmission: Scalar) -> Tensor:
    """Any transmission that `recover_radiance` takes, as a map of the image's size."""
    t = _transmission_for(image, transmission)
    if t.shape[-2:] == image.shape[-2:]:
        return t
    return t.expand(*image.shape[:-3], 1, *image.shape[-2:])


def _airlight_for(image: Tensor, airlight: Scalar | tuple[float, ...]) -> Tensor:
    if isinstance(airlight, Tensor) and airlight.shape == image.shape:
        return as_float(airlight).to(working_dtype(image))
    return per_channel(airlight, image)


def clamp_transmission(transmission: Tensor, t0: Scalar) -> Tensor:
    """`transmission` clamped to [t0, 1]."""
    check_positive(t0, "t0")
    t0 = per_image(t0, transmission, "t0")
    if isinstance(t0, Tensor):
        return transmission.clamp(min=t0).clamp(max=1)
    return transmission.clamp(float(t0), 1.0)


def add_haze(clear: Tensor, transmission: Scalar, airlight: Scalar | tuple[float, ...]) -> Tensor:
    """Apply the atmospheric scattering model: `I = J·t + A·(1 − t)`.

    Args:
        clear: The scene radiance J, `(..., C, H, W)`, uint8 or floats in [0, 1].
        transmission: t: a map `(..., 1, H, W)` or `(..., C, H, W)`, one level, or one level per image.
        airlight: The atmospheric light A: one level, an RGB colour, `(..., C, 1, 1)`, or a whole image.

    Returns:
        The hazy image I, with the shape and dtype of `clear`.

    Example:
        >>> HF.add_haze(torch.zeros(1, 1, 1), transmission=0.5, airlight=0.8)
        tensor([[[0.4000]]])
    """
    check_image(clear, "clear")
    hazy = torch.lerp(_airlight_for(clear, airlight), as_float(clear), _transmission_for(clear, transmission))
    return as_dtype(hazy, clear.dtype)


@accelerated
def invert_scattering(image: Tensor, t: Tensor, light: Tensor, t0: Scalar) -> Tensor:
    radiance = torch.lerp(light, as_float(image), clamp_transmission(t, t0).reciprocal())
    return as_dtype(radiance if image.dtype == torch.uint8 else radiance.clamp(0, 1), image.dtype)


def recover_radiance(
    image: Tensor, transmission: Scalar, airlight: Scalar | tuple[float, ...], *, t0: Scalar = 0.1
) -> Tensor:
    """Invert the atmospheric scattering model: `J = A + (I − A) / clip(t, t0, 1)`.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        transmission: t: a map `(..., 1, H, W)` or `(..., C, H, W)`, one level, or one level per image.
        airlight: The atmospheric light A in [0, 1]: one level, an RGB colour, or `(..., C, 1, 1)`.
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise.

    Returns:
        The scene radiance J, clipped to [0, 1], with the shape and dtype of `image`.

    Example:
        >>> HF.recover_radiance(torch.full((1, 1, 1), 0.65), transmission=0.5, airlight=0.8)
        tensor([[[0.5000]]])
    """
    check_image(image)
    check_positive(t0, "t0")
    t = _transmission_for(image, transmission)
    if t.ndim == 0:
        t = t.expand(*image.shape[:-3], 1, 1, 1)
    return invert_scattering(image, t, per_channel(airlight, image), per_image(t0, image, "t0"))


def depth_from_transmission(transmission: Tensor, *, beta: Scalar = 1.0) -> Tensor:
    """Depth from transmission: `−ln(t) / beta`.

    Args:
        transmission: t, as `(..., 1, H, W)`. It is clamped to [1e-6, 1].
        beta: The attenuation coefficient. One image does not determine it, so the default gives depth up to
            scale.

    Returns:
        Depth with the shape of `transmission`, in the unit that `beta` is per.

    Example:
        >>> HF.depth_from_transmission(torch.full((1, 1, 1), 0.5))
        tensor([[[0.6931]]])
    """
    check_positive(beta, "beta")
    t = as_float(transmission).clamp(1e-6, 1.0)
    return cast_like(t.reciprocal().log() / per_image(beta, t, "beta"), transmission)


def transmission_from_depth(depth: Tensor, *, beta: Scalar = 1.0) -> Tensor:
    """Transmission from depth: `exp(−beta · depth)`.

    Args:
        depth: `(..., 1, H, W)`, in any unit. It may be infinite.
        beta: The attenuation coefficient, per unit of depth.

    Returns:
        Transmission with the shape of `depth`.

    Example:
        >>> HF.transmission_from_depth(torch.full((1, 1, 1), 100.0), beta=0.01)
        tensor([[[0.3679]]])
    """
    finite = as_float(depth).clamp(max=1e30)  # infinity would make the gradient of beta NaN
    return cast_like(torch.exp(finite * -per_image(beta, depth, "beta")), depth)
