"""Measuring the attenuation coefficient and the atmospheric light, from a hazy image and its depth."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel
from ..contract.checks import check_aligned, check_image
from ..contract.layout import flatten_batch
from ..contract.masks import Mask, all_valid, area, image_mean, mask_for
from ..contract.precision import as_float, full_precision
from ..defaults import VISIBLE_DEPTH
from .box import box_mean
from .depth import above_top_beam, with_holes
from .windows import min_pool

_BINS = 48  # of log depth, around its mean
_BIN_WIDTH = 0.2
_LEVELS = 1024
_DARKEST = 0.01  # the fraction of a bin's pixels that would be near black without haze
_FULL_BIN = 300  # pixels, from which a bin has its full weight
_MAX_BLACK = 0.05
_OPAQUE = 4.0  # an optical depth at which a pixel shows the airlight
_MIN_FAR = 1.5  # the optical depth that the farthest samples need, if nothing is beyond them
_MIN_HAZE = 0.15  # the optical depth that they need in any case
_MIN_AREA = 0.005  # of the image
_MAX_ERROR = 0.04


class Attenuation(NamedTuple):
    """The air of each image, as `estimate_attenuation` measures it.

    Args:
        beta: The attenuation coefficient per unit of depth, with the batch's shape.
        airlight: The atmospheric light A, `(..., C, 1, 1)`.
        visibility: The distance at which contrast falls to 5%, `ln 20 / beta`: in metres, if the depth is.
        determined: Bool, with the batch's shape. Where it is false, the other three are only guesses.

    Returns:
        A named tuple.

    Example:
        >>> HF.estimate_attenuation(torch.rand(3, 48, 64), torch.ones(1, 48, 64)).determined
        tensor(False)
    """

    beta: Tensor
    airlight: Tensor
    visibility: Tensor
    determined: Tensor


class _Fit(NamedTuple):
    """Each is `(N, 1, 1, 1)`."""

    beta: Tensor
    reach: Tensor  # the optical depth of the farthest bin
    span: Tensor  # of the bins, in log depth
    error: Tensor


def _histogram(index: Tensor, valid: Tensor, length: int) -> Tensor:
    counts = torch.zeros(len(index), length, dtype=torch.int32, device=index.device)
    return counts.scatter_add(1, index.flatten(1), valid.flatten(1).int())


def _levels(values: Tensor) -> Tensor:
    return (values * _LEVELS).clamp(0, _LEVELS - 1).long()


def _quantile(counts: Tensor, fraction: float) -> Tensor:
    """Of histograms along the last axis, as a level in [0, 1)."""
    totals = counts.cumsum(-1)
    return (totals < fraction * totals[..., -1:]).sum(-1) / _LEVELS


def _upper(values: Tensor, valid: Tensor, fraction: float) -> Tensor:
    """This fraction of the valid pixels, with the largest values in [0, 1]."""
    levels = _levels(values)
    least = _quantile(_histogram(levels, valid, _LEVELS), 1 - fraction) * _LEVELS
    return valid & (levels >= least.view(-1, 1, 1, 1))


def _mean_color(image: Tensor, valid: Tensor) -> Tensor:
    return torch.cat([image_mean(channel, valid) for channel in image.split(1, 1)], 1).clamp(min=1e-3)


def _fit(image: Tensor, airlight: Tensor, depth: Tensor, valid: Tensor) -> _Fit:
    """Over the airlight, each bin's darkest pixels follow `1 − (1 − black) · exp(−beta · depth)`."""
    log_depth = depth.log().where(valid, 0)
    centre = image_mean(log_depth, valid)
    position = (log_depth - centre) / _BIN_WIDTH + _BINS / 2
    valid = valid & (position >= 0) & (position < _BINS)
    bins = position.clamp(0, _BINS - 1).floor()
    # Each pixel's transmission is moved to the middle of its bin.
    t = (1 - (image / airlight).amin(1, keepdim=True)).clamp(1e-6, 1)
    veil = 1 - t.pow(((bins + 0.5 - position) * _BIN_WIDTH).clamp(-1, 1).exp())
    counts = _histogram(bins.long() * _LEVELS + _levels(veil), valid, _BINS * _LEVELS)
    counts = counts.view(-1, _BINS, _LEVELS)
    darkest = _quantile(counts, _DARKEST)[:, None, None]
    weight = (counts.sum(-1) / _FULL_BIN).clamp(max=1)

    def steps(low: float, high: float, count: int) -> Tensor:
        return torch.linspace(low, high, count, device=image.device, dtype=image.dtype)

    distances = (steps(0.5 - _BINS / 2, _BINS / 2 - 0.5, _BINS) * _BIN_WIDTH).exp()
    densities = steps(math.log(1e-3), math.log(10), 512).exp()
    contrast = steps(1 - _MAX_BLACK, 1, 6)[:, None, None]
    residual = darkest - (1 - contrast * (-densities[:, None] * distances).exp())
    # A bin may lack dark things, but none can be darker than the haze.
    losses = torch.maximum(-residual, 0.3 * residual).clamp(max=0.1) * weight[:, None, None]
    error, best = losses.sum(-1).amin(1).min(1)
    density = densities[best]
    is_full = weight > 0.1
    farthest = (distances * is_full).amax(1)
    nearest = distances.where(is_full, torch.inf).amin(1)
    parts = density / centre.flatten().exp(), density * farthest, (farthest / nearest).log()
    return _Fit(*(x.view(-1, 1, 1, 1) for x in (*parts, error / weight.sum(1).clamp(min=1e-3))))


