"""The network of hazetorch 0.1.0: one airlight for the whole image."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...contract.masks import Mask
from ...contract.pooling import avg_pool2d
from ...contract.smoothing import Smoother
from ...functional.grid import whole_box
from ...functional.resample import resize, thumbnail
from ...functional.thumbnail import THUMBNAIL_SIDE
from ..base import Prediction, Projection, channels_last
from .common import LegacyNetwork, halve, valid_cells

_WIDTHS = (16, 24, 28)
_CONTEXT = 48


def _erode(values: Tensor, step: int) -> Tensor:
    """Minimum over a 3×3 grid of pixels `step` apart."""
    x = F.pad(values, (step,) * 4, value=1.0)
    x = torch.minimum(torch.minimum(x[..., : -2 * step, :], x[..., step:-step, :]), x[..., 2 * step :, :])
    return torch.minimum(torch.minimum(x[..., : -2 * step], x[..., step:-step]), x[..., 2 * step :])


def _priors(small: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At half size: the colour, each channel's minimum at three scales, and the network's input."""
    color = avg_pool2d(small, 2)
    low = halve(small, torch.minimum)
    high = halve(small, torch.maximum)
    near = _erode(low, 1)
    minima = torch.stack([low, near, _erode(near, 3)], 1)
    bright = high.amax(1, keepdim=True)
    top = color.amax(1, keepdim=True)
    saturation = (top - color.amin(1, keepdim=True)) / (top + 0.05)
    contrast = ((high - low).mean(1, keepdim=True) + 0.01).log()
    features = torch.cat(
        [torch.cat([color, minima.amin(2), bright, saturation], 1) * 4 - 1.5, contrast + 3], 1
    )
    return color, minima, features


class PriorNet(LegacyNetwork):
    """A three-level U-Net that picks the airlight and weighs three dark channels against "no haze".

    The haze it predicts can therefore never exceed what the darkest nearby pixel allows.
    """

    tileable = False
    heads = ("leave.0", "steer")

    def __init__(self) -> None:
        super().__init__()
        a, b, c = _WIDTHS
        self.enter = nn.ModuleList([Projection(9, a, 2, 2), Projection(a, b, 2, 2), Projection(b, c, 2, 2)])
        self.encode = nn.ModuleList([Projection(n, n, 3) for n in _WIDTHS])
        self.context = nn.Sequential(
            Projection(2 * sum(_WIDTHS), _CONTEXT), nn.SiLU(), Projection(_CONTEXT, _CONTEXT), nn.SiLU()
        )
        self.steer = Projection(_CONTEXT, a + b + c + 3)
        self.decode = nn.ModuleList([Projection(n, n, 3) for n in _WIDTHS])
        self.leave = nn.ModuleList([Projection(a, 5, 1), Projection(b, a, 1), Projection(c, b, 1)])

    def thumbnail(self, image: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
        """Without a mask, it does not detect bars, and pools differently."""
        if mask is None:
            return thumbnail(image, THUMBNAIL_SIDE), whole_box(image)
        return super().thumbnail(image, mask)

    def forward(self, small: Tensor, valid_fraction: Tensor | None, smoother: Smoother) -> Prediction:
        color, minima, x = _priors(small.clamp(0, 1))
        x = channels_last(x)
        levels = []
        for enter, encode in zip(self.enter, self.encode, strict=True):
            x = F.silu(enter(x))
            x = x + F.silu(encode(x))
            levels.append(x)
        summary = torch.cat([f for x in levels for f in (x.mean((2, 3)), x.amax((2, 3)) / 2)], 1)
        *shifts, tint = smoother.average("features", self.steer(self.context(summary)))[
            ..., None, None
        ].split([*_WIDTHS, 3], 1)
        for i in (2, 1, 0):
            x = levels[i] + shifts[i] + (resize(x, *levels[i].shape[-2:]) if i < 2 else 0)
            x = self.leave[i](x + F.silu(self.decode[i](F.silu(x))))
        attention, weights = resize(x, THUMBNAIL_SIDE // 2, THUMBNAIL_SIDE // 2).contiguous().split([1, 4], 1)
        seen = (attention.flatten(2).softmax(-1) * color.flatten(2)).sum(-1)[..., None, None] * 0.96 + 0.02
        airlight = smoother.average(
            "global_airlight", ((seen / (1 - seen)).log() + tint).sigmoid() * 0.98 + 0.02
        )
        dark = (minima / airlight[:, None]).amin(2).clamp(max=1)
        haze = (weights.softmax(1)[:, :3] * dark).sum(1, keepdim=True)
        return Prediction(color, 1 - haze, airlight, valid_cells(valid_fraction))
