"""The colour attenuation prior: depth as a linear function of brightness and saturation, and its fit."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.checks import check_aligned, check_image
from ..contract.precision import as_float, cast_like, working_dtype
from ..kernels import accelerated

_VALUE_FLOOR = 1e-4  # black has no saturation
Interval = tuple[tuple[float, float], ...]  # the lower and the upper end, for each coefficient
_RESAMPLINGS = 200
_MIN_GROUPS = 3
_MIN_VARIANCE = 1e-8  # along any mix of v and s; a single 8-bit step of spread gives 1e-6


class _Fit(NamedTuple):
    theta: tuple[float, float, float]
    sigma: float  # root mean square of the residual, in the unit of depth
    r2: float
    pixels: int


class FitReport(_Fit):
    """A least-squares fit of depth. It unpacks to four values, without its `interval`."""

    interval: Interval | None = None


def _value_saturation(image: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """HSV value and saturation, each `(..., 1, H, W)`. A grey image has saturation 0."""
    pixels = as_float(image)
    value = pixels.amax(-3, keepdim=True)
    return value, (value - pixels.amin(-3, keepdim=True)) / value.clamp(min=floor)


@accelerated
def linear_depth(image: Tensor, theta: Tensor, floor: float) -> Tensor:
    value, saturation = _value_saturation(image, floor)
    offset, by_value, by_saturation = theta.split(1, -3)
    return torch.addcmul(torch.addcmul(offset, value, by_value), saturation, by_saturation)


def attenuation_depth(image: Tensor, theta: Tensor) -> Tensor:
    """Depth by the colour attenuation prior: `θ₀ + θ₁·value + θ₂·saturation` (Zhu et al. 2014).

    Value and saturation are those of HSV. A grey image has saturation 0.

    Args:
        image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
        theta: The coefficients, `(3,)`, or `(..., 3)` for one set per image.

    Returns:
        `(..., 1, H, W)`, in the unit that `theta` was fitted in.

    Example:
        >>> image = torch.rand(2, 3, 48, 64)
        >>> HF.attenuation_depth(image, torch.tensor([0.12, 0.96, -0.78])).shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(image)
    return cast_like(float_depth(image, theta), image)


def float_depth(image: Tensor, theta: Tensor) -> Tensor:
    """`attenuation_depth` in working precision."""
    if theta.shape not in ((3,), (*image.shape[:-3], 3)):
        raise ValueError(f"theta has shape {tuple(theta.shape)}; give (3,) or {(*image.shape[:-3], 3)}")
    return linear_depth(image, theta.to(image.device, working_dtype(image))[..., None, None], _VALUE_FLOOR)


def moments_device(device: torch.device) -> torch.device:
    """Where the float64 moments of images on `device` are kept. MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def _moments_of(rows: Tensor, valid: Tensor) -> Tensor:
    count = valid.sum()
    # Centred sums keep their accuracy in float32. The centring is then undone in float64.
    centre = torch.where(valid, rows, 0).sum(1) / count.clamp(min=1)
    rows = torch.where(valid, rows - centre[:, None], 0)
    sums = torch.stack([centre, rows.sum(1), *((rows * row).sum(1) for row in rows)])
    sums = sums.to(moments_device(rows.device)).double()
    centred = sums.new_zeros(4, 4)
    shift = torch.eye(4, dtype=sums.dtype, device=sums.device)
    centred[0, 0] = count.to(sums.device)
    centred[0, 1:] = sums[1]
    centred[1:, 0] = sums[1]
    centred[1:, 1:] = sums[2:]
    shift[1:, 0] = sums[0]
    return shift @ centred @ shift.T


@accelerated
def sum_moments(image: Tensor, depth: Tensor, floor: float, limit: float) -> Tensor:
    rows = torch.stack([x.flatten() for x in (*_value_saturation(image, floor), depth)])
    valid = rows.isfinite().all(0)
    is_near = rows[2] <= limit
    return torch.stack([_moments_of(rows, valid & is_near), _moments_of(rows, valid & ~is_near)])


@torch.no_grad()
def depth_moments(image: Tensor, depth: Tensor, limit: float = 1e30) -> Tensor:
    """`ZᵀZ` for the finite rows `(1, value, saturation, depth)` up to the depth `limit`, and for the rest.

    It is `(2, 4, 4)`, in float64 on `moments_device`.
    """
    check_image(image)
    check_aligned(image, depth, "depth", channels=1)
    return sum_moments(image, as_float(depth), _VALUE_FLOOR, float(limit))


def explained(moments: Tensor, theta: Sequence[float]) -> float | None:
    """R² of `theta` on the pixels of these `depth_moments`. None if their depth does not vary."""
    total = float(moments[3, 3] - moments[0, 3] ** 2 / moments[0, 0])
    residual = moments.new_tensor([*theta, -1])
    if not total > _MIN_VARIANCE * moments[3, 3]:
        return None
    return 1 - float(residual @ moments @ residual) / total


def solve_moments(moments: Tensor) -> FitReport:
    """The least-squares θ from summed `depth_moments`."""
    pixels = round(float(moments[0, 0]))
    if pixels == 0:
        raise ValueError("there is nothing to fit: no batch held a pixel with valid depth")
    mean = moments[0, 1:] / pixels
    covariance = moments[1:, 1:] / pixels - mean[:, None] * mean
    if torch.linalg.eigvalsh(covariance[:2, :2])[0] < _MIN_VARIANCE:
        raise ValueError(
            "the data are rank-deficient: brightness and saturation do not vary independently, as in grey "
            "or single-colour images; fit on colour photographs"
        )
    slopes = torch.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    total = float(covariance[2, 2])
    unexplained = max(total - float(slopes @ covariance[:2, 2]), 0)
    theta = (float(mean[2] - slopes @ mean[:2]), float(slopes[0]), float(slopes[1]))
    return FitReport(theta, unexplained**0.5, 1 - unexplained / total if total > 0 else 1.0, pixels)


def _interval(theta: Sequence[float], groups: Tensor) -> Interval | None:
    """By the bootstrap. None if the groups are too few."""
    count = len(groups)
    if count < _MIN_GROUPS:
        return None
    generator = torch.Generator().manual_seed(0)
    thetas = []
    for drawn in torch.randint(count, (_RESAMPLINGS, count), generator=generator, device="cpu"):
        with suppress(ValueError):  # only grey scenes were drawn
            thetas.append(solve_moments(groups[drawn].sum(0)).theta)
    # Percentiles would be too narrow for few groups. This is Student's quantile, as a series.
    freedom = count - 1
    quantile = sum(term / freedom**power for power, term in enumerate((1.96, 2.37, 2.82, 2.56, 1.59)))
    margins = torch.tensor(thetas, device="cpu").std(0) * quantile * (count / freedom) ** 0.5
    return tuple((x - margin, x + margin) for x, margin in zip(theta, margins.tolist(), strict=True))


def solve_groups(groups: Tensor) -> FitReport:
    """`solve_moments` of the sum of independent groups of pixels, `(N, 4, 4)`, with its 95% interval."""
    report = solve_moments(groups.sum(0))
    report.interval = _interval(report.theta, groups[groups[:, 0, 0] > 0])
    return report
