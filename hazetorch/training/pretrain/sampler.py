"""Random values for the synthesis, shaped to broadcast over a batch of thumbnails."""

from dataclasses import dataclass
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ...functional.thumbnail import THUMBNAIL_SIDE
from ...networks.hazenet import CELL

AXIS = torch.linspace(0, 1, THUMBNAIL_SIDE)


@cache
def _interpolation(cells: int) -> Tensor:
    return F.interpolate(torch.eye(cells)[None], THUMBNAIL_SIDE, mode="linear", align_corners=True)[0]


def upsample(values: Tensor) -> Tensor:
    """Bilinear upsampling to a thumbnail, as two products: several times as fast as `interpolate`."""
    weights = _interpolation(values.shape[-1])
    return weights.T @ (values @ weights)


def cell_centres(values: Tensor) -> Tensor:
    """One pixel near the centre of each cell. Computing the loss only there saves most of the time."""
    return values[..., CELL // 2 :: CELL, CELL // 2 :: CELL]


@dataclass
class Sampler:
    """Draws one value or map for each of `count` images."""

    count: int
    generator: torch.Generator

    def uniform(self, low: float, high: float, channels: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.count, channels, 1, 1, generator=self.generator)

    def bernoulli(self, probability: float) -> Tensor:
        return self.uniform(0, 1) < probability

    def normal(self, channels: int = 1, cells: int = 1) -> Tensor:
        return torch.randn(self.count, channels, cells, cells, generator=self.generator)

    def smooth_noise(self, cells: int) -> Tensor:
        """Gaussian noise on a grid of `cells` × `cells`, upsampled."""
        return upsample(self.normal(1, cells))

    def integers(self, limit: int, count: int) -> Tensor:
        return torch.randint(limit, (count,), generator=self.generator)

    def tint(self, strength: Tensor, blue: float) -> Tensor:
        """A colour whose largest channel is 1: bluish with probability `blue`, else sandy."""
        cool, warm = torch.tensor([[-1, -0.35, 0.6], [0.7, 0.1, -1.3]]).view(2, 3, 1, 1)
        hue = (torch.where(self.bernoulli(blue), cool, warm) + self.uniform(-0.2, 0.2, 3)) * strength
        return (hue - hue.amax(1, keepdim=True)).exp()
