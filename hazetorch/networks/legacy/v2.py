"""The network of hazetorch 0.2.0: invariant to exposure, with a spatially varying airlight."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...contract.broadcast import Scalar
from ...contract.masks import image_mean
from ...contract.pooling import avg_pool2d, max_pool2d
from ...contract.smoothing import Smoother
from ...functional.resample import resize
from ...functional.thumbnail import THUMBNAIL_SIDE
from ..base import Prediction, Projection, channels_last
from .common import LegacyNetwork, halve, valid_cells

_WIDTHS = (16, 32, 48)
_CONTEXT = 96
_MIN_LEVEL = 0.03  # darker images are mostly noise, and are not normalised further
_HEADS = 3
_MIN_BRIGHTNESS = 0.5  # fraction of its mean brightness that an image keeps at strength 1
_MIN_TRANSMISSION = 0.3  # transmission at strength 1; below it a white sky turns to grey noise


def _features(color: Tensor, low: Tensor, high: Tensor, valid_fraction: Tensor) -> Tensor:
    dark = low.amin(1, keepdim=True)
    top = color.amax(1, keepdim=True)
    contrast = (high - low).mean(1, keepdim=True)
    saturation = (top - color.amin(1, keepdim=True)) / (top + 0.05)
    plain = torch.cat([color, low, high.amax(1, keepdim=True)], 1).clamp(max=2.5) * 2 - 1.5
    logs = (torch.cat([dark * 0.3, contrast], 1) + 0.004).log() + 3
    return torch.cat([plain, logs, saturation * 3 - 1, 2 - 2 * valid_fraction], 1)


class GlowNet(LegacyNetwork):
    """A three-level U-Net that weighs estimates of the haze, capped by what the darkest near pixel allows."""

    heads = ("up.0", "weigh.1", "judge.1")

    def __init__(self) -> None:
        super().__init__()
        a, b, c = _WIDTHS
        self.down = nn.ModuleList([Projection(11, a, 2, 2), Projection(a, b, 2, 2), Projection(b, c, 2, 2)])
        self.look = nn.ModuleList([Projection(n, n, 3) for n in _WIDTHS])
        self.judge = nn.ModuleList([Projection(2 * (b + c) + 1, _CONTEXT), Projection(_CONTEXT, 2 * (b + c))])
        self.merge = nn.ModuleList([Projection(n, n, 3) for n in _WIDTHS])
        self.up = nn.ModuleList([Projection(a, 6, 1), Projection(b, a + _HEADS + 4, 1), Projection(c, b, 1)])
        self.weigh = nn.ModuleList([Projection(_CONTEXT + 6 * _HEADS, _CONTEXT), Projection(_CONTEXT, a + 8)])

    def _decode(self, level: int, x: Tensor) -> Tensor:
        return self.up[level](x + F.silu(self.merge[level](F.silu(x))))

    def apply_strength(self, prediction: Prediction, strength: Scalar, smoother: Smoother) -> Tensor:
        """Remove less if the result would be too dark: flat fog resembles thin haze on a dark scene."""
        color, t, light, valid, *_ = prediction
        boost = 1 / t.clamp(min=_MIN_TRANSMISSION) - 1
        allowed = image_mean(color, valid) * (1 - _MIN_BRIGHTNESS)
        loss = image_mean((light - color) * boost, valid)
        t = 1 / (
            1 + boost * smoother.average("allowed", ((allowed + 1e-6) / loss.clamp(min=1e-6)).clamp(max=1))
        )
        return super().apply_strength(prediction._replace(transmission=t), strength, smoother)

    def forward(self, small: Tensor, valid_fraction: Tensor | None, smoother: Smoother) -> Prediction:
        small = small.clamp(0, 1)
        valid = valid_cells(valid_fraction)
        valid_fraction = (
            torch.ones_like(small[:, :1, ::2, ::2])
            if valid_fraction is None
            else halve(valid_fraction, torch.add) / 4
        )
        a, b, c = _WIDTHS
        cells = (
            small.reshape(-1, 3, THUMBNAIL_SIDE // 2, 2, THUMBNAIL_SIDE // 2, 2)
            .permute(0, 1, 3, 5, 2, 4)
            .flatten(2, 3)
        )
        color = cells.mean(2)
        power = (color.amax(1, keepdim=True).square().square() * valid_fraction).mean((2, 3), keepdim=True)
        level = smoother.average(
            "level",
            (power / valid_fraction.mean((2, 3), keepdim=True).clamp(min=1e-6) + _MIN_LEVEL**4) ** 0.25,
        )
        normalized, low, high = (x / level for x in (color, cells.amin(2), cells.amax(2)))

        x = channels_last(_features(normalized, low, high, valid_fraction))
        levels = []
        for down, look in zip(self.down, self.look, strict=True):
            x = F.silu(down(x))
            x = x + F.silu(look(x))
            levels.append(x)
        summary = [f for x in levels[1:] for f in (x.mean((2, 3)), x.amax((2, 3)) / 2)]
        context = smoother.average(
            "context", F.silu(self.judge[0](torch.cat([*summary, level.flatten(1) * 4 - 2], 1)))
        )
        gain_b, shift_b, gain_c, shift_c = self.judge[1](context)[..., None, None].split([b, b, c, c], 1)
        x = self._decode(2, torch.addcmul(levels[2] + shift_c, levels[2], gain_c))
        x = self._decode(1, torch.addcmul(levels[1] + shift_b, levels[1], gain_b) + resize(x, 16, 16))
        x, attention, local, tint = x.split([a, _HEADS, 1, 3], 1)

        # Two attention heads find the darkest region, which shows the haze's colour, and one the densest
        # haze.
        floor = -max_pool2d(-low, 4)
        glow = avg_pool2d(normalized, 4) + 0.02
        dark = floor.amin(1, keepdim=True)
        attention = attention * 3 + torch.cat([dark * -16, dark * -6, dark * 4], 1)
        found = (attention.flatten(2).softmax(-1)[:, :, None] * floor.flatten(2)[:, None]).sum(-1)
        logs = smoother.average("logs", (found + 0.02).log())
        statistics = torch.cat([context, found.flatten(1) * 3 - 1, logs.flatten(1) + 1], 1)
        global_features = smoother.average("features", self.weigh[1](F.silu(self.weigh[0](statistics))))[
            ..., None, None
        ]
        shift_a, gate, veil_weight, tone, plain, white, lift = global_features.split([a, 1, 1, 3, 1, 1, 1], 1)
        veil = logs[:, 1, :, None, None]
        thickest = logs[:, 2, :, None, None]
        whole = torch.lerp(thickest, veil - veil.mean(1, keepdim=True), veil_weight.sigmoid()) + tone * 0.3
        light = torch.lerp(whole, glow.log(), (local - 2).sigmoid()) + tint * 0.1
        # Much haze is colourless and even, and must then take no tint from the scene.
        grey = torch.lerp(whole.mean(1, keepdim=True), -level.log(), (white * 3).sigmoid()) + lift * 0.3
        light = torch.lerp(light, grey, (plain * 3).sigmoid())
        light = torch.minimum(light.clamp(-5, 4).exp(), 1 / level)

        x = self._decode(0, levels[0] + shift_a + resize(x, 32, 32))
        free, weights = resize(x, THUMBNAIL_SIDE // 2, THUMBNAIL_SIDE // 2).contiguous().split([1, 5], 1)
        inverse = resize(1 / light, THUMBNAIL_SIDE // 2, THUMBNAIL_SIDE // 2)
        most = (low * inverse).amin(1, keepdim=True).clamp(max=1)
        black = (found[:, 0, :, None, None] * inverse).amin(1, keepdim=True)
        near = max_pool2d(-most, 3, 1, 1)
        far = -max_pool2d(F.pad(near, (3,) * 4, value=-1.0), 3, 1, dilation=3)
        candidates = torch.cat([-near, black, free.sigmoid(), far], 1)  # the fifth candidate is no haze
        haze = (weights.softmax(1)[:, :4] * candidates).sum(1, keepdim=True) * (gate * 2 + 2).sigmoid()
        return Prediction(color, 1 - torch.minimum(haze, most), light * level, valid)
