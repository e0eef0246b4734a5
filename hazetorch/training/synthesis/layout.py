"""A plausible depth for a photograph: a ground plane, things that stand on it, and the sky.

It is `1 − inverse depth`: 0 at the bottom edge, `HORIZON` for the farthest land, and 1 in the sky.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.pooling import avg_pool2d, max_pool2d
from ...functional.color import luma
from ...functional.guided import apply_affine, fit_affine
from ...functional.resample import thumbnail
from .sampler import SIDE, Sampler, enlarge

HORIZON = 0.93
_REGIONS = 4  # along each side


def _blurred(values: Tensor) -> Tensor:
    return avg_pool2d(values, 3, 1, 1, count_include_pad=False)


def _sky(color: Tensor, rows: Tensor) -> Tensor:
    """Bright, not warm, without edges, and reached from the top through such pixels."""
    grey = luma(color)
    roughness = (grey - _blurred(grey)).abs()
    red, green, blue = color.split(1, 1)
    cues = (blue - 0.42) / 0.06, (blue - torch.maximum(red, green) + 0.08) / 0.03, (0.05 - roughness) / 0.015
    is_like_sky = torch.stack([*cues, (0.68 - rows).expand_as(blue) / 0.04]).amin(0).sigmoid()
    # Gaps between branches and wires are crossed.
    reached = max_pool2d(max_pool2d(is_like_sky, (5, 1), 1, (2, 0)), (1, 9), 1, (0, 4)).cummin(2).values
    return is_like_sky * reached


def _regions(color: Tensor, rows: Tensor) -> Tensor:
    """Soft k-means on position and colour: the membership `(N, regions, pixels)`."""
    position = torch.stack(torch.broadcast_tensors(rows, rows.T)).expand(len(color), -1, -1, -1)
    points = torch.cat([position, 1.3 * _blurred(color)], 1)
    centres = F.adaptive_avg_pool2d(points, _REGIONS).flatten(2).mT
    for step in (4, 4, 4, 1):
        some = points[..., ::step, ::step].flatten(2)
        nearness = 40 * (2 * centres @ some - centres.square().sum(2, keepdim=True))
        # Clamped, since denormal numbers are slow.
        members = (nearness - nearness.amax(1, keepdim=True)).clamp(min=-20).softmax(1)
        centres = members @ some.mT / members.sum(2, keepdim=True)
    return members


def _feet(members: Tensor, rows: Tensor) -> Tensor:
    """For each pixel, about the lowest row of its region."""
    y = rows.expand(SIDE, SIDE).flatten()
    shares = members / members.sum(2, keepdim=True)
    mean = shares @ y
    feet = mean + 1.5 * (shares @ y.square() - mean.square()).clamp(min=0).sqrt()
    return (feet.clamp(max=1)[:, None] @ members).view(-1, 1, SIDE, SIDE)


def _horizon(sky: Tensor, rows: Tensor, boxes: Tensor | None, sampler: Sampler) -> Tensor:
    """Its row: below the sky, and above the feet of the boxes."""
    lowest = (rows * (sky.mean(3, keepdim=True) > 0.04)).amax(2, keepdim=True)
    horizon = torch.maximum(lowest.clamp(max=0.55), sampler.uniform(0.25, 0.45))
    if boxes is None:
        return horizon
    feet = boxes[..., 3].where(boxes[..., 3] > boxes[..., 1], 1).amin(1).view(-1, 1, 1, 1)
    return torch.minimum(horizon, feet - 0.08).clamp(min=0.1)


@torch.no_grad()
def scene_depth(clear: Tensor, sampler: Sampler, boxes: Tensor | None = None) -> Tensor:
    """For float `(N, 3, H, W)`. `boxes` are `(N, K, 4)`: left, top, right and bottom, from 0 to 1."""
    color = thumbnail(clear, SIDE).nan_to_num().clamp(0, 1)
    rows = sampler.axis()[:, None].to(color)
    sky = _sky(color, rows)
    horizon = _horizon(sky, rows, boxes, sampler)

    def on_ground(y: Tensor) -> Tensor:
        return ((y - horizon) / (1 - horizon)).relu()

    # As along a street, things come nearer toward the sides. The street ends where the sky is lowest.
    weight = (sky * rows.square()).sum(2, keepdim=True) + 0.02
    middle = (weight * rows.T).sum(3, keepdim=True) / weight.sum(3, keepdim=True)
    sides = (rows.T - middle).abs() * sampler.uniform(0.2, 0.6) + sampler.uniform(0.02, 0.1)
    lying = torch.maximum(on_ground(rows), sides * (0.55 + 0.45 * (rows / horizon).clamp(max=1)))
    standing = torch.maximum(lying, on_ground(_feet(_regions(color, rows), rows)))
    nearness = torch.lerp(lying, standing, sampler.uniform(0.4, 0.8).to(color))
    depth = torch.lerp((1 - nearness) * HORIZON, torch.ones_like(sky) * 1.03, sky)
    model = fit_affine(color, depth, 3, 2e-3, None)
    return apply_affine(clear.detach(), model).nan_to_num_(1).clamp_(0, 1)


def flat_depth(size: tuple[int, ...], sampler: Sampler) -> Tensor:
    """For a view straight down: a gentle slope in any direction."""
    return enlarge((0.5 + 0.2 * sampler.smooth_noise(2)).clamp(0, 1), size)
