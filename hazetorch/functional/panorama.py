"""Maps for a picture whose left and right ends meet."""

import math

import torch
from torch import Tensor


def half_turn(values: Tensor) -> Tensor:
    """With the ends in the middle. A second half turn undoes it."""
    return values.roll(values.shape[-1] // 2, -1)


def join_round(front: Tensor, back: Tensor) -> Tensor:
    """One map without a seam, from two whose seams lie at the ends and in the middle."""
    width = front.shape[-1]
    angle = (torch.arange(width, device=front.device, dtype=front.dtype) + 0.5) * (math.pi / width)
    maps = torch.lerp(back, front, angle.sin().square())
    # A map is constant beyond the middles of its outer cells, so those two must agree.
    ends = (maps[..., :1] + maps[..., -1:]) / 2
    return torch.cat([ends, maps[..., 1:-1], ends], -1)
