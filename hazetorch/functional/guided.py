"""The guided filter (He, Sun, Tang 2010): a map as a locally affine function of a guide image."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_image
from ..contract.checks import check_aligned, check_count, check_image, check_positive
from ..contract.masks import Mask, fill_masked, mask_for, mean_over_valid
from ..contract.precision import as_float, cast_like
from ..contract.sizes import Size, at_least, radius_for
from ..kernels import accelerated
from .box import box_averager
from .resample import resize, shrink_valid

DEFAULT_RADIUS = 60  # at a 400 px short side
Mean = Callable[[Tensor], Tensor]


def solve_ridge(matrix: tuple[Tensor, ...], vector: tuple[Tensor, ...], eps: Scalar) -> list[Tensor]:
    """Solve `(S + eps·I) a = v` at each pixel; `matrix` is the upper triangle of a 3×3 covariance S by rows.

    LDLᵀ, with each pivot held to the least it can be in exact arithmetic. Cramer's rule fails in float32 on
    grey content, where S has rank one.
    """
    rr, rg, rb, gg, gb, bb = matrix
    d0 = rr.clamp(min=0) + eps
    l1 = rg / d0
    l2 = rb / d0
    d1 = _less(gg, l1, rg).clamp(min=0) + eps
    cross = _less(gb, l1, rb)
    l3 = cross / d1
    d2 = _less(_less(bb, l2, rb), l3, cross).clamp(min=0) + eps
    y1 = _less(vector[1], l1, vector[0])
    blue = _less(_less(vector[2], l2, vector[0]), l3, y1) / d2
    green = _less(y1 / d1, l3, blue)
    return [_less(_less(vector[0] / d0, l1, green), l2, blue), green, blue]


def _less(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return torch.addcmul(x, a, b, value=-1)


def pair_products(color: Tensor) -> Tensor:
    """The upper triangle, by rows, of the outer product of the channels with themselves."""
    return torch.cat([color[..., c : c + 1, :, :] * color[..., c:, :, :] for c in range(color.shape[-3])], -3)


def _fit_grey(g: Tensor, p: Tensor, mean: Mean, eps: Scalar) -> tuple[Tensor, Tensor]:
    """Mean slope and offset for every channel of `p`."""
    if g.requires_grad == p.requires_grad:
        first = torch.cat([g, p], -3)
        means, products = mean(torch.cat([first, first * g], -3)).chunk(2, -3)
        mean_g, mean_p = means.split([1, p.shape[-3]], -3)
        variance, covariance = _less(products, means, mean_g).split([1, p.shape[-3]], -3)
    else:  # separately, so that backward skips the half that needs no gradient
        mean_g, gg = mean(torch.cat([g, g * g], -3)).chunk(2, -3)
        mean_p, gp = mean(torch.cat([p, p * g], -3)).chunk(2, -3)
        variance = _less(gg, mean_g, mean_g)
        covariance = _less(gp, mean_p, mean_g)
    slope = covariance / (variance.abs() + eps)
    slope, offset = mean(torch.cat([slope, _less(mean_p, slope, mean_g)], -3)).chunk(2, -3)
    return slope, offset


def _fit_color(g: Tensor, p: Tensor, mean: Mean, eps: Scalar) -> tuple[Tensor, Tensor]:
    """Three mean slopes and the offset for a one-channel `p`."""
    mean_g, gg = mean(torch.cat([g, pair_products(g)], -3)).split([3, 6], -3)
    mean_p, gp = mean(torch.cat([p, g * p], -3)).split([1, 3], -3)
    matrix = gg - pair_products(mean_g)
    vector = _less(gp, mean_g, mean_p)
    slope = torch.cat(solve_ridge(matrix.split(1, -3), vector.split(1, -3), eps), -3)
    offset = mean_p - (slope * mean_g).sum(-3, keepdim=True)
    slope, offset = mean(torch.cat([slope, offset], -3)).split([3, 1], -3)
    return slope, offset


def _centred(values: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
    """Subtract the mean. The filter is invariant to it, and float32 then preserves small variances."""
    values = fill_masked(as_float(values), mask)
    centre = mean_over_valid(values.detach().mean((-2, -1), keepdim=True), mask)
    return values - centre, centre


@accelerated
def fit_affine(guide: Tensor, source: Tensor, radius: Size, eps: Scalar, mask: Mask) -> Tensor:
    """The filter's model of a one-channel `source`: a slope per channel of `guide`, then an offset."""
    g, g0 = _centred(guide, mask)
    p, p0 = _centred(source, mask)
    slope, offset = (_fit_grey if g.shape[-3] == 1 else _fit_color)(g, p, box_averager(g, radius, mask), eps)
    return torch.cat([slope, offset + p0 - (slope * g0).sum(-3, keepdim=True)], -3)