def _measure(
    image: Tensor, depth: Tensor, valid: Tensor, given: Tensor | None
) -> tuple[_Fit, Tensor, Tensor]:
    """The fit, the airlight, and whether the image shows that."""
    is_measured = valid & depth.isfinite()
    if given is not None:
        return _fit(image, given, depth, is_measured), given, torch.ones_like(valid[..., :1, :1])

    def is_large(region: Tensor) -> Tensor:
        return area(region) > _MIN_AREA * area(valid)

    # The airlight is first sought in what is beyond the sensor's range, or else in the farthest samples.
    beyond = valid & ((above_top_beam(depth) > 0) | depth.isposinf())
    finite = depth.where(is_measured, 0)
    farthest = _upper(finite / finite.amax((2, 3), keepdim=True).clamp(min=1e-12), is_measured, 0.05)
    smooth = box_mean(image, 1, mask=valid)
    haziness = min_pool(smooth.amin(1, keepdim=True), 5, mask=valid)
    airlight = _mean_color(image, _upper(haziness, beyond.where(is_large(beyond), farthest), 0.1))
    fit = _fit(image, airlight, depth, is_measured)

    opaque = is_measured & (fit.beta * depth > _OPAQUE)
    is_hidden = is_large(opaque) & ~is_large(beyond)
    airlight = _mean_color(image, opaque).where(is_hidden, airlight)
    fit = _fit(image, airlight, depth, is_measured)
    return fit, airlight, is_large(beyond) | (fit.reach > _MIN_FAR)


@torch.no_grad()
def estimate_attenuation(
    image: Tensor, depth: Tensor, *, airlight: Scalar | tuple[float, ...] | None = None, mask: Mask = None
) -> Attenuation:
    """Measure the attenuation coefficient, the atmospheric light and the visibility, from known depth.

    Without haze, the darkest pixels at every distance are near black. So with it, they follow
    `A · (1 − exp(−beta · depth))`. A is the colour of what is farthest. There is no gradient.

    The result is not `determined` if nothing is far enough to show A, if the depths hardly differ, if there
    is too little haze to measure, or if the darkest pixels do not follow that curve.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        depth: `(..., 1, H, W)`. Zero, negative and NaN values are holes, and infinity is the sky.
        airlight: A, if it is known: one level, an RGB colour, or `(..., C, 1, 1)`.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        An `Attenuation`.

    Example:
        >>> metres = torch.linspace(400, 5, 96)[:, None].expand(1, 96, 128)
        >>> hazy = HF.add_haze(torch.rand(3, 96, 128), HF.transmission_from_depth(metres, beta=0.03), 0.8)
        >>> air = HF.estimate_attenuation(hazy, metres)
        >>> round(float(air.visibility), -1), bool(air.determined)
        (100.0, True)
    """
    check_image(image)
    depth = with_holes(depth)
    check_aligned(image, depth, "depth", channels=1)
    batch = image.shape[:-3]
    valid = all_valid(image) if mask is None else mask_for(image, mask)
    with full_precision(image):
        pixels = as_float(image)
        valid = flatten_batch(pixels.isfinite().all(-3, keepdim=True) & valid)  # type: ignore[operator]
        pixels = flatten_batch(pixels).where(valid, 0)
        depth = flatten_batch(depth).to(pixels).where(valid, torch.nan)
        given = None if airlight is None else flatten_batch(per_channel(airlight, image)).clamp(min=1e-3)
        fit, light, shows_airlight = _measure(pixels, depth, valid, given)
    determined = shows_airlight & (fit.reach > _MIN_HAZE) & (fit.span > 0.7) & (fit.error < _MAX_ERROR)
    beta = fit.beta.reshape(batch)
    return Attenuation(
        beta, light.reshape(*image.shape[:-2], 1, 1), VISIBLE_DEPTH / beta, determined.reshape(batch)
    )
