"""Stages of the brightness map method (Bi et al. 2017); equation numbers are the paper's."""

import torch
from torch import Tensor

from .. import kernels
from .contract import Scalar, Steady, as_dtype, as_float, check_aligned, like, per_image, unchanged
from .guided import guided_filter
from .priors import bright_channel

_FLOOR = 1 / 255  # of divisors that are zero on a flat image


def stretch(values: Tensor, steady: Steady) -> Tensor:
    low, high = steady(values.amin((-2, -1), keepdim=True)), steady(values.amax((-2, -1), keepdim=True))
    return (values - low).div_((high - low).clamp(min=_FLOOR))


def brightness_map(image: Tensor, patch_size: int | None = None) -> Tensor:
    """The bright channel stretched to [0, 1] (eq. 8); 0 for a flat image."""
    return like(stretch(as_float(bright_channel(image, patch_size)), unchanged), image)


def fuse_transmission(
    coarse: Tensor, brightness: Tensor, below: Scalar, above: Scalar, *, delta: Scalar = 0.1
) -> Tensor:
    """Raise `coarse` toward `brightness` where it is under the threshold `below` (eq. 9-11).

    Where `brightness` also reaches `above`, which is sky, the result is their mean less `delta`.
    """
    check_aligned(coarse, brightness, "brightness", channels=1)
    t, b = as_float(coarse), as_float(brightness)
    below, above, delta = (
        per_image(x, t, n) for x, n in ((below, "below"), (above, "above"), (delta, "delta"))
    )
    if kernels.usable(t, b, below, above, delta):
        from ..kernels import papers

        return like(papers.fuse(t, b, (below, above, delta), _FLOOR), coarse)
    total = t + b
    blend = torch.lerp(b, t, torch.maximum(t, b) / total.clamp(min=_FLOOR))
    return like(torch.where(t >= below, t, torch.where(b >= above, total / 2 - delta, blend)), coarse)


def scale_radii(image: Tensor) -> tuple[int, int, int]:
    """The small, middle and large radius of eq. 12."""
    side = min(image.shape[-2:])
    small, large = side // 32, side // 5
    return small, (small + large) // 2, large


def multiscale_guided_filter(guide: Tensor, source: Tensor, *, eps: Scalar = 0.01) -> Tensor:
    """The mean of the guided filter at three radii that follow the image (eq. 12)."""
    small, middle, large = (guided_filter(guide, as_float(source), r, eps) for r in scale_radii(guide))
    return like(small.add_(middle).add_(large).div_(3), source)


def unsharp_mask(image: Tensor, amount: Tensor, *, radius: int | None = None, eps: Scalar = 0.01) -> Tensor:
    """Scale the detail above a guided low-pass image by a `(..., 1, H, W)` map, and clip (eq. 16)."""
    check_aligned(image, amount, "amount", channels=1)
    pixels, amount = as_float(image), as_float(amount)
    planes = pixels.unsqueeze(-3)  # each channel guides itself
    eps = per_image(eps, pixels, "eps")
    eps = eps.unsqueeze(-1).expand(*planes.shape[:-3], 1, 1, 1) if isinstance(eps, Tensor) else eps
    low = guided_filter(planes, planes, radius, eps).squeeze(-3)
    if kernels.usable(pixels, low, amount):
        from ..kernels import papers

        return as_dtype(papers.sharpen_into(pixels, low, amount), image.dtype)
    return as_dtype(torch.lerp(low, pixels, amount).clamp(0, 1), image.dtype)
