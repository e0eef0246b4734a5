"""The dark channel method as a careful user would build it from torch and kornia."""

import kornia
import torch
import torch.nn.functional as F
from torch import Tensor

PATCH = 15
RADIUS = 32
EPS = 1e-3
OMEGA = 0.95
T0 = 0.1


def recipe(image: Tensor) -> Tensor:
    """`(N, 3, H, W)` in and out, uint8 or float: `max_pool2d` and kornia's separable guided blur."""
    x = image / 255 if image.dtype == torch.uint8 else image

    def dark(values: Tensor) -> Tensor:
        return -F.max_pool2d(-values.amin(1, keepdim=True), PATCH, 1, PATCH // 2)

    top = dark(x.detach()).flatten(2).topk(max(1, x[0, 0].numel() // 1000), sorted=False).indices
    candidates = x.flatten(2).gather(2, top.expand(-1, 3, -1))
    light = candidates.gather(2, candidates.sum(1, keepdim=True).argmax(2, keepdim=True).expand(-1, 3, -1))[
        ..., None
    ]
    guide = kornia.color.rgb_to_grayscale(x)
    coarse = 1 - OMEGA * dark(x / light)
    t = kornia.filters.guided_blur(guide, coarse, 2 * RADIUS + 1, EPS, separable=True)
    out = ((x - light) / t.clamp(T0, 1) + light).clamp(0, 1)
    return (out * 255).round().byte() if image.dtype == torch.uint8 else out
