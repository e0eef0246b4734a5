"""Checks of shapes, dtypes, options and values."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

_OVERSHOOT = 0.1  # resampling leaves values a little outside [0, 1]


def check_map(values: Tensor, name: str) -> None:
    """Require a float or uint8 tensor of shape `(..., C, H, W)`, with any C."""
    if not isinstance(values, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(values).__name__}; "
            "hazetorch.dehaze also takes PIL images and NumPy arrays"
        )
    if not values.is_floating_point() and values.dtype != torch.uint8:
        raise TypeError(f"{name} has dtype {values.dtype}; convert it to uint8, or to floats in [0, 1]")
    if values.ndim < 3:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, not (..., C, H, W); add a channel axis")
    if 0 in values.shape[-3:]:
        raise ValueError(f"{name} has no pixels: its shape is {tuple(values.shape)}")


def check_image(image: Tensor, name: str = "image") -> None:
    """Require an RGB or grey `(..., C, H, W)` tensor."""
    check_map(image, name)
    if image.shape[-3] not in (1, 3):
        if image.shape[-3] == 4:
            remedy = "drop the alpha channel with [..., :3, :, :]"
        elif image.shape[-1] in (1, 3, 4):
            remedy = "it looks channels-last (H, W, C): use .movedim(-1, -3) or .permute(2, 0, 1)"
        else:
            remedy = "pass RGB or grey"
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}, not (..., C, H, W) with C = 3 or 1; {remedy}"
        )


def check_aligned(image: Tensor, values: Tensor, name: str, *, channels: int | None = None) -> None:
    """Require a map with the batch shape, height and width of `image`."""
    check_map(values, name)
    expected = (*image.shape[:-3], channels or values.shape[-3], *image.shape[-2:])
    if tuple(values.shape) != expected:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but the image calls for {expected}")


def check_count(value: Any, name: str, minimum: int) -> None:
    """Require None, or a whole number of at least `minimum`."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or value < minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def check_patch(size: Any) -> None:
    """Require None, or a window size that has a centre pixel."""
    check_count(size, "patch_size", 1)
    if size is not None and size % 2 == 0:
        raise ValueError(f"patch_size must be odd to have a centre, not {size}; use {size - 1} or {size + 1}")


def check_positive(value: float | Tensor, name: str) -> None:
    """Require a positive number. A tensor is not checked, because reading it would synchronise."""
    if not isinstance(value, Tensor) and not value > 0:
        raise ValueError(f"{name} must be positive, not {value!r}")


def range_problem(image: Tensor, remedy: str | None = None) -> str | None:
    """Why floats are not an image in [0, 1], and how to fix that. It synchronises with the device."""
    if not image.is_floating_point() or image.numel() == 0:
        return None
    low, high = (float(x) for x in image.detach().aminmax())
    span = f"the image's values run from {low:.3g} to {high:.3g}, not 0 to 1"
    if not math.isfinite(high - low):
        return "the image holds NaN or infinite values; mask them, or replace them as with torch.nan_to_num"
    if remedy and (low < -_OVERSHOOT or high > 1 + _OVERSHOOT):
        return f"{span}: {remedy}"
    if low < -_OVERSHOOT:
        return (
            f"{span}: it looks normalised by mean and std; dehaze before normalising, "
            "or wrap the layer in hazetorch.Normalized"
        )
    if high > 1 + _OVERSHOOT:
        return (
            f"{span}: divide floats on a 0-255 scale by 255, or wrap the layer in hazetorch.Normalized with "
            "std=1/255; clamp or tone-map HDR highlights first"
        )
    return None


def check_values(image: Tensor) -> None:
    if problem := range_problem(image):
        raise ValueError(problem)
