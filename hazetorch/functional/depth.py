"""Measured depth: filling its holes along the edges of an image, and finding signs of a wrong unit.

Holes are filled in inverse depth, in which planes are linear and a far mismatch weighs little. The samples
are averaged into a pyramid, and each level is interpolated from the one above it, with weights by colour.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_map
from ..contract.layout import flatten_batch
from ..contract.masks import area, image_mean
from ..contract.precision import as_float
from ..kernels.tracing import can_read
from .box import box_mean
from .windows import max_pool

_FAR = 10  # what lies beyond a sensor's range is this many times as far as its farthest sample
_BEAM_WINDOW = 50  # the top beam is the highest sample in one part in this many of the width
_MIN_GAP = 0.08  # of the height; a smaller gap at the top is the border of a sensor
_OPEN = 0.85  # from this height in the gap all is far; below it, things may continue upward
_PALER = 0.4  # in deviations of the image
_MISMATCH = 0.7  # in log depth, which is a factor of two
_MIN_SUPPORT = 0.2  # fraction of the neighbouring samples that must be about as near or as far
_COLOR_SCALE = 0.12  # in deviations of the image
_MAX_SWEEPS = 12


def as_depth(depth: Tensor) -> Tensor:
    """As floats. uint8 spans [0, 1] as in an image, and other integers keep their values."""
    is_plain = not isinstance(depth, Tensor) or depth.is_floating_point() or depth.dtype == torch.uint8
    values = depth if is_plain else depth.float()
    check_map(values, "depth")
    return as_float(values)


def with_holes(depth: Tensor) -> Tensor:
    """A sensor's depth as floats, with NaN in place of 0 and of negative values."""
    values = as_depth(depth)
    return values.where(values > 0, torch.nan)


def above_top_beam(depth: Tensor) -> Tensor:
    """How high each pixel is in the gap above the highest samples, from 0 to 1. NaN is a hole."""
    height, width = depth.shape[-2:]
    rows = torch.arange(height, device=depth.device, dtype=depth.dtype)[:, None]
    # By the distance from the bottom, so that a column without samples has 0.
    highest = ((height - rows) * ~depth.isnan()).amax(-2, keepdim=True)
    highest = max_pool(highest, 2 * (width // _BEAM_WINDOW) + 3)
    gap = height - highest
    return (1 - rows / gap.clamp(min=1)).relu() * ((gap > _MIN_GAP * height) & (highest > 0))


def _neighbours(values: Tensor, reach: int = 1) -> list[Tensor]:
    height, width = values.shape[-2:]
    padded = F.pad(values, (reach,) * 4, mode="replicate")
    steps = range(2 * reach + 1)
    return [padded[..., y : y + height, x : x + width] for y in steps for x in steps]


def _mismatches(depth: Tensor) -> Tensor:
    """Samples beside a hole, with which few of the samples around them agree."""
    log = depth.clamp(max=torch.finfo(depth.dtype).max).log()
    samples = torch.zeros_like(log)
    agreeing = torch.zeros_like(log)
    for other in _neighbours(log, 3):
        samples += ~other.isnan()
        agreeing += (other - log).abs() < _MISMATCH
    beside_hole = max_pool(log.isnan().to(log), 3) > 0
    return beside_hole & (agreeing - 1 < _MIN_SUPPORT * (samples - 1)) & (samples > 3)


def _halved(values: Tensor) -> Tensor:
    height, width = values.shape[-2:]
    return F.adaptive_avg_pool2d(values, ((height + 1) // 2, (width + 1) // 2))


def _affinities(color: Tensor, others: Tensor) -> list[Tensor]:
    """Of each pixel to the 3×3 of `others` around it. They sum to 1."""
    distances = [(color - other).square().mean(1, keepdim=True) for other in _neighbours(others)]
    return list((-2 * (torch.stack(distances) / _COLOR_SCALE**2).log1p()).softmax(0))


def _average(values: Tensor, weights: list[Tensor]) -> Tensor:
    total = torch.zeros_like(values)
    for other, weight in zip(_neighbours(values), weights, strict=True):
        total = torch.addcmul(total, other, weight)
    return total


def _interpolate(color: Tensor, values: Tensor, weight: Tensor, cell: int = 1) -> Tensor:
    """`values` are weighted. `weight` is the fraction of a cell of `cell` pixels that has samples."""
    known = values / weight.clamp(min=1e-12)
    if max(color.shape[-2:]) <= 1:
        return known
    coarse_color = _halved(color)
    coarse = _interpolate(coarse_color, _halved(values), _halved(weight), 4 * cell)
    enlarged = F.interpolate(torch.cat([coarse, coarse_color], 1), color.shape[-2:], mode="bilinear")
    trust = (weight * min(cell, 4)).clamp(max=1)
    result = torch.lerp(_average(enlarged[:, :1], _affinities(color, enlarged[:, 1:])), known, trust)
    weights = _affinities(color, color)
    for _ in range(min(cell, _MAX_SWEEPS)):
        result = torch.lerp(_average(result, weights), known, trust)
    return result


def _beyond_range(color: Tensor, depth: Tensor) -> Tensor:
    """The weight of "far" as a sample: at the top, and where it is paler above the top beam than on it."""
    gap = above_top_beam(depth)
    at_top_beam = (max_pool(gap, 2 * (depth.shape[-2] // 16) + 1) > 0) & ~depth.isnan()
    least = color.amin(1, keepdim=True)
    paler = (least - image_mean(least, at_top_beam) - _PALER).clamp(0, 1)
    return torch.maximum((gap > _OPEN).to(gap), paler.square() * (3 * gap).clamp(max=1).square())


def fill_holes(image: Tensor, depth: Tensor) -> Tensor:
    """`depth` with each NaN filled, and without mismatches beside its holes. A map of only NaN becomes 0."""
    if can_read(depth) and not depth.isnan().any():
        return depth
    shape = depth.shape
    depth = flatten_batch(depth)
    color = box_mean(flatten_batch(as_float(image.detach())).nan_to_num(0, 0, 0), 1)
    deviation = image_mean((color - color.mean((-2, -1), keepdim=True)).square()).sqrt()
    color = color / (deviation.mean(1, keepdim=True) + 1e-3)

    depth = depth.masked_fill(_mismatches(depth.detach()), torch.nan)
    is_known = ~depth.isnan()
    farthest = depth.detach().nan_to_num(0, 0).amax((-2, -1), keepdim=True)
    unit = farthest.where(farthest > 0, 1)
    inverse = (unit / depth.detach().clamp(min=1e-6 * unit)).where(is_known, 0)
    weight = is_known + _beyond_range(color, depth.detach())
    filled = unit / _interpolate(color, inverse, weight).clamp(min=1 / _FAR)
    return depth.where(is_known, filled * (area(is_known) > 0)).reshape(shape)


def depth_problems(depth: Tensor) -> list[str]:
    """What is suspect about maps whose holes are NaN. It synchronises with the device."""
    depth = flatten_batch(depth.detach()).flatten(0, 1)
    problems = []
    if (depth.isnan().float().mean((1, 2)) > 0.5).any():
        problems.append("most of the depth map is holes, as is usual only for LiDAR")
    finite = depth.clamp(max=depth.nan_to_num(0, 0).amax((1, 2), keepdim=True))
    third = max(depth.shape[1] // 3, 1)
    top, bottom = (part.flatten(1).nanmean(1) for part in (finite[:, :third], finite[:, -third:]))
    if (top < 0.6 * bottom).any():
        problems.append("the depth falls upward, as inverse depth and disparity do; check its unit")
    return problems
