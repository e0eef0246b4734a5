"""Masks: bool `(..., 1, H, W)`, true at valid pixels. The others influence nothing, even if NaN."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Mask = Tensor | None


def mask_for(image: Tensor, mask: Mask) -> Mask:
    """`mask` checked, and broadcast over the batch of `image`."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch.Tensor like the image, not {type(mask).__name__}")
    if mask.dtype != torch.bool:
        raise TypeError(
            f"mask has dtype {mask.dtype}, not bool; compare it, as in mask > 0. True marks valid pixels"
        )
    if mask.device != image.device:
        raise ValueError(f"mask is on the device {mask.device}, but the image is on {image.device}")
    shape = (*image.shape[:-3], 1, *image.shape[-2:])
    batches = zip(mask.shape[:-3][::-1], shape[:-3][::-1], strict=False)
    if mask.ndim > image.ndim or mask.shape[-3:] != shape[-3:] or any(n != m and n != 1 for n, m in batches):
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but the image calls for {shape}, or {shape[-3:]} for all"
        )
    return mask.expand(shape)


def each_with_mask(images: Sequence[Any], mask: Any) -> list[tuple[Any, Any]]:
    """Pair each image of a list with its own mask, or with the one mask for all."""
    if not isinstance(mask, (list, tuple)):
        return [(image, mask) for image in images]
    if len(mask) != len(images):
        raise ValueError(f"mask is a list of {len(mask)}, but there are {len(images)} images")
    return list(zip(images, mask, strict=True))


def all_valid(image: Tensor) -> Tensor:
    return torch.ones_like(image[..., :1, :, :], dtype=torch.bool)


def fill_masked(values: Tensor, mask: Mask, fill: float | Tensor = 0) -> Tensor:
    """`values` at valid pixels, and `fill` elsewhere."""
    return values if mask is None else torch.where(mask, values, fill)


def area(mask: Tensor) -> Tensor:
    """The number of valid pixels, as `(..., 1, 1, 1)`."""
    return mask.sum((-2, -1), keepdim=True)


def image_mean(values: Tensor, mask: Mask = None) -> Tensor:
    """Mean over the channels and the valid pixels, as `(..., 1, 1, 1)`; 0 if there are none.

    Rows are reduced first. Torch splits one long sum among threads, so its rounding would depend on their
    number.
    """
    return mean_over_valid(
        fill_masked(values, mask).mean(-1, keepdim=True).mean((-3, -2), keepdim=True), mask
    )


def mean_over_valid(mean: Tensor, mask: Mask) -> Tensor:
    """Convert a mean over all pixels, with masked ones set to 0, to the mean over valid pixels."""
    return mean if mask is None else mean * (mask.shape[-2] * mask.shape[-1]) / area(mask).clamp(min=1)
