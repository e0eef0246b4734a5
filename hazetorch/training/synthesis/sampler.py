"""Random values for the synthesis, shaped to broadcast over a batch."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.broadcast import Scalar

SIDE = 64  # of the grid on which everything smooth is computed
_COOL = (-1, -0.35, 0.6)  # logarithms of colours
_WARM = (0.7, -0.05, -1.2)


def enlarge(values: Tensor, size: tuple[int, ...] = (SIDE, SIDE)) -> Tensor:
    """Bilinear. Down the columns, they are taken as `channels_last`, for which torch uses vectors."""
    count, channels, rows, _ = values.shape
    height, width = size
    wide = F.interpolate(values, (rows, width), mode="bilinear")
    columns = wide.reshape(count * channels, rows, 1, width).permute(0, 3, 1, 2)
    tall = F.interpolate(columns, (height, 1), mode="bilinear")
    return tall.permute(0, 2, 3, 1).reshape(count, channels, height, width)


@dataclass
class Sampler:
    """Draws one value or map for each of `count` images. None is torch's generator for the device."""

    count: int
    generator: torch.Generator | None
    device: torch.device | str = "cpu"

    @property
    def _source(self) -> torch.device | str:
        return self.device if self.generator is None else self.generator.device

    def axis(self, length: int = SIDE) -> Tensor:
        """The pixels' centres, from 0 to 1."""
        return (torch.arange(length, device=self.device) + 0.5) / length

    def uniform(self, low: Scalar, high: Scalar, channels: int = 1) -> Tensor:
        share = torch.rand(self.count, channels, 1, 1, generator=self.generator, device=self._source)
        return low + (high - low) * share.to(self.device)

    def bernoulli(self, probability: float) -> Tensor:
        return self.uniform(0, 1) < probability

    def normal(self, channels: int = 1, size: tuple[int, ...] = (1, 1)) -> Tensor:
        values = torch.randn(self.count, channels, *size, generator=self.generator, device=self._source)
        return values.to(self.device)

    def smooth_noise(self, cells: int, side: int = SIDE) -> Tensor:
        """Gaussian noise on a grid of `cells` × `cells`, enlarged."""
        return F.interpolate(self.normal(1, (cells, cells)), side, mode="bilinear", align_corners=True)

    def integers(self, limit: int, count: int) -> Tensor:
        return torch.randint(limit, (count,), generator=self.generator, device=self._source).to(self.device)

    def tint(self, strength: Tensor, blue: float) -> Tensor:
        """A colour whose largest channel is 1: bluish with probability `blue`, else sandy."""
        is_cool = self.bernoulli(blue)
        hue = torch.cat([torch.where(is_cool, *pair) for pair in zip(_COOL, _WARM, strict=True)], 1)
        hue = (hue + self.uniform(-0.2, 0.2, 3)) * strength
        return (hue - hue.amax(1, keepdim=True)).exp()
