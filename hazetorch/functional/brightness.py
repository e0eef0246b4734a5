"""Stages of the brightness map method (Bi et al. 2017); equation numbers are the paper's."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_image
from ..contract.checks import check_aligned
from ..contract.masks import Mask, blank, mask_for
from ..contract.precision import as_dtype, as_float, like
from ..contract.sizes import Size, short_side
from ..contract.steady import Steady, unchanged
from ..kernels import accelerated
from .guided import guided_filter
from .priors import bright_channel

_FLOOR = 1 / 255  # of divisors that are zero on a flat image


def stretch(values: Tensor, mask: Mask, steady: Steady) -> Tensor:
    """`values`, which are 0 under the mask, stretched so that the scene spans [0, 1]."""
    top = values.amax((-2, -1), keepdim=True)
    low = blank(values, mask, top).amin((-2, -1), keepdim=True)
    high = top if mask is None else blank(values, mask, low).amax((-2, -1), keepdim=True)
    low, high = steady(low), steady(high)
    return blank((values - low).div_((high - low).clamp(min=_FLOOR)), mask)


def brightness_map(image: Tensor, patch_size: int | None = None, *, mask: Mask = None) -> Tensor:
    """The bright channel stretched to [0, 1] (eq. 8); 0 for a flat image."""
    return like(stretch(as_float(bright_channel(image, patch_size, mask=mask)), mask, unchanged), image)


@accelerated
def blend_maps(t: Tensor, b: Tensor, below: Scalar, above: Scalar, delta: Scalar, floor: float) -> Tensor:
    total = t + b
    blend = torch.lerp(b, t, torch.maximum(t, b) / total.clamp(min=floor))
    return torch.where(t >= below, t, torch.where(b >= above, total / 2 - delta, blend))


def fuse_transmission(
    coarse: Tensor, brightness: Tensor, below: Scalar, above: Scalar, *, delta: Scalar = 0.1
) -> Tensor:
    """Raise `coarse` toward `brightness` where it is under the threshold `below` (eq. 9-11).

    Where `brightness` also reaches `above`, which is sky, the result is their mean less `delta`.
    """
    check_aligned(coarse, brightness, "brightness", channels=1)
    t = as_float(coarse)
    b = as_float(brightness)
    below = per_image(below, t, "below")
    above = per_image(above, t, "above")
    delta = per_image(delta, t, "delta")
    return like(blend_maps(t, b, below, above, delta, _FLOOR), coarse)


@accelerated
def find_sky(coarse: Tensor, brightness: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Where the dark channel fails, and the picture is bright."""
    return (coarse < below) & (brightness >= above)


@accelerated
def detail_gain(coarse: Tensor, fused: Tensor, below: Tensor, usual: Scalar) -> Tensor:
    """`usual` where the dark channel holds, and less where it fails (eq. 15)."""
    gentle = fused.clamp(max=2).exp_() - 1  # clamped, lest it overflow where it is not used
    return torch.where(coarse < below, gentle, usual)


def scale_radii(image: Tensor) -> tuple[Size, Size, Size]:
    """The small, middle and large radius of eq. 12."""
    small = short_side(image) // 32
    large = short_side(image) // 5
    return small, (small + large) // 2, large


def multiscale_guided_filter(
    guide: Tensor, source: Tensor, *, eps: Scalar = 0.01, mask: Mask = None
) -> Tensor:
    """The mean of the guided filter at three radii that follow the image (eq. 12)."""
    small, middle, large = (
        guided_filter(guide, as_float(source), r, eps, mask=mask) for r in scale_radii(guide)
    )
    return like(small.add_(middle).add_(large).div_(3), source)


@accelerated
def scale_detail(image: Tensor, low: Tensor, amount: Tensor, dtype: torch.dtype) -> Tensor:
    return as_dtype(torch.lerp(low, image, amount).clamp(0, 1), dtype)


def sharpened(
    pixels: Tensor, amount: Tensor, radius: Size | None, eps: Scalar, mask: Mask, dtype: torch.dtype
) -> Tensor:
    """`unsharp_mask` of floats, in any `dtype`."""
    pixels = blank(pixels, mask)
    planes = pixels.unsqueeze(-3)  # each channel guides itself
    eps = per_image(eps, pixels, "eps")
    eps = eps.unsqueeze(-1).expand(*planes.shape[:-3], 1, 1, 1) if isinstance(eps, Tensor) else eps
    low = guided_filter(planes, planes, radius, eps, mask=None if mask is None else mask.unsqueeze(-3))
    return scale_detail(pixels, low.squeeze(-3), blank(amount, mask), dtype)


def unsharp_mask(
    image: Tensor, amount: Tensor, *, radius: Size | None = None, eps: Scalar = 0.01, mask: Mask = None
) -> Tensor:
    """Scale the detail above a guided low-pass image by a `(..., 1, H, W)` map, and clip (eq. 16)."""
    check_aligned(image, amount, "amount", channels=1)
    return sharpened(as_float(image), as_float(amount), radius, eps, mask_for(image, mask), image.dtype)
