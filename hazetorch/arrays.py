"""NumPy arrays and PIL images as tensors, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .functional.contract import as_dtype, interleaved, planar

_OVERSHOOT = 0.1  # resampling leaves values a little outside [0, 1]


def check_values(image: Tensor) -> None:
    """Refuse floats that are not an image in [0, 1]. This waits for the device, so layers do not call it."""
    if not image.is_floating_point() or image.numel() == 0:
        return
    low, high = (float(x) for x in image.detach().aminmax())
    span = f"the image's values run from {low:.3g} to {high:.3g}, not 0 to 1"
    if not np.isfinite([low, high]).all():
        raise ValueError("the image holds NaN or infinite values; replace them, as with torch.nan_to_num")
    if low < -_OVERSHOOT:
        raise ValueError(f"{span}: it looks normalised by mean and std; dehaze before normalising")
    if high > 1 + _OVERSHOOT:
        raise ValueError(f"{span}: divide floats on a 0-255 scale by 255, and tone-map HDR first")


def split_alpha(array: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """`(H, W)` or `(..., H, W, C)` as 1 or 3 colour channels and the alpha channel, if any."""
    array = array[..., None] if array.ndim == 2 else array
    if array.ndim < 3 or not 1 <= array.shape[-1] <= 4:
        raise ValueError(
            f"the array has shape {array.shape}, not (H, W) or (H, W, C) with 1 to 4 channels; "
            "for channels-first data use np.moveaxis(array, 0, -1)"
        )
    return (array, None) if array.shape[-1] % 2 else (array[..., :-1], array[..., -1:])


def to_tensor(array: np.ndarray) -> Tensor:
    """The colour channels of an array as `(..., C, H, W)`; 16-bit becomes float32."""
    color = split_alpha(array)[0]
    color = color.astype(color.dtype.newbyteorder("="), copy=False)
    if color.dtype == np.uint16:
        color = color / np.float32(65535)
    elif color.dtype != np.uint8 and color.dtype.kind != "f":
        raise TypeError(
            f"the array has dtype {color.dtype}; convert it to uint8, uint16, or floats in [0, 1]"
        )
    return planar(torch.from_numpy(np.require(color, requirements=("C", "W"))).movedim(-1, -3))


def to_array(image: Tensor, original: np.ndarray) -> np.ndarray:
    """`image` with the layout, dtype and alpha of the array it came from."""
    image = image.detach().cpu()
    color = interleaved(as_dtype(image, torch.uint8) if original.dtype == np.uint8 else image).numpy()
    if original.dtype.kind == "u" and original.itemsize == 2:
        color = np.rint(color * np.float32(65535))
    color, alpha = color.astype(original.dtype, copy=False), split_alpha(original)[1]
    return (color if alpha is None else np.concatenate([color, alpha], -1)).reshape(original.shape)


def pil_pixels(image: Image.Image) -> np.ndarray:
    """Any PIL image as grey or RGB, with alpha if it has transparency."""
    if image.mode.startswith("I"):
        pixels = np.asarray(image)
        if pixels.min() < 0 or pixels.max() > 65535:
            raise ValueError("integer images must lie in 0-65535; rescale this one")
        return pixels.astype(np.uint16)
    if image.mode != "F":
        mode = ("L" if image.mode in ("1", "L", "LA", "La") else "RGB") + "A" * image.has_transparency_data
        image = image if image.mode == mode else image.convert(mode)
    return np.array(image)


def apply(function: Callable[[Tensor], Tensor], image: Any) -> Any:
    """Run a tensor function on a tensor, an array or a PIL image, and return the same kind."""
    if isinstance(image, Tensor):
        return function(image)
    if isinstance(image, np.ndarray):
        with torch.no_grad():
            return to_array(function(to_tensor(image)), image)
    if isinstance(image, Image.Image):
        result = Image.fromarray(apply(function, pil_pixels(image)))
        kept = ("exif", "dpi") if image.mode in ("CMYK", "LAB") else ("exif", "dpi", "icc_profile")
        result.info = {key: image.info[key] for key in kept if key in image.info}
        return result
    raise TypeError(
        f"expected a tensor, a NumPy array or a PIL image, not {type(image).__name__}; open files first"
    )
