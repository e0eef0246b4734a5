"""No-reference scores, on BT.601 luma rounded to 0-255."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_image
from ..contract.layout import flatten_batch
from ..contract.masks import Mask
from ..contract.precision import as_float
from ..functional.color import luma
from ..functional.histogram import histogram
from .reference import erode, paired, valid_mean

_WINDOW = 7
_STRIDE = 4
_VISIBLE = 0.05
_CHUNK = 4096  # windows at a time


class Visibility(NamedTuple):
    """The indicators of Hautière, Tarel, Aubert and Dumont (2008), as `visibility` returns them.

    Args:
        e: Relative increase in the number of pixels on visible edges.
        r: Geometric mean of the gradient's gain, over the result's visible edges.
        sigma: Fraction of pixels that became black or white.

    Returns:
        A named tuple with one value per image in each field.

    Example:
        >>> image = torch.rand(3, 32, 32)
        >>> metrics.visibility(image, image).sigma
        tensor(0.)
    """

    e: Tensor
    r: Tensor
    sigma: Tensor


def _grey(image: Tensor) -> Tensor:
    check_image(image)
    return (luma(as_float(image)).float() * 255).round().clamp(0, 255)


def contrast(image: Tensor, *, mask: Mask = None) -> Tensor:
    """RMS contrast: the standard deviation of the grey levels. Bi et al. (2017) call it "MSE".

    Args:
        image: `(..., C, H, W)`, uint8 or floats in [0, 1].
        mask: Bool `(..., 1, H, W)`. Only pixels where it is true count.

    Returns:
        One value per image, on a scale of 0 to 255.

    Example:
        >>> metrics.contrast(torch.tensor([[[0.0, 1.0]]]))
        tensor(127.5000)
    """
    grey = _grey(image)
    if mask is None:
        return grey.flatten(-3).std(-1, correction=0)
    return valid_mean((grey - valid_mean(grey, mask)[..., None, None, None]).square(), mask).sqrt()


def entropy(image: Tensor, *, mask: Mask = None) -> Tensor:
    """Entropy of the histogram of 256 grey levels: `−Σ p · log2(p)`.

    Args:
        image: `(..., C, H, W)`, uint8 or floats in [0, 1].
        mask: Bool `(..., 1, H, W)`. Only pixels where it is true count.

    Returns:
        One value per image, in bits.

    Example:
        >>> metrics.entropy(torch.tensor([[[0.0, 1.0]]]))
        tensor(1.)
    """
    counts = histogram((_grey(image) + 0.5) / 256, mask)
    share = counts / counts.sum(-1, keepdim=True)
    return (share * (share + 1e-12).reciprocal().log2()).sum(-1)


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
def visibility(image: Tensor, hazy: Tensor, *, mask: Mask = None) -> Visibility:
    """How much more is visible in a dehazed image than in its input (Hautière et al. 2008).

    An edge is visible if, in a 7×7 window at stride 4, Köhler's threshold separates neighbouring pixels by
    more than 5% contrast.

    Args:
        image: The result, `(..., C, H, W)`, uint8 or floats in [0, 1].
        hazy: The input, of the same shape.
        mask: Bool `(..., 1, H, W)`. Only pixels where it is true count, and no edges near the others.

    Returns:
        The indicators `e`, `r` and `sigma`.

    Example:
        >>> clear = torch.rand(3, 32, 32)
        >>> bool(metrics.visibility(clear, HF.add_haze(clear, 0.5, 0.9)).r > 1.5)
        True
    """
    after, before = (_grey(x) for x in paired(image, hazy, mask))
    new_edges, old_edges = (_edges(grey, mask) for grey in (after, before))
    ratio = (_sobel(flatten_batch(after)) / _sobel(flatten_batch(before))).reshape(after.shape)
    counted = new_edges & (ratio > 0) & ratio.isfinite()
    log_gain = ratio.where(counted, 1).log().sum((-3, -2, -1)) / _count(counted).clamp(min=1)
    more_edges = (_count(new_edges) - _count(old_edges)) / _count(old_edges).clamp(min=1)
    clipped = (after % 255 == 0) & (before % 255 != 0)
    return Visibility(more_edges, log_gain.exp(), valid_mean(clipped.float(), mask))


def _count(flags: Tensor) -> Tensor:
    return flags.sum((-3, -2, -1))


def _edges(grey: Tensor, mask: Mask) -> Tensor:
    edges = torch.stack([visible_edges(plane[0]) for plane in flatten_batch(grey)]).reshape(grey.shape)
    return edges if mask is None else edges & erode(mask, 2 * _WINDOW - 1)
