"""How much haze a method removed from a real image, and what damage it did."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.layout import flatten_batch
from ..contract.masks import Mask, all_valid, mask_for
from ..contract.pooling import avg_pool2d, max_pool2d
from ..contract.precision import full_precision
from .reference import paired

_LONG_SIDE = 640
_PATCH = 8  # in pixels of the halved image
_TEXTURE = 0.004
_BLOCK = 16
_NEUTRAL = 6 / 255
_MIN_NEUTRAL = 0.1  # fraction of the blocks


class HazeRemoval(NamedTuple):
    """The result of `haze_removal`. Read the four together: darkening alone also lowers `veil`.

    Args:
        veil: The fraction of the atmospheric veil that is left. NaN for an image without texture.
        crushed: The fraction of the pixels that became black.
        highlights: The fraction of their brightness that the highlights keep.
        tint: The colour of areas that were grey, in 8-bit levels. NaN if under a tenth of the image was grey.

    Returns:
        A named tuple with one value per image in each field.

    Example:
        >>> image = torch.rand(3, 64, 64)
        >>> metrics.haze_removal(image, image).veil
        tensor(1.)
    """

    veil: Tensor
    crushed: Tensor
    highlights: Tensor
    tint: Tensor


def texture(grey: Tensor, cell: int) -> Tensor:
    """For each cell, the mean absolute difference of its pixels from their 3×3 means."""
    return avg_pool2d((grey - avg_pool2d(grey, 3, 1, 1, count_include_pad=False)).abs(), cell)


def chroma(image: Tensor) -> Tensor:
    """The largest channel minus the smallest."""
    return image.amax(1, keepdim=True) - image.amin(1, keepdim=True)


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return values.where(counted, 0).sum((1, 2, 3)) / counted.sum((1, 2, 3))


def _is_valid(valid: Tensor, cell: int) -> Tensor:
    return max_pool2d(1 - valid, cell) < 1e-3


def _veil(result: Tensor, hazy: Tensor, valid: Tensor) -> Tensor:
    after, before = (avg_pool2d(x.mean(1, keepdim=True), 2) for x in (result, hazy))
    textured = (texture(before, _PATCH) > _TEXTURE) & _is_valid(valid, 2 * _PATCH)
    floor_after, floor_before = (-max_pool2d(-grey, _PATCH) for grey in (after, before))
    threshold = floor_before.where(textured, torch.nan).flatten(1).nanquantile(2 / 3, 1)
    haziest = textured & (floor_before >= threshold.view(-1, 1, 1, 1))
    return _mean(floor_after, haziest) / _mean(floor_before, haziest)


def _crushed(result: Tensor, hazy: Tensor, valid: Tensor) -> Tensor:
    was_lit = hazy.amax(1, keepdim=True) > 24.5 / 255
    is_black = result.amax(1, keepdim=True) < 11.5 / 255
    return _mean((was_lit & is_black).to(hazy), _is_valid(valid, 1))


def _highlights(result: Tensor, hazy: Tensor, valid: Tensor) -> Tensor:
    greys = (x.mean(1, keepdim=True).where(_is_valid(valid, 1), torch.nan) for x in (result, hazy))
    after, before = (grey.flatten(1).nanquantile(0.9, 1) for grey in greys)
    return after / before


def _tint(result: Tensor, hazy: Tensor, valid: Tensor) -> Tensor:
    after, before = (chroma(avg_pool2d(x, _BLOCK)) for x in (result, hazy))
    blocks = _is_valid(valid, _BLOCK)
    neutral = blocks & (before < _NEUTRAL)
    return (255 * _mean(after, neutral)).where(_mean(neutral.to(hazy), blocks) >= _MIN_NEUTRAL, torch.nan)


def _reduced(values: Tensor) -> Tensor:
    scale = min(_LONG_SIDE / max(values.shape[-2:]), 1)
    size = [max(round(n * scale), _BLOCK) for n in values.shape[-2:]]
    return F.interpolate(flatten_batch(values), size, mode="bilinear", antialias=True)


@torch.no_grad()
def haze_removal(image: Tensor, hazy: Tensor, *, mask: Mask = None) -> HazeRemoval:
    """Four measures of dehazing that need no ground truth. Larger images are first reduced to 640 px.

    Grey is the mean of the channels.

    - **Veil.** The image is halved and cut into patches of 8×8. A patch is textured if its grey in `hazy`
      differs from the 3×3 mean by over 0.004 on average. Haze raises a patch's minimum. Over the third of the
      textured patches with the highest minima, the veil is their mean in `image` over that in `hazy`.
    - **Crushed** pixels have a largest channel over 24 levels in `hazy`, and under 12 in `image`.
    - **Highlights** are the 90th percentile of grey, `image` over `hazy`.
    - **Tint** is the mean span of colour in `image`, over 16×16 blocks that span under 6 levels in `hazy`.

    Args:
        image: The result, `(..., C, H, W)`, uint8 or floats in [0, 1].
        hazy: The input, of the same shape.
        mask: Bool `(..., 1, H, W)`. Only pixels, patches and blocks where it is true count.

    Returns:
        The measures `veil`, `crushed`, `highlights` and `tint`.

    Example:
        >>> clear = torch.rand(3, 64, 64)
        >>> bool(metrics.haze_removal(clear, HF.add_haze(clear, 0.5, 0.9)).veil < 0.6)
        True
    """
    after, before = paired(image, hazy, mask)
    valid = all_valid(image) if mask is None else mask_for(image, mask)
    with full_precision(image):
        reduced = [_reduced(x.to(after)) for x in (after, before, valid)]  # type: ignore[union-attr]
        measures = [measure(*reduced) for measure in (_veil, _crushed, _highlights, _tint)]
    return HazeRemoval(*(values.reshape(image.shape[:-3]) for values in measures))
