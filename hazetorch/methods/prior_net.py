"""The learned part of `Adaptive`: from a thumbnail to the airlight and a coarse transmission."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..functional.resample import resize

SIDE = 128  # of the thumbnail
_WIDTHS = (16, 24, 28)
_CONTEXT = 48


class _Conv(nn.Conv2d):
    """Computes in the input's precision, whatever `.half()` did to the weights."""

    def __init__(self, inputs: int, outputs: int, size: int = 3, stride: int = 1) -> None:
        super().__init__(inputs, outputs, size, stride, (size - 1) // 2)

    def forward(self, x: Tensor) -> Tensor:
        assert self.bias is not None
        return F.conv2d(x, self.weight.to(x), self.bias.to(x), self.stride, self.padding)


class _Linear(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, self.weight.to(x), self.bias.to(x))


def _erode(values: Tensor, step: int) -> Tensor:
    """Minimum over a 3×3 grid of pixels `step` apart."""
    x = F.pad(values, (step,) * 4, value=1.0)
    x = torch.minimum(torch.minimum(x[..., : -2 * step, :], x[..., step:-step, :]), x[..., 2 * step :, :])
    return torch.minimum(torch.minimum(x[..., : -2 * step], x[..., step:-step]), x[..., 2 * step :])


def _priors(small: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At half size: the colour, each channel's minimum at three scales, and the network's input."""
    color = F.avg_pool2d(small, 2)
    upper, lower = small[..., ::2, :], small[..., 1::2, :]
    low, high = torch.minimum(upper, lower), torch.maximum(upper, lower)
    low, high = torch.minimum(low[..., ::2], low[..., 1::2]), torch.maximum(high[..., ::2], high[..., 1::2])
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


class PriorNet(nn.Module):
    """A three-level U-Net that picks the airlight and weighs three dark channels against "no haze".

    The haze it predicts can therefore never exceed what the darkest nearby pixel allows.
    """

    def __init__(self) -> None:
        super().__init__()
        a, b, c = _WIDTHS
        self.enter = nn.ModuleList([_Conv(9, a, 2, 2), _Conv(a, b, 2, 2), _Conv(b, c, 2, 2)])
        self.encode = nn.ModuleList([_Conv(n, n) for n in _WIDTHS])
        self.context = nn.Sequential(
            _Linear(2 * sum(_WIDTHS), _CONTEXT), nn.SiLU(), _Linear(_CONTEXT, _CONTEXT), nn.SiLU()
        )
        self.steer = _Linear(_CONTEXT, a + b + c + 3)
        self.decode = nn.ModuleList([_Conv(a, a), _Conv(b, b), _Conv(c, c)])
        self.leave = nn.ModuleList([_Conv(a, 5, 1), _Conv(b, a, 1), _Conv(c, b, 1)])

    def forward(self, small: Tensor, steady: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """`(N, 3, SIDE, SIDE)` to the colour and the transmission at half that size, and the airlight."""
        color, minima, x = _priors(small)
        x, levels = (
            x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2),
            [],
        )  # channels-last, as vmap allows
        for enter, encode in zip(self.enter, self.encode, strict=True):
            x = F.silu(enter(x))
            x = x + F.silu(encode(x))
            levels.append(x)
        summary = torch.cat([f for x in levels for f in (x.mean((2, 3)), x.amax((2, 3)) / 2)], 1)
        *shifts, tint = steady(self.steer(self.context(summary)))[..., None, None].split([*_WIDTHS, 3], 1)
        for i in (2, 1, 0):
            x = levels[i] + shifts[i] + (resize(x, *levels[i].shape[-2:]) if i < 2 else 0)
            x = self.leave[i](x + F.silu(self.decode[i](F.silu(x))))
        attention, weights = resize(x, SIDE // 2, SIDE // 2).contiguous().split([1, 4], 1)
        seen = (attention.flatten(2).softmax(-1) * color.flatten(2)).sum(-1)[..., None, None] * 0.96 + 0.02
        airlight = steady(((seen / (1 - seen)).log() + tint).sigmoid() * 0.98 + 0.02)
        dark = (minima / airlight[:, None]).amin(2).clamp(max=1)
        return color, 1 - (weights.softmax(1)[:, :3] * dark).sum(1, keepdim=True), airlight
