"""Options that may differ from image to image, shaped to broadcast."""

import torch
from torch import Tensor

from .precision import working_dtype

Scalar = float | Tensor


def per_image(value: Scalar, image: Tensor, name: str) -> Scalar:
    """A number as it is; a tensor of one value, or one per image, shaped `(..., 1, 1, 1)`."""
    if not isinstance(value, Tensor):
        return value
    batch = image.shape[:-3]
    value = value.to(image.device, working_dtype(image))
    if value.numel() == 1:
        return value.reshape(())
    if value.shape[: len(batch)] != batch or any(n != 1 for n in value.shape[len(batch) :]):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; give one value, or one per image: {tuple(batch)}"
        )
    return value.reshape(*batch, 1, 1, 1)


def per_channel(color: Scalar | tuple[float, ...], image: Tensor, name: str = "airlight") -> Tensor:
    """A number, or colours shaped `(C,)`, `(..., C)` or `(..., C, 1, 1)`, as `(..., C, 1, 1)`."""
    dtype = working_dtype(image)
    shape = (*image.shape[:-2], 1, 1)
    if not isinstance(color, Tensor):
        levels = color if isinstance(color, (list, tuple)) else (color,)
        # Filled on the device, because a copy from the host would synchronise.
        color = torch.cat([image.new_full((1,), level, dtype=dtype) for level in levels])
    given = tuple(color.shape)
    color = (color / 255 if color.dtype == torch.uint8 else color).to(image.device, dtype)
    if color.ndim < 3 or given[-2:] != (1, 1):
        color = color[..., None, None]
    # With dynamic shapes, torch 2.9 and 2.10 compile `n in (1, m)` as false.
    broadcasts = all(n == 1 or n == m for n, m in zip(color.shape[::-1], shape[::-1], strict=False))
    if color.ndim > len(shape) or not broadcasts:
        raise ValueError(
            f"{name} has shape {given}; give one level, or one per channel: {shape[:-2]} or {shape}"
        )
    return color.expand(shape)
