"""Scores that need no clear reference, on BT.601 grey rounded to 0-255."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_image
from ..contract.layout import flat
from ..contract.precision import as_float
from ..functional.color import luma
from ..functional.histogram import histogram
from .reference import paired

_WINDOW = 7
_STRIDE = 4
_VISIBLE = 0.05
_CHUNK = 4096  # windows at a time


class Visibility(NamedTuple):
    """The indicators of Hautière, Tarel, Aubert and Dumont (2008)."""

    e: Tensor  # relative gain in the count of visible edge pixels
    r: Tensor  # geometric mean of the gradient's gain over the result's visible edges
    sigma: Tensor  # share of pixels newly black or white


def _grey(image: Tensor) -> Tensor:
    check_image(image)
    return (luma(as_float(image)).float() * 255).round().clamp(0, 255)


def contrast(image: Tensor) -> Tensor:
    """Standard deviation of the grey levels."""
    return _grey(image).flatten(-3).std(-1, correction=0)


def entropy(image: Tensor) -> Tensor:
    """Entropy of the grey levels, in bits."""
    share = histogram((_grey(image) + 0.5) / 256) / image.shape[-2:].numel()
    return (share * share.clamp(min=1e-12).reciprocal().log2()).sum(-1)


def _best_border(low: Tensor, high: Tensor) -> Tensor:
    """Köhler's threshold for each row of neighbour pairs: which pairs straddle it, if it is visible."""
    start = low.amin(1, keepdim=True)
    span, order = (high.amax(1) - start[:, 0]).sort(descending=True)
    a = low[order]
    b = high[order]
    start = start[order]
    best = torch.zeros_like(start)
    level = torch.zeros_like(start)
    # Most windows span few levels, and drop out early.
    remaining = (span > torch.arange(256, device=span.device)[:, None]).sum(1).tolist()
    for step, n in enumerate(filter(None, remaining)):
        s = start[:n] + step
        gap = torch.minimum((s - a[:n]) / s.clamp(min=1), (b[:n] - s) / b[:n].clamp(min=1)).clamp_(min=0)
        count = ((a[:n] <= s) & (s < b[:n])).sum(1, keepdim=True)
        mean = gap.sum(1, keepdim=True) / count.clamp(min=1)
        level[:n] = torch.where(mean > best[:n], s, level[:n])
        best[:n] = torch.maximum(mean, best[:n])
    return ((a <= level) & (level < b) & (2 * best > _VISIBLE))[order.argsort()]


def visible_edges(grey: Tensor) -> Tensor:
    """Mask of the pixels of an `(H, W)` grey image on a border of more than 5% contrast."""
    marked = torch.zeros(grey.numel(), dtype=torch.bool, device=grey.device)
    pixels = torch.arange(grey.numel(), device=grey.device).view(grey.shape)
    window = pixels[:_WINDOW, :_WINDOW]
    down, across = (whole - part + 1 for whole, part in zip(grey.shape, window.shape, strict=True))
    corners = pixels[:down:_STRIDE, :across:_STRIDE]
    # Each pair of neighbours in a window.
    first = torch.cat([window[:, :-1].flatten(), window[:-1].flatten()])
    second = torch.cat([window[:, 1:].flatten(), window[1:].flatten()])
    if len(first) == 0:
        return marked.view(grey.shape)
    for chunk in corners.reshape(-1, 1).split(_CHUNK):
        p = chunk + first
        q = chunk + second
        u = grey.flatten()[p]
        v = grey.flatten()[q]
        border = _best_border(torch.minimum(u, v), torch.maximum(u, v))
        marked[p[border]] = marked[q[border]] = True
    return marked.view(grey.shape)


def _sobel(grey: Tensor) -> Tensor:
    x = F.pad(grey, (1, 1, 1, 1), mode="replicate")
    across = x[..., 2:] - x[..., :-2]
    down = x[..., 2:, :] - x[..., :-2, :]
    return torch.hypot(
        across[..., :-2, :] + 2 * across[..., 1:-1, :] + across[..., 2:, :],
        down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:],
    )


@torch.no_grad()
def visibility(image: Tensor, hazy: Tensor) -> Visibility:
    """How much more is visible in `image` than in the `hazy` input it came from."""
    after, before = (flat(_grey(x)) for x in paired(image, hazy))
    new, old = (torch.stack([visible_edges(plane[0]) for plane in x])[:, None] for x in (after, before))
    gained = new.sum((1, 2, 3))
    pixels = old.sum((1, 2, 3))
    ratio = _sobel(after) / _sobel(before)
    counted = new & (ratio > 0) & ratio.isfinite()
    gain = (ratio.where(counted, 1).log().sum((1, 2, 3)) / counted.sum((1, 2, 3)).clamp(min=1)).exp()
    clipped = ((after % 255 == 0) & (before % 255 != 0)).float().mean((1, 2, 3))
    more_edges = (gained - pixels) / pixels.clamp(min=1)
    return Visibility(*(x.reshape(image.shape[:-3]) for x in (more_edges, gain, clipped)))