def evaluate_affine(guide: Tensor, model: Tensor) -> Tensor:
    """A `fit_affine` model of the size of `guide`, applied to it."""
    *slopes, out = model.split(1, -3)
    for slope, channel in zip(slopes, as_float(guide).split(1, -3), strict=True):
        out = torch.addcmul(out, slope, channel)
    return out


@accelerated
def apply_affine(guide: Tensor, model: Tensor) -> Tensor:
    """A `fit_affine` model of any size, applied at the size of `guide`."""
    return evaluate_affine(guide, resize(model, *guide.shape[-2:]))


@accelerated
def grey_guided_filter(guide: Tensor, source: Tensor, radius: Size, eps: Scalar, mask: Mask) -> Tensor:
    g, _ = _centred(guide, mask)
    p, centre = _centred(source, mask)
    slope, offset = _fit_grey(g, p, box_averager(g, radius, mask), eps)
    return fill_masked(torch.addcmul(offset, slope, g) + centre, mask)


def guided_filter(
    guide: Tensor,
    source: Tensor,
    radius: Size | None = None,
    eps: Scalar = 1e-3,
    *,
    subsample: int = 1,
    mask: Mask = None,
) -> Tensor:
    """Smooth maps while keeping the edges of a guide image (He, Sun, Tang 2010).

    In each window, `a = cov(guide, source) / (var(guide) + eps)` and `b = mean(source) − a · mean(guide)`.
    The result is `mean(a) · guide + mean(b)`. The cost does not depend on the radius.

    Args:
        guide: A grey or RGB image, `(..., C, H, W)`, uint8 or floats in [0, 1].
        source: The maps to smooth, `(..., K, H, W)`.
        radius: In full-size pixels. None is 60 at a short side of 400.
        eps: Edges with a variance well below this are smoothed.
        subsample: Fit a and b on an image that is downsampled by this factor.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A float tensor with the shape of `source`.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> HF.guided_filter(HF.luma(image), HF.dark_channel(image), radius=8).shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(guide, "guide")
    check_aligned(guide, source, "source")
    check_count(subsample, "subsample", 1)
    check_positive(eps, "eps")
    radius = radius_for(guide, radius, DEFAULT_RADIUS)
    eps = per_image(eps, guide, "eps")
    mask = mask_for(guide, mask)
    if subsample == 1 and guide.shape[-3] == 1:
        return cast_like(grey_guided_filter(guide, source, radius, eps, mask), source)

    cells = mask
    g = guide
    p = source
    if subsample > 1:
        cells, (g, p) = shrink_valid(subsample, mask, g, p)
        least = 1 if isinstance(radius, Tensor) or radius > 0 else 0
        radius = at_least((radius + subsample // 2) // subsample, least)
    models = (fit_affine(g, channel, radius, eps, cells) for channel in p.split(1, -3))
    channels = [apply_affine(fill_masked(guide, mask), model) for model in models]
    return cast_like(
        fill_masked(channels[0] if len(channels) == 1 else torch.cat(channels, -3), mask), source
    )
