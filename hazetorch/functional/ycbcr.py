"""Restoring an image in YCbCr, without converting it to RGB.

`J = I + (I − A)·(1/t − 1)` is affine in colour, with one t for all channels. So it holds for Y, Cb and Cr,
with A converted. The planes are uint8 `(..., 1, H, W)` and `(..., 2, h, w)`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.layout import flatten_batch
from ..contract.pooling import avg_pool2d
from ..contract.ycbcr import Standard, YCbCr, from_rgb, to_rgb
from ..kernels import accelerated
from ..kernels.geometry import CHROMA_PER_LUMA
from .denoising import HALO, denoise_image
from .grid import box_inside_bars, cell_means, upsample_maps, whole_box
from .light import correct_light
from .restoration import Maps, affine_in_luma
from .scattering import clamp_transmission
from .tone import apply_tone_curves


@cache  # a copy to a GPU would wait for its queue
def _matrix(convert: Callable[[Standard], np.ndarray], standard: Standard, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(convert(standard)).to(device)


def _normalised(luma: Tensor, standard: Standard) -> Tensor:
    return (luma - standard.black) / (standard.white - standard.black)


def _factors(luma: Tensor, chroma: Tensor) -> list[int]:
    """How many luma samples share one of chroma, down and across."""
    return [1 + (chroma.shape[dim] != luma.shape[dim]) for dim in (-2, -1)]


def _enlarge_chroma(values: Tensor, luma: Tensor) -> Tensor:
    """Each sample is repeated for the pixels that it covers."""
    for dim, factor in zip((-2, -1), _factors(luma, values), strict=True):
        values = values.repeat_interleave(factor, dim).narrow(dim, 0, luma.shape[dim])
    return values


def _chroma_box(box: Tensor, factors: list[int]) -> Tensor:
    """The chroma samples that the box touches."""
    edges = []
    for (start, length), factor in zip((part.unbind(-1) for part in box.chunk(2, -1)), factors, strict=True):
        edges += [start // factor, (start + length + factor - 1) // factor - start // factor]
    return torch.stack(edges, -1)


def _transformed(planes: Tensor, matrix: Tensor) -> Tensor:
    """An affine map of the channels. A matrix product would round differently with each number of threads."""
    *weights, result = matrix[..., None, None].unbind(1)
    for weight, plane in zip(weights, planes.split(1, -3), strict=True):
        result = torch.addcmul(result, weight, plane)
    return result


@accelerated
def luma_box(luma: Tensor, standard: Standard, count: int, black: float) -> Tensor:
    return box_inside_bars(_normalised(luma, standard), None, count, black)


@accelerated
def rgb_cell_means(luma: Tensor, chroma: Tensor, box: Tensor, to_rgb: Tensor, cells: int) -> Tensor:
    own = cell_means(luma, None, box, cells)
    color = cell_means(chroma, None, _chroma_box(box, _factors(luma, chroma)), cells)
    matrix = to_rgb.reshape(3, 4)  # this raises if verification has cropped it with a batch of three
    return _transformed(torch.cat([own, color], -3) * 255, matrix).clamp(0, 1)


def ycbcr_cell_means(image: YCbCr, box: Tensor, cells: int) -> Tensor:
    """The `cell_means` of the RGB image."""
    matrix = _matrix(to_rgb, image.standard, image.luma.device)
    return rgb_cell_means(image.luma, image.chroma, box, matrix, cells)


def _airlight_conversion(standard: Standard) -> np.ndarray:
    luma = standard.red, 1 - standard.red - standard.blue, standard.blue, 0
    return np.vstack([luma, from_rgb(standard)[1:]], dtype=np.float32)


def ycbcr_maps(maps: Tensor, standard: Standard) -> Tensor:
    """`Maps` for `restore_ycbcr`: t has one slope, in luma. The airlight is Y, then Cb and Cr in levels."""
    rgb = Maps.unpack(maps, 3)
    airlight = _transformed(rgb.airlight, _matrix(_airlight_conversion, standard, maps.device))
    return Maps(affine_in_luma(rgb.affine), airlight, rgb.curves).packed()


def _to_bt601(chroma: Tensor, luma: Tensor, standard: Standard) -> Tensor:
    """What each pixel's chroma adds to its luma to give BT.601 luma, of which the maps are functions."""
    cb, cr = (chroma.float() - 128).split(1, -3)
    cb_weight, cr_weight = standard.bt601_offset
    return _enlarge_chroma(cb * cb_weight + cr * cr_weight, luma)


