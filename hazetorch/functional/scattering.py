"""The scattering model `I = J·t + A·(1 − t)`, forward and inverted."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_aligned, check_image, check_positive
from ..contract.precision import as_dtype, as_float, like, working_dtype
from ..kernels import accelerated


def _transmission_for(image: Tensor, transmission: Scalar) -> Tensor:
    """A map with one channel or the image's, a map shared by the batch, or a level per image."""
    if not isinstance(transmission, Tensor):
        return image.new_full((), transmission, dtype=working_dtype(image))
    if transmission.ndim < 3 or transmission.shape[-2:] == (1, 1):
        return torch.as_tensor(per_image(transmission, image, "transmission"))
    if all(n == 1 for n in transmission.shape[:-3]) and transmission.ndim <= image.ndim:
        transmission = transmission.expand(*image.shape[:-3], *transmission.shape[-3:])
    check_aligned(image, transmission, "transmission", channels=min(transmission.shape[-3], image.shape[-3]))
    return as_float(transmission).to(working_dtype(image))


def _airlight_for(image: Tensor, airlight: Scalar | tuple[float, ...]) -> Tensor:
    if isinstance(airlight, Tensor) and airlight.shape == image.shape:
        return as_float(airlight).to(working_dtype(image))
    return per_channel(airlight, image)


def clamp_transmission(transmission: Tensor, t0: Scalar) -> Tensor:
    """`transmission` held to [t0, 1]."""
    check_positive(t0, "t0")
    t0 = per_image(t0, transmission, "t0")
    if isinstance(t0, Tensor):
        return transmission.clamp(min=t0).clamp(max=1)
    return transmission.clamp(float(t0), 1.0)


def add_haze(clear: Tensor, transmission: Scalar, airlight: Scalar | tuple[float, ...]) -> Tensor:
    """`clear · t + airlight · (1 − t)`, in the dtype of `clear`.

    `transmission` is a `(..., 1, H, W)` map or a level; `airlight` a level, a colour or a whole image.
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
    """`airlight + (image − airlight) / t` with t held to [t0, 1], clipped to [0, 1], in the image's dtype."""
    check_image(image)
    check_positive(t0, "t0")
    t = _transmission_for(image, transmission)
    if t.ndim == 0:
        t = t.expand(*image.shape[:-3], 1, 1, 1)
    return invert_scattering(image, t, per_channel(airlight, image), per_image(t0, image, "t0"))


def depth_from_transmission(transmission: Tensor, *, beta: Scalar = 1.0) -> Tensor:
    """Depth `−ln(t) / beta`. One image cannot tell beta, so by default this is depth up to scale."""
    check_positive(beta, "beta")
    t = as_float(transmission).clamp(1e-6, 1.0)
    return like(t.reciprocal().log() / per_image(beta, t, "beta"), transmission)


def transmission_from_depth(depth: Tensor, *, beta: Scalar = 1.0) -> Tensor:
    """Transmission `exp(−beta · depth)`; beta is per unit of depth."""
    return like(torch.exp(as_float(depth) * -per_image(beta, depth, "beta")), depth)
