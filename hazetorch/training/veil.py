"""A loss for real hazy images, which needs no ground truth."""

import torch
from torch import Tensor

from ..contract.layout import flatten_batch
from ..contract.masks import Mask, all_valid, image_mean, mask_for
from ..contract.pooling import avg_pool2d, max_pool2d
from ..contract.precision import full_precision
from ..functional.grid import cell_means, whole_box
from ..functional.thumbnail import THUMBNAIL_SIDE
from ..metrics.reference import paired
from ..metrics.removal import chroma, texture

_CELL = 4
_REMOVED = 0.67  # fraction of the dark channel
_MAX_CONTRAST_GAIN = 4.4
_MAX_CHROMA_GAIN = 2.0


def _minimum(values: Tensor) -> Tensor:
    return -max_pool2d(-values, _CELL)


def _weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return image_mean(values * weight) / (image_mean(weight) + 0.01)


def _upper_decile(values: Tensor) -> Tensor:
    return values.flatten(1).quantile(0.9, 1).view(-1, 1, 1, 1)


def _steps(values: Tensor) -> Tensor:
    """The differences between neighbouring cells, down and across."""
    return torch.cat([values.diff(dim=2), values.diff(dim=3).transpose(2, 3)], 1)


def veil_errors(
    result: Tensor,
    hazy: Tensor,
    valid: Tensor,
    removed: float = _REMOVED,
    max_gain: float = _MAX_CONTRAST_GAIN,
) -> Tensor:
    """`veil_loss` of each thumbnail. `result` need not be clipped. `valid` is 1 at valid pixels."""
    cells = _minimum(valid) > 0.99
    grey_after, grey_before = (x.mean(1, keepdim=True) for x in (result, hazy))
    color_after, color_before = (avg_pool2d(x, _CELL) for x in (result, hazy))
    mean_after, mean_before = (x.mean(1, keepdim=True) for x in (color_after, color_before))
    floor_after, floor_before = (_minimum(x) for x in (grey_after, grey_before))
    peak_after, peak_before = (max_pool2d(x, _CELL) for x in (grey_after, grey_before))
    # Every term is relative to the highlights, so that the loss does not depend on the exposure.
    white = _upper_decile(mean_before * cells).clamp(min=0.1)
    textured = (texture(grey_before, _CELL) / white / 0.004 - 0.5).clamp(0, 1) * cells
    bright = ((mean_before / white - 0.92) / 0.08).clamp(0, 1) * cells

    target = floor_before - removed * _minimum(hazy.amin(1, keepdim=True))
    # Lowering a cell's peak along with its floor gains no contrast, so it counts for less.
    excess = (floor_after - target).relu() + 0.47 * (peak_before - peak_after).relu()
    veil = _weighted_mean(excess, textured * (floor_before / white).square())
    shadows = image_mean((0.3 * floor_before.clamp(max=0.3) - floor_after).relu(), cells)
    clipping = image_mean((peak_after - (0.7 + 0.3 * peak_before)).relu(), cells)
    sky = _weighted_mean(((color_after - color_before).abs() - 0.03 * white).relu(), bright * (1 - textured))
    smooth = image_mean((mean_after - mean_before).abs() * (1 - textured), cells)
    highlights = _weighted_mean(0.95 * peak_before - peak_after, bright).relu()
    # Darkening without a gain in contrast would lower the veil too. The scattering model limits it.
    airlight = _upper_decile(peak_before * cells) * 1.02
    darkest = airlight - max_gain * (airlight - mean_before).relu()
    darkening = image_mean((torch.minimum(darkest, mean_before) - mean_after).relu(), cells)

    neutral = cells / (1 + (chroma(color_before) / white / 0.15).square())
    tint = image_mean((chroma(color_after) - _MAX_CHROMA_GAIN * chroma(color_before)).relu() * neutral)
    new_edges = (_steps(mean_after).abs() - max_gain * _steps(mean_before).abs()).relu()
    halos = image_mean(new_edges * _steps_within(cells))

    total = (
        veil
        + 5 * shadows
        + 4 * clipping
        + 0.4 * sky
        + 0.3 * smooth
        + 1.2 * highlights
        + 6 * darkening
        + 6 * tint
        + 3 * halos
    )
    return (total / white).flatten()


def _steps_within(cells: Tensor) -> Tensor:
    """Which of the `_steps` join two valid cells."""
    down = cells[:, :, 1:] & cells[:, :, :-1]
    across = cells[..., 1:] & cells[..., :-1]
    return torch.cat([down, across.transpose(2, 3)], 1)


def veil_loss(image: Tensor, hazy: Tensor, *, mask: Mask = None) -> Tensor:
    """A loss that removes the atmospheric veil from real hazy images, without a ground truth.

    It compares 128×128 thumbnails in cells of 4×4. The main term lowers the darkest grey of each textured
    cell, by two thirds of the dark channel. The others penalise what would lower it without removing haze:
    darkening that gains no contrast, black shadows, clipped or dimmed highlights, a changed sky, a tint, and
    edges that the input does not have.

    Args:
        image: The result, `(..., C, H, W)` with C = 3 or 1, floats in [0, 1].
        hazy: The input, of the same shape. It must be hazy: the loss would darken a clear image.
        mask: Bool `(..., 1, H, W)`. Only cells where it is true count.

    Returns:
        A scalar: the mean over the batch.

    Example:
        >>> clear = torch.rand(3, 128, 128)
        >>> hazy = HF.add_haze(clear, 0.5, 0.9)
        >>> bool(training.veil_loss(hazetorch.dehaze(hazy), hazy) < training.veil_loss(hazy, hazy))
        True
    """
    after, before = paired(image, hazy, mask)
    valid = all_valid(image) if mask is None else mask_for(image, mask)
    with full_precision(image):
        batches = (flatten_batch(x.to(after)) for x in (after, before.detach(), valid))  # type: ignore[union-attr]
        result, source, share = (cell_means(x, None, whole_box(x), THUMBNAIL_SIDE) for x in batches)
        return veil_errors(result, source, share).mean()
