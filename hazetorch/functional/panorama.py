"""Maps for a 360° panorama, whose left and right edges are adjacent."""

import math

import torch
from torch import Tensor


def roll_half(values: Tensor) -> Tensor:
    """Roll by half the width, which moves the edges to the middle. It is its own inverse."""
    return values.roll(values.shape[-1] // 2, -1)


def blend_seams(front: Tensor, back: Tensor) -> Tensor:
    """One map without a seam, from two whose seams lie at the ends and in the middle."""
    width = front.shape[-1]
    angle = (torch.arange(width, device=front.device, dtype=front.dtype) + 0.5) * (math.pi / width)
    maps = torch.lerp(back, front, angle.sin().square())
    # A map is constant outside the centres of its outer cells, so those two must be equal.
    ends = (maps[..., :1] + maps[..., -1:]) / 2
    return torch.cat([ends, maps[..., 1:-1], ends], -1)
