"""Full-reference scores, against a ground truth."""

import math

import torch
from torch import Tensor

from ..contract.checks import check_aligned, check_image
from ..contract.layout import flatten_batch
from ..contract.masks import Mask, area, fill_masked, image_mean, mask_for
from ..contract.precision import as_float, full_precision
from ..functional.windows import min_pool

SSIM_WINDOW = 11


def paired(image: Tensor, reference: Tensor, mask: Mask = None) -> tuple[Tensor, Tensor]:
    """Two images of one shape, in one working precision, with masked pixels set to 0."""
    check_image(image)
    check_aligned(image, reference, "the other image", channels=image.shape[-3])
    image = as_float(image)
    mask = mask_for(image, mask)
    return fill_masked(image, mask), fill_masked(as_float(reference).to(image.dtype), mask)


def valid_mean(values: Tensor, mask: Mask) -> Tensor:
    """One mean per image over its valid pixels, or NaN if it has none."""
    mask = mask_for(values, mask)
    mean = image_mean(values, mask)
    return (mean if mask is None else mean.where(area(mask) > 0, math.nan)).reshape(values.shape[:-3])


def erode(mask: Tensor, size: int) -> Tensor:
    """The pixels whose window of this size is entirely valid."""
    return min_pool(mask.float(), size) > 0


def psnr(image: Tensor, reference: Tensor, *, mask: Mask = None) -> Tensor:
    """Peak signal-to-noise ratio over all channels: `−10 · log10(mean((image − reference)²))`.

    Args:
        image: `(..., C, H, W)`, uint8 or floats in [0, 1].
        reference: The ground truth, of the same shape.
        mask: Bool `(..., 1, H, W)`. Only pixels where it is true count.

    Returns:
        One value per image, in dB. It is infinite for equal images, and NaN if no pixel is valid.

    Example:
        >>> metrics.psnr(torch.full((3, 8, 8), 0.5), torch.full((3, 8, 8), 0.6)).round()
        tensor(20.)
    """
    x, y = paired(image, reference, mask)
    return -10 * valid_mean((x - y).square(), mask).log10()


def ssim(image: Tensor, reference: Tensor, *, mask: Mask = None) -> Tensor:
    """Structural similarity (Wang et al. 2004), averaged over the channels.

    It is the mean of `(2·μx·μy + c1)(2·σxy + c2) / ((μx² + μy² + c1)(σx² + σy² + c2))` over 11×11 Gaussian
    windows with σ = 1.5 that lie inside the image.

    Args:
        image: `(..., C, H, W)`, uint8 or floats in [0, 1], at least 11 pixels a side.
        reference: The ground truth, of the same shape.
        mask: Bool `(..., 1, H, W)`. Only windows where it is true everywhere count.

    Returns:
        One value per image: 1 for equal images, and NaN if no window is valid.

    Example:
        >>> image = torch.rand(3, 32, 32)
        >>> metrics.ssim(image, image).round()
        tensor(1.)
    """
    import kornia  # slow to import, and most programs never need it

    x, y = paired(image, reference, mask)
    if min(x.shape[-2:]) < SSIM_WINDOW:
        raise ValueError(f"SSIM needs at least {SSIM_WINDOW} pixels a side, not {tuple(x.shape[-2:])}")
    with full_precision(x):
        scores = kornia.metrics.ssim(flatten_batch(x), flatten_batch(y), SSIM_WINDOW, eps=0, padding="valid")
    radius = SSIM_WINDOW // 2
    windows = None if mask is None else erode(mask, SSIM_WINDOW)[..., radius:-radius, radius:-radius]
    return valid_mean(scores.reshape(*x.shape[:-2], *scores.shape[-2:]), windows)


def _chroma_weight(chroma: Tensor) -> Tensor:
    return (chroma**7 / (chroma**7 + 25.0**7)).sqrt()


def ciede2000(image: Tensor, reference: Tensor, *, mask: Mask = None) -> Tensor:
    """Mean CIEDE2000 colour difference of two sRGB images (Sharma, Wu, Dalal 2005).

    Args:
        image: `(..., C, H, W)`, uint8 or floats in [0, 1].
        reference: The ground truth, of the same shape.
        mask: Bool `(..., 1, H, W)`. Only pixels where it is true count.

    Returns:
        One ΔE00 per image, or NaN if no pixel is valid. Lower is better, and 1 is about just noticeable.

    Example:
        >>> metrics.ciede2000(torch.zeros(3, 8, 8), torch.ones(3, 8, 8)).round()
        tensor(100.)
    """
    import kornia

    with full_precision(image):
        labs = [
            kornia.color.rgb_to_lab(flatten_batch(x).expand(-1, 3, -1, -1))
            for x in paired(image, reference, mask)
        ]
    lightness, a, b = torch.stack(labs).unbind(2)
    a = a * (1.5 - _chroma_weight(torch.hypot(a, b).mean(0)) / 2)
    chroma = torch.hypot(a, b)
    hue = torch.atan2(b, a) % math.tau
    turn = (hue[1] - hue[0] + math.pi) % math.tau - math.pi
    h = ((hue[0] + turn / 2) % math.tau).rad2deg()
    c = chroma.mean(0)
    from_mid = (lightness.mean(0) - 50) ** 2
    terms = ((-0.17, 1, -30), (0.24, 2, 0), (0.32, 3, 6), (-0.20, 4, -63))
    hue_weight = 1 + sum(weight * (n * h + phase).deg2rad().cos() for weight, n, phase in terms)
    dl = (lightness[1] - lightness[0]) / (1 + 0.015 * from_mid / (20 + from_mid).sqrt())
    dc = (chroma[1] - chroma[0]) / (1 + 0.045 * c)
    dh = 2 * chroma.prod(0).sqrt() * (turn / 2).sin() / (1 + 0.015 * c * hue_weight)
    rotation = -2 * _chroma_weight(c) * (60 * torch.exp(-(((h - 275) / 25) ** 2))).deg2rad().sin()
    difference = (dl**2 + dc**2 + dh**2 + rotation * dc * dh).clamp(min=0).sqrt()
    return valid_mean(difference.reshape(*image.shape[:-3], 1, *image.shape[-2:]), mask)
