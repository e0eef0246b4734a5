"""Files as float tensors, for training and scoring."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.arrays import drawn_mask
from ..contract.checks import check_values
from ..contract.precision import as_float
from .decode import read_picture
from .isolation import isolated, twice
from .picture import Picture
from .samples import choose_bands, to_image

_SOTS_SCENE = (460, 620)
_SOTS_BORDER = 10


def read_safely(path: Path) -> Picture:
    return twice(lambda: isolated(read_picture, path))


def reduce(image: Tensor, max_side: int | None) -> Tensor:
    """A float `(C, H, W)` image with its long side at most `max_side`."""
    scale = (max_side or 0) / max(image.shape[-2:])
    if not 0 < scale < 1:
        return image
    size = [max(1, round(n * scale)) for n in image.shape[-2:]]
    return F.interpolate(image[None], size, mode="bicubic", antialias=True)[0].clamp(0, 1)


def read_image(path: Path, max_side: int | None = None) -> Tensor:
    """A file's colour channels as float32 `(C, H, W)`. Errors name the file."""
    try:
        picture = read_safely(path)
        bands = choose_bands(picture.pixels, picture.bands, None, None)
        image, _ = to_image(picture.pixels, bands, None)
        image = as_float(image).float()
        check_values(image)
    except Exception as error:  # decoders raise every kind
        raise ValueError(f"{path}: {error}") from error
    return reduce(image, max_side)


def read_mask(path: Path) -> np.ndarray:
    """A mask file as bool `(H, W)`."""
    try:
        mask = drawn_mask(read_safely(path).pixels)
    except (OSError, ValueError) as error:
        raise ValueError(f"the mask {path} cannot be read: {error}") from error
    if not mask.any():
        raise ValueError(f"the mask {path} is all black, so nothing would be dehazed; white is the scene")
    return mask


def read_pair(hazy_path: Path, clear_path: Path, max_side: int | None = None) -> tuple[Tensor, Tensor]:
    """Two images of one shape; SOTS indoor's border around the clear one is cut off."""
    hazy = read_image(hazy_path)
    clear = read_image(clear_path)
    if hazy.shape[1:] == _SOTS_SCENE and clear.shape[1:] == tuple(n + 2 * _SOTS_BORDER for n in _SOTS_SCENE):
        clear = clear[:, _SOTS_BORDER:-_SOTS_BORDER, _SOTS_BORDER:-_SOTS_BORDER]
    _check_sizes(hazy, clear, hazy_path, clear_path)
    hazy, clear = torch.broadcast_tensors(hazy, clear)
    return reduce(hazy, max_side), reduce(clear, max_side)


def map_for(image: Tensor, values: np.ndarray, image_path: Path, map_path: Path) -> Tensor:
    """An `(H, W)` map as `(1, H, W)`, if it has the size of its image."""
    result = torch.from_numpy(values)[None]
    _check_sizes(image, result, image_path, map_path)
    return result


def _check_sizes(a: Tensor, b: Tensor, a_path: Path, b_path: Path) -> None:
    if a.shape[1:] != b.shape[1:]:
        raise ValueError(f"{a_path} is {a.shape[2]}×{a.shape[1]}, but {b_path} is {b.shape[2]}×{b.shape[1]}")
