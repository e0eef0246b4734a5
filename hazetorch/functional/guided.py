"""The guided filter (He, Sun, Tang 2010): a map as a locally affine function of a guide image.

The exact filter fits that function around every pixel. The filter on cells fits it once per cell, from
moments that are still exact, and interpolates the coefficients.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_image
from ..contract.checks import check_aligned, check_count, check_image, check_positive
from ..contract.masks import Mask, all_valid, fill_masked, mask_for, mean_over_valid
from ..contract.precision import as_float, cast_like
from ..contract.sizes import Size, at_least, has_static_size, radius_for
from ..kernels import accelerated
from .box import box_averager
from .cells import Grid, average_over_cells, cells_per_pixel, grid_for, upsample_cells, window_sums
from .color import float_luma
from .resample import resize

DEFAULT_RADIUS = 60  # at a 400 px short side
CELLS_PER_RADIUS = 12  # which keeps a dehazed image within 2 levels of the exact filter's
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


def _color_moments(g: Tensor, p: Tensor) -> Tensor:
    return torch.cat([g, p, pair_products(g), g * p], -3)


def _solve_color(means: Tensor, eps: Scalar) -> Tensor:
    """Each window's three slopes and offset, from its means of `_color_moments`."""
    g, p, gg, gp = means.split([3, 1, 6, 3], -3)
    matrix = gg - pair_products(g)
    slope = torch.cat(solve_ridge(matrix.split(1, -3), _less(gp, g, p).split(1, -3), eps), -3)
    return torch.cat([slope, p - (slope * g).sum(-3, keepdim=True)], -3)


def _fit_color(g: Tensor, p: Tensor, mean: Mean, eps: Scalar) -> tuple[Tensor, Tensor]:
    """Three mean slopes and the offset for a one-channel `p`."""
    slope, offset = mean(_solve_color(mean(_color_moments(g, p)), eps)).split([3, 1], -3)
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


def _solve_grey(means: Tensor, eps: Scalar) -> Tensor:
    """Each window's slope and offset, from its means of g, p, g² and g·p."""
    g, p, gg, gp = means.split(1, -3)
    slope = _less(gp, p, g) / (_less(gg, g, g).abs() + eps)
    return torch.cat([slope, _less(p, slope, g)], -3)


def _around_half(values: Tensor, mask: Mask) -> Tensor:
    """Centred on 0.5, which preserves small variances in float32."""
    return fill_masked(as_float(values) - 0.5, mask)


def _with_valid_fraction(moments: Tensor, mask: Mask, grid: Grid) -> Tensor:
    valid = all_valid(moments) if mask is None else mask
    return average_over_cells(torch.cat([valid.to(moments), moments], -3), grid)


def _luma_moments(guide: Tensor, source: Tensor, mask: Mask, grid: Grid) -> Tensor:
    g = _around_half(float_luma(guide), mask)
    p = _around_half(source, mask)
    return _with_valid_fraction(torch.cat([g, p, g * g, g * p], -3), mask, grid)


@accelerated
def cell_moments(guide: Tensor, source: Tensor, mask: Mask, grid: Grid) -> Tensor:
    """Each cell's valid fraction, and its means of g, p, g² and g·p: the luma and the source, less 0.5."""
    return _luma_moments(guide, source, mask, grid)


@accelerated
def apply_to_luma(guide: Tensor, model: Tensor) -> Tensor:
    """`apply_affine` for the luma of `guide`."""
    return evaluate_affine(float_luma(guide), resize(model, *guide.shape[-2:]))


def _fit_cells(moments: Tensor, guide: Tensor, grid: Grid, radii: tuple[Size, ...], eps: Scalar) -> Tensor:
    """The model of each cell, averaged over the radii."""
    down, across = cells_per_pixel(guide, grid)
    solve = _solve_grey if moments.shape[-3] == 5 else _solve_color
    valid_fraction = moments[..., :1, :, :]
    models = []
    for radius in radii:
        reach = (radius + 0.5) * down, (radius + 0.5) * across
        area, sums = window_sums(moments, *reach).split([1, moments.shape[-3] - 1], -3)
        area = area.clamp(min=1e-6)
        models.append(window_sums(solve(sums / area, eps) * valid_fraction, *reach) / area)
    model = models[0] if len(models) == 1 else torch.stack(models).mean(0)
    slope, offset = model.split([model.shape[-3] - 1, 1], -3)
    return torch.cat([slope, offset + 0.5 * (1 - slope.sum(-3, keepdim=True))], -3)


