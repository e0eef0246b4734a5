"""Scores against a clear reference."""

import math

import torch
from torch import Tensor

from ..contract.checks import check_aligned, check_image
from ..contract.layout import flat
from ..contract.masks import image_mean
from ..contract.precision import as_float, full_precision

SSIM_WINDOW = 11


def paired(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Two images of one shape, in one working precision."""
    check_image(image)
    check_aligned(image, reference, "the other image", channels=image.shape[-3])
    image = as_float(image)
    return image, as_float(reference).to(image.dtype)


def psnr(image: Tensor, reference: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB over all channels; infinite for equal images."""
    x, y = paired(image, reference)
    return -10 * image_mean((x - y).square()).log10().reshape(x.shape[:-3])


def ssim(image: Tensor, reference: Tensor) -> Tensor:
    """Structural similarity with Wang et al.'s 11×11 Gaussian window (σ 1.5), averaged over the channels."""
    import kornia  # slow to import, and most programs never need it

    x, y = paired(image, reference)
    if min(x.shape[-2:]) < SSIM_WINDOW:
        raise ValueError(f"SSIM needs at least {SSIM_WINDOW} pixels a side, not {tuple(x.shape[-2:])}")
    with full_precision(x):
        scores = kornia.metrics.ssim(flat(x), flat(y), SSIM_WINDOW, eps=0, padding="valid")
    return image_mean(scores).reshape(x.shape[:-3])


def _vividness(chroma: Tensor) -> Tensor:
    return (chroma**7 / (chroma**7 + 25.0**7)).sqrt()


def ciede2000(image: Tensor, reference: Tensor) -> Tensor:
    """Mean CIEDE2000 colour difference of two sRGB images (Sharma, Wu, Dalal 2005); lower is better."""
    import kornia

    with full_precision(image):
        labs = [kornia.color.rgb_to_lab(flat(x).expand(-1, 3, -1, -1)) for x in paired(image, reference)]
    lightness, a, b = torch.stack(labs).unbind(2)
    a = a * (1.5 - _vividness(torch.hypot(a, b).mean(0)) / 2)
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
    rotation = -2 * _vividness(c) * (60 * torch.exp(-(((h - 275) / 25) ** 2))).deg2rad().sin()
    difference = (dl**2 + dc**2 + dh**2 + rotation * dc * dh).clamp(min=0).sqrt()
    return difference.mean((-2, -1)).reshape(image.shape[:-3])
