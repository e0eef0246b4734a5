"""Images as the Y, Cb and Cr planes that JPEG and video store. Decoders use it, so it needs no torch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Standard(NamedTuple):
    """How RGB is coded. The defaults are those of JPEG: BT.601 at full range."""

    red: float = 0.299  # its weight in luma
    blue: float = 0.114
    black: float = 0.0  # the level of luma, of 255
    white: float = 255.0

    @property
    def bt601_offset(self) -> tuple[float, float]:
        """How much BT.601 luma in [0, 1] exceeds this luma, per level of Cb and of Cr."""
        cb, cr = (from_rgb(Standard())[0, :3] / 255 @ to_rgb(self)[:, 1:3]).tolist()
        return round(cb, 8), round(cr, 8)


@dataclass(frozen=True)
class YCbCr:
    """uint8 arrays or tensors. Along each axis, chroma has the size of luma, or half of it rounded up."""

    luma: Any  # (..., 1, H, W)
    chroma: Any  # (..., 2, h, w)
    standard: Standard

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the RGB image."""
        return *self.luma.shape[:-3], 3, *self.luma.shape[-2:]


Frame = np.ndarray | YCbCr  # of a video; an array is RGB or grey, `(C, H, W)`


def planes_of(image: Any) -> tuple[Any, ...]:
    """The arrays or tensors that an image consists of. The first has its full size."""
    return (image.luma, image.chroma) if isinstance(image, YCbCr) else (image,)


def map_planes(function: Callable[..., Any], *images: Any) -> Any:
    """`function(*images)`, or for YCbCr that of each kind of plane."""
    planes = [function(*alike) for alike in zip(*map(planes_of, images), strict=True)]
    return YCbCr(planes[0], planes[1], images[0].standard) if len(planes) > 1 else planes[0]


def rows_of(image: Any, top: int, end: int) -> Any:
    """A view of these rows. For YCbCr, `top` must be even."""

    def rows(plane: Any) -> Any:
        is_halved = plane.shape[-2] != image.shape[-2]
        return plane[..., top // 2 : (end + 1) // 2, :] if is_halved else plane[..., top:end, :]

    return map_planes(rows, image)


@cache
def from_rgb(standard: Standard) -> np.ndarray:
    """The `(3, 4)` affine map from RGB in [0, 1] to the levels of Y, Cb and Cr."""
    red, blue, black, white = standard
    luma = np.array([red, 1 - red - blue, blue])
    chroma_range = 255 if white == 255 else 224
    cb = (np.array([0, 0, 1]) - luma) / (2 * (1 - blue)) * chroma_range
    cr = (np.array([1, 0, 0]) - luma) / (2 * (1 - red)) * chroma_range
    return np.column_stack([[luma * (white - black), cb, cr], [black, 128, 128]]).astype(np.float32)


@cache
def to_rgb(standard: Standard) -> np.ndarray:
    """The inverse of `from_rgb`."""
    return np.linalg.inv(np.vstack([from_rgb(standard), [0, 0, 0, 1]]))[:3].astype(np.float32)


def sample_rgb(image: YCbCr, step: int) -> np.ndarray:
    """Every `step`-th pixel, as float32 RGB `(3, h, w)` from 0 to 255."""
    luma = np.asarray(image.luma)
    chroma = np.asarray(image.chroma)
    for axis in (1, 2):
        index = np.arange(step // 2, luma.shape[axis], step)
        chroma = chroma.take(index if chroma.shape[axis] == luma.shape[axis] else index // 2, axis)
    planes = np.concatenate([luma[:, step // 2 :: step, step // 2 :: step], chroma], dtype=np.float32)
    matrix = to_rgb(image.standard) * 255
    rgb = matrix[:, :3] @ planes.reshape(3, -1) + matrix[:, 3:]
    return rgb.clip(0, 255).reshape(planes.shape)
