"""Stages of the brightness map method (Bi et al. 2017); equation numbers are the paper's."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_aligned, check_image
from ..contract.layout import planar
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.precision import as_dtype, as_float, cast_like
from ..contract.sizes import Size, radius_for, short_side
from ..kernels import accelerated
from .guided import DEFAULT_RADIUS, cell_for, mean_guided_filter
from .priors import bright_channel
from .scattering import invert_scattering, transmission_map

_FLOOR = 1 / 255  # of divisors that are zero on a flat image
# For `subsample=None`. These filters' errors are amplified less than the dark channel's.
_SCALE_CELLS_PER_RADIUS = 6
_DETAIL_CELLS_PER_RADIUS = 7


def value_range(values: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
    """The minimum and maximum over valid pixels. Masked pixels must be 0."""
    top = values.amax((-2, -1), keepdim=True)
    low = fill_masked(values, mask, top).amin((-2, -1), keepdim=True)
    high = top if mask is None else fill_masked(values, mask, low).amax((-2, -1), keepdim=True)
    return low, high


def stretch(values: Tensor, low: Tensor, high: Tensor, mask: Mask) -> Tensor:
    """Map [low, high] to [0, 1]."""
    return fill_masked((values - low).div_((high - low).clamp(min=_FLOOR)), mask)


def brightness_map(image: Tensor, patch_size: int | None = None, *, mask: Mask = None) -> Tensor:
    """The bright channel b stretched to [0, 1]: `(b − min b) / (max b − min b)` (Bi et al. 2017, eq. 8).

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        `(..., 1, H, W)`. It is 0 for a uniform image.

    Example:
        >>> HF.brightness_map(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 1, 48, 64])
    """
    bright = as_float(bright_channel(image, patch_size, mask=mask))
    return cast_like(stretch(bright, *value_range(bright, mask), mask), image)


def _blend(t: Tensor, b: Tensor, below: Scalar, above: Scalar, delta: Scalar, floor: float) -> Tensor:
    total = t + b
    blend = torch.lerp(b, t, torch.maximum(t, b) / total.clamp(min=floor))
    return torch.where(t >= below, t, torch.where(b >= above, total / 2 - delta, blend))


def fuse_transmission(
    coarse: Tensor, brightness: Tensor, below: Scalar, above: Scalar, *, delta: Scalar = 0.1
) -> Tensor:
    """Correct a transmission t by the brightness map b where it is too low (Bi et al. 2017, eq. 9-11).

    Where `t ≥ below`, the result is t. Otherwise it is `(t + b) / 2 − delta` in the sky, where `b ≥ above`,
    and elsewhere `w·t + (1 − w)·b` with `w = max(t, b) / (t + b)`.

    Args:
        coarse: The dark channel's transmission t, `(..., 1, H, W)`.
        brightness: The brightness map b, of the same shape.
        below: The threshold under which t is corrected.
        above: The threshold from which b marks sky.
        delta: The offset in the sky.

    Returns:
        `(..., 1, H, W)`.

    Example:
        >>> t, b = torch.full((1, 1, 1), 0.1), torch.full((1, 1, 1), 0.9)
        >>> HF.fuse_transmission(t, b, below=0.3, above=0.8)
        tensor([[[0.4000]]])
    """
    check_aligned(coarse, brightness, "brightness", channels=1)
    t = as_float(coarse)
    b = as_float(brightness)
    below = per_image(below, t, "below")
    above = per_image(above, t, "above")
    delta = per_image(delta, t, "delta")
    return cast_like(_blend(t, b, below, above, delta, _FLOOR), coarse)


@accelerated
def correct_by_brightness(
    coarse: Tensor,
    brightness: Tensor,
    below: Tensor,
    above: Tensor,
    delta: Scalar,
    sharpen: Scalar,
    floor: float,
) -> tuple[Tensor, Tensor, Tensor]:
    t = coarse.relu()
    fused = _blend(t, brightness, below, above, delta, floor)
    fails = t < below
    reduced = fused.clamp(max=2).exp_() - 1  # clamped so that it cannot overflow where it is not used
    return fused, torch.where(fails, reduced, sharpen), fails & (brightness >= above)


class Segments(NamedTuple):
    transmission: Tensor  # that of `fuse_transmission`
    gain: Tensor  # on detail: less where the dark channel prior fails (eq. 15)
    sky: Tensor  # where it fails and the image is bright


def segment(
    coarse: Tensor, brightness: Tensor, below: Tensor, above: Tensor, delta: Scalar, sharpen: Scalar
) -> Segments:
    """For a transmission that may be negative. The gain is `sharpen` where the dark channel prior holds."""
    options = per_image(delta, coarse, "delta"), per_image(sharpen, coarse, "sharpen")
    return Segments(*correct_by_brightness(coarse, brightness, below, above, *options, _FLOOR))


def scale_radii(image: Tensor) -> tuple[Size, Size, Size]:
    """The small, middle and large radius of eq. 12."""
    small = short_side(image) // 32
    large = short_side(image) // 5
    return small, (small + large) // 2, large


def multiscale_guided_filter(
    guide: Tensor, source: Tensor, *, eps: Scalar = 0.01, subsample: int | None = 1, mask: Mask = None
) -> Tensor:
    """The mean of the guided filter at three radii (Bi et al. 2017, eq. 12).

    The radii are 1/32 and 1/5 of the short side, and their mean.

    Args:
        guide: A grey or RGB image, `(..., C, H, W)`.
        source: The maps to smooth, `(..., K, H, W)`.
        eps: Regulariser of the guided filter. Edges with a variance well below it are smoothed.
        subsample: As for `guided_filter`. None is a sixth of the smallest radius.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A tensor with the shape of `source`.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> HF.multiscale_guided_filter(HF.luma(image), HF.dark_channel(image)).shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(guide, "guide")
    return filter_at_scales(guide, source, eps, subsample, mask, use_luma=False)


