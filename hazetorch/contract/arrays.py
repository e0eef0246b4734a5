"""NumPy arrays and PIL images as tensors and masks, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .layout import interleaved, planar
from .masks import Mask, mask_for
from .orientation import as_stored, upright
from .pil import pil_orientation, pil_pixels
from .precision import as_dtype

AnyMask = Tensor | np.ndarray | Image.Image | list[Any] | None


def split_alpha(array: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """`(H, W)` or `(..., H, W, C)` as 1 or 3 colour channels and the alpha channel, if any."""
    array = array[..., None] if array.ndim == 2 else array
    if array.ndim < 3 or not 1 <= array.shape[-1] <= 4:
        raise ValueError(
            f"the array has shape {array.shape}, not (H, W) or (H, W, C) with 1 to 4 channels; "
            "for channels-first data use np.moveaxis(array, 0, -1)"
        )
    return (array, None) if array.shape[-1] % 2 else (array[..., :-1], array[..., -1:])


def _as_interleaved_tensor(array: np.ndarray) -> Tensor:
    color = split_alpha(array)[0]
    color = color.astype(color.dtype.newbyteorder("="), copy=False)
    if color.dtype == np.uint16:
        color = color / np.float32(65535)
    elif color.dtype != np.uint8 and color.dtype.kind != "f":
        raise TypeError(
            f"the array has dtype {color.dtype}; convert it to uint8, uint16, or floats in [0, 1]"
        )
    if min(color.strides) < 0:  # NumPy counts a reversed axis of length 1 as contiguous
        color = color.copy()
    return torch.from_numpy(np.require(color, requirements=("C", "W"))).movedim(-1, -3)


def to_tensor(array: np.ndarray) -> Tensor:
    """The colour channels of an array as `(..., C, H, W)`; 16-bit becomes float32."""
    return planar(_as_interleaved_tensor(array))


def to_array(image: Tensor, original: np.ndarray) -> np.ndarray:
    """`image` with the layout, dtype and alpha of the array it came from."""
    image = image.detach().cpu()
    color = interleaved(as_dtype(image, torch.uint8) if original.dtype == np.uint8 else image).numpy()
    if original.dtype.kind == "u" and original.itemsize == 2:
        color = np.rint(color * np.float32(65535))
    color = color.astype(original.dtype, copy=False)
    alpha = split_alpha(original)[1]
    return (color if alpha is None else np.concatenate([color, alpha], -1)).reshape(original.shape)


def mask_from_pixels(pixels: np.ndarray) -> np.ndarray:
    """The valid pixels of a mask image: the opaque ones if any is transparent, otherwise the bright ones."""
    color, alpha = split_alpha(pixels)
    values = color.max(-1) if alpha is None or alpha.all() else alpha[..., 0]
    return values > values.max() / 2  # a threshold of zero would keep JPEG ringing


def to_mask(mask: AnyMask) -> Mask:
    """A bool array, `(H, W)` or `(..., H, W, 1)`, or a PIL image that is black where masked, as a tensor."""
    if isinstance(mask, Image.Image):
        mask = mask_from_pixels(pil_pixels(mask))
    if not isinstance(mask, np.ndarray):
        return mask  # type: ignore[return-value]  # `mask_for` names what is wrong with it
    if mask.dtype != bool:
        raise TypeError(
            f"mask has dtype {mask.dtype}, not bool; compare it, as in mask > 0. True marks valid pixels"
        )
    if mask.ndim < 2 or (mask.ndim > 2 and mask.shape[-1] != 1):
        raise ValueError(f"mask has shape {mask.shape}, not (H, W) or (..., H, W, 1)")
    # In the bool array of a PIL image, True is the byte 255, and torch assumes 1.
    return torch.from_numpy(np.atleast_3d(mask).view(np.uint8) != 0).movedim(-1, -3)


def visible(array: np.ndarray, image: Tensor, mask: Mask) -> Mask:
    """`mask` without the pixels whose alpha is 0. `image` is the array as a tensor."""
    alpha = split_alpha(array)[1]
    mask = mask_for(image, mask)
    if alpha is None or alpha.all():
        return mask
    opaque = torch.from_numpy(alpha != 0).movedim(-1, -3)
    return opaque if mask is None else mask & opaque


def on_upright(function: Callable[[Tensor, Mask], Tensor], image: Any) -> Callable[[Tensor, Mask], Tensor]:
    """For `apply`: it gets a PIL image as its EXIF says to show it. The result is stored as the image was."""
    orientation = pil_orientation(image) if isinstance(image, Image.Image) else 1
    if orientation == 1:
        return function

    def turned(tensor: Tensor, mask: Mask) -> Tensor:
        mask = None if mask is None else upright(mask, orientation)
        return as_stored(function(upright(tensor, orientation), mask), orientation)

    return turned


def apply(
    function: Callable[[Tensor, Mask], Tensor], image: Any, mask: AnyMask = None, channels_last: bool = False
) -> Any:
    """Call `function(tensor, mask)` on a tensor, an array or a PIL image, and return the same type.

    With `channels_last`, an array or a PIL image is passed as a batch in that memory format, without a copy.
    """
    if isinstance(image, Tensor):
        valid = to_mask(mask)
        return function(image, valid if valid is None or valid is mask else valid.to(image.device))
    if isinstance(image, np.ndarray):
        with torch.no_grad():
            tensor = _as_interleaved_tensor(image)
            valid = visible(image, tensor, to_mask(mask))
            if not channels_last or valid is not None or tensor.ndim > 4:
                return to_array(function(planar(tensor), valid), image)
            if tensor.ndim == 4:
                return to_array(function(tensor, None), image)
            return to_array(function(tensor[None], None)[0], image)
    if isinstance(image, Image.Image):
        result = Image.fromarray(apply(function, pil_pixels(image), mask, channels_last))
        kept = ("exif", "xmp", "dpi", *(() if image.mode in ("CMYK", "LAB") else ("icc_profile",)))
        result.info = {key: image.info[key] for key in kept if key in image.info}
        return result
    raise TypeError(
        f"expected a tensor, a NumPy array or a PIL image, not {type(image).__name__}; open files first"
    )