@accelerated
def luma_filter_on_cells(
    guide: Tensor, source: Tensor, radii: tuple[Size, ...], cell: Size, eps: Scalar, mask: Mask
) -> Tensor:
    """For a one-channel `source`, with the luma of `guide` as the guide."""
    grid = grid_for(guide, cell)
    guide = fill_masked(guide, mask)
    if has_static_size(guide):
        model = _fit_cells(cell_moments(guide, source, mask, grid), guide, grid, radii, eps)
        return fill_masked(apply_to_luma(guide, model), mask)
    model = _fit_cells(_luma_moments(guide, source, mask, grid), guide, grid, radii, eps)
    return fill_masked(evaluate_affine(float_luma(guide), upsample_cells(model, grid, guide)), mask)


def _color_filter_on_cells(
    guide: Tensor, source: Tensor, radii: tuple[Size, ...], cell: Size, eps: Scalar, mask: Mask
) -> Tensor:
    grid = grid_for(guide, cell)
    moments = _color_moments(_around_half(guide, mask), _around_half(source, mask))
    model = _fit_cells(_with_valid_fraction(moments, mask, grid), guide, grid, radii, eps)
    return fill_masked(evaluate_affine(fill_masked(guide, mask), upsample_cells(model, grid, guide)), mask)


def cell_for(radius: Size, subsample: int | None, cells_per_radius: int = CELLS_PER_RADIUS) -> Size:
    """A cell is at most half the radius, so that a window reaches the neighbours of its own cell."""
    check_count(subsample, "subsample", 1)
    if subsample == 1:
        return 1
    if subsample is None:
        return at_least(radius // cells_per_radius, 1)
    if isinstance(radius, Tensor):
        return (radius // 2).clamp(1, subsample)
    return max(min(radius // 2, subsample), 1)


def _per_channel(source: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    if source.shape[-3] == 1:
        return function(source)
    return torch.cat([function(channel) for channel in source.split(1, -3)], -3)


def _exact_filter(guide: Tensor, source: Tensor, radius: Size, eps: Scalar, mask: Mask) -> Tensor:
    if guide.shape[-3] == 1:
        return grey_guided_filter(guide, source, radius, eps, mask)
    valid = fill_masked(guide, mask)
    return fill_masked(
        _per_channel(source, lambda p: apply_affine(valid, fit_affine(guide, p, radius, eps, mask))), mask
    )


def mean_guided_filter(
    guide: Tensor,
    source: Tensor,
    radii: tuple[Size, ...],
    cell: Size,
    eps: Scalar,
    mask: Mask,
    *,
    use_luma: bool = False,
) -> Tensor:
    """The mean of `guided_filter` at several radii. `use_luma` takes the guide's luma."""
    check_image(guide, "guide")
    check_aligned(guide, source, "source")
    check_positive(eps, "eps")
    eps = per_image(eps, guide, "eps")
    mask = mask_for(guide, mask)
    if isinstance(cell, Tensor) or cell > 1:
        on_cells = luma_filter_on_cells if use_luma or guide.shape[-3] == 1 else _color_filter_on_cells
        return cast_like(_per_channel(source, lambda p: on_cells(guide, p, radii, cell, eps, mask)), source)
    if use_luma:
        guide = float_luma(guide)
    result, *others = (_exact_filter(guide, source, radius, eps, mask) for radius in radii)
    return cast_like(sum(others, result) / len(radii) if others else result, source)


def guided_filter(
    guide: Tensor,
    source: Tensor,
    radius: Size | None = None,
    eps: Scalar = 1e-3,
    *,
    subsample: int | None = 1,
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
        subsample: Fit a and b once per cell of this many pixels a side, at most half the radius, and
            interpolate them. 1 is the exact filter. None is a twelfth of the radius.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A float tensor with the shape of `source`.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> HF.guided_filter(HF.luma(image), HF.dark_channel(image), radius=8).shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(guide, "guide")
    radius = radius_for(guide, radius, DEFAULT_RADIUS)
    return mean_guided_filter(guide, source, (radius,), cell_for(radius, subsample), eps, mask)