def filter_at_scales(
    guide: Tensor, source: Tensor, eps: Scalar, subsample: int | None, mask: Mask, *, use_luma: bool
) -> Tensor:
    radii = scale_radii(guide)
    cell = cell_for(radii[0], subsample, _SCALE_CELLS_PER_RADIUS)
    return mean_guided_filter(guide, source, radii, cell, eps, mask, use_luma=use_luma)


def _sharpened(
    pixels: Tensor, amount: Tensor, radius: Size, cell: Size, eps: Scalar, mask: Mask, dtype: torch.dtype
) -> Tensor:
    """`unsharp_mask` of floats, in any `dtype`."""
    pixels = planar(fill_masked(pixels, mask))
    planes = pixels.unsqueeze(-3)  # each channel guides itself
    eps = per_image(eps, pixels, "eps")
    eps = eps.unsqueeze(-1).expand(*planes.shape[:-3], 1, 1, 1) if isinstance(eps, Tensor) else eps
    valid = None if mask is None else mask.unsqueeze(-3)
    low = mean_guided_filter(planes, planes, (radius,), cell, eps, valid)
    return as_dtype(torch.lerp(low.squeeze(-3), pixels, fill_masked(amount, mask)).clamp(0, 1), dtype)


@accelerated
def invert_and_sharpen(
    image: Tensor, t: Tensor, light: Tensor, t0: Scalar, gain: Tensor, radius: Size, cell: Size, eps: Scalar,
    mask: Mask,
) -> Tensor:  # fmt: skip
    radiance = invert_scattering(as_float(image), t, light, t0)
    return _sharpened(radiance, gain, radius, cell, eps, mask, image.dtype)


def recover_sharpened(
    image: Tensor, t: Tensor, airlight: Scalar | tuple[float, ...], t0: Scalar, gain: Tensor, eps: Scalar,
    subsample: int | None, mask: Mask,
) -> Tensor:  # fmt: skip
    """`recover_radiance`, and then `unsharp_mask` at the smallest of the `scale_radii`."""
    haze = transmission_map(image, t), per_channel(airlight, image), per_image(t0, image, "t0")
    radius = scale_radii(image)[0]
    cell = cell_for(radius, subsample, _DETAIL_CELLS_PER_RADIUS)
    gain = transmission_map(image, gain)
    return invert_and_sharpen(image, *haze, gain, radius, cell, per_image(eps, image, "eps"), mask)


def unsharp_mask(
    image: Tensor, amount: Tensor, *, radius: Size | None = None, eps: Scalar = 0.01, mask: Mask = None
) -> Tensor:
    """Scale the detail of an image: `clip(s + amount · (I − s))` (Bi et al. 2017, eq. 16).

    The smooth layer s is the guided filter of each channel with itself as the guide.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        amount: The gain on detail, `(..., 1, H, W)`. 1 changes nothing.
        radius: The guided filter's radius in pixels. None is 60 at a short side of 400.
        eps: Regulariser of the guided filter. Edges with a variance well below it are smoothed.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        An image with the shape and dtype of `image`.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> HF.unsharp_mask(image, torch.full((2, 1, 48, 64), 2.0)).shape
        torch.Size([2, 3, 48, 64])
    """
    check_aligned(image, amount, "amount", channels=1)
    radius = radius_for(image, radius, DEFAULT_RADIUS)
    return _sharpened(as_float(image), as_float(amount), radius, 1, eps, mask_for(image, mask), image.dtype)