def _denoised_chroma(chroma: Tensor, luma: Tensor, factors: list[int], eps: float, share: float) -> Tensor:
    """As in `denoise_image`: an affine function of luma in each window. Both are at the size of chroma."""
    radii = [HALO // factor for factor in factors]
    planes = torch.cat([chroma, luma, chroma * luma, luma * luma], 1)
    means = avg_pool2d(planes, [2 * radius + 1 for radius in radii], 1, radii, count_include_pad=False)
    mean, mean_luma, product, square = means.split([2, 1, 2, 1], 1)
    slope = (product - mean * mean_luma) / ((square - mean_luma * mean_luma).abs() + eps)
    return torch.lerp(chroma, mean + slope * (luma - mean_luma), share)


def _lit_levels(
    luma: Tensor, chroma: Tensor, gains: Tensor, to_rgb: Tensor, from_rgb: Tensor
) -> tuple[Tensor, Tensor]:
    """`correct_light` for unrounded levels. Only the change is converted back, so a gain of 1 is exact."""

    def change(y: Tensor, color: Tensor) -> Tensor:
        rgb = _transformed(torch.cat([y, color], -3), to_rgb).clamp(0, 1)
        return _transformed(correct_light(rgb, gains) - rgb, from_rgb) - from_rgb[:, 3:, None]

    coarse = avg_pool2d(flatten_batch(luma), _factors(luma, chroma), ceil_mode=True)
    new_luma = luma + change(luma, _enlarge_chroma(chroma, luma))[..., :1, :, :]
    new_chroma = chroma + change(coarse.reshape(chroma[..., :1, :, :].shape), chroma)[..., 1:, :, :]
    return new_luma.clamp(0, 255), new_chroma.clamp(0, 255)


@accelerated
def restore_ycbcr(
    luma: Tensor,
    chroma: Tensor,
    maps: Tensor,
    box: Tensor,
    standard: Standard,
    t0: Scalar,
    eps: float,
    share: float,
    gains: Tensor | None,
    to_rgb: Tensor,
    from_rgb: Tensor,
) -> tuple[Tensor, Tensor]:
    """`restore_keeping_noise` for the planes, from `ycbcr_maps`."""
    factors = _factors(luma, chroma)
    affine, light, curves = Maps.unpack(maps, 3, slopes=1)
    light_luma, light_chroma = light.split([1, 2], -3)
    airlight_chroma = upsample_maps(light_chroma, _chroma_box(box, factors), chroma)
    to_bt601 = _to_bt601(chroma, luma, standard)
    y = _normalised(luma, standard)
    smooth = denoise_image(y, None, whole_box(y), eps, share)
    slope, offset, airlight = upsample_maps(torch.cat([affine, light_luma], -3), box, y).split(1, -3)
    boost = clamp_transmission(slope * (smooth + to_bt601) + offset, t0).reciprocal() - 1
    unclipped = smooth + (smooth - airlight) * boost
    radiance = unclipped.clamp(0, 1)
    excess = (unclipped - radiance).abs()
    if curves is not None:
        grey = radiance + to_bt601 + (to_bt601 - _to_bt601(airlight_chroma, luma, standard)) * boost
        grey = grey.clamp(0, 1)
        curved = apply_tone_curves(grey, upsample_maps(curves, box, y))
        radiance = (radiance + curved - grey).clamp(0, 1)
    levels = (y + radiance - smooth).clamp(0, 1) * (standard.white - standard.black) + standard.black

    y, boost, excess = (avg_pool2d(flatten_batch(x), factors, ceil_mode=True) for x in (y, boost, excess))
    color = flatten_batch(chroma) - 128.0
    smooth_color = _denoised_chroma(color, y, factors, eps, share) + 128
    color = color + (smooth_color - flatten_batch(airlight_chroma)) * boost
    # Beyond black or white, clipping in RGB would also take the colour away.
    limit = excess * (CHROMA_PER_LUMA * 255)
    color = (color - color.clamp(-limit, limit) + 128).clamp(0, 255).reshape(chroma.shape)
    if gains is not None:
        levels, color = _lit_levels(levels, color, gains, to_rgb, from_rgb)
    return levels.round().to(torch.uint8), color.round().to(torch.uint8)


def light_arguments(gains: Tensor | None, image: YCbCr) -> tuple[Tensor | None, Tensor, Tensor]:
    """The last three of `restore_ycbcr`."""
    device = image.luma.device
    return gains, _matrix(to_rgb, image.standard, device), _matrix(from_rgb, image.standard, device)
