"""A decoded image file: its samples, what they mean, and its metadata."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..contract.ycbcr import Standard, YCbCr
from .errors import FileError
from .metadata import Metadata

SizeCheck = Callable[[int, int], None]


def check_size(width: int, height: int, limit: int, flag: str = "--max-pixels") -> None:
    if width * height > limit:
        raise FileError(f"{width}×{height} is above the limit of {limit:,} pixels; raise {flag}")


@dataclass(frozen=True)
class Bands:
    """What the last axis of an array holds. Bands that are neither colour nor alpha pass through."""

    color: tuple[int, ...] | None = None  # red, green and blue, or grey; None if the file does not say
    alpha: int | None = None
    nodata: float | None = None
    white: float | None = None  # None if the file does not state its bit depth
    premultiplied: bool = False
    linear: bool = False  # whether the samples are linear light

    @classmethod
    def usual(cls, count: int, white: float | None = None) -> "Bands":
        """Grey or RGB, then alpha if the count is even."""
        color = (0, 1, 2) if count > 2 else (0,)
        alpha = None if count % 2 else count - 1
        return cls(color, alpha, white=white)


class JpegSettings(NamedTuple):
    quality: int
    subsampling: str | None


class Storage(NamedTuple):
    """How a TIFF is stored."""

    tile: tuple[int, int] | None
    rows: int | None  # per strip
    compression: int
    predictor: bool
    rgb: bool  # otherwise it is tagged as grey with extra bands
    masked: bool = False  # whether a further page holds `Picture.valid`


@dataclass
class Picture:
    """A decoded image, with what is needed to store the result like its source."""

    pixels: np.ndarray  # (H, W, bands)
    meta: Metadata = field(default_factory=Metadata)
    stated: Bands | None = None
    lossless: bool = True
    jpeg: JpegSettings | None = None
    storage: Storage | None = None
    palette: bool = False
    valid: np.ndarray | None = None  # bool (H, W), from an internal mask or a `.msk` file
    orientation: int | None = None  # if the format has its own, which overrides that of EXIF
    rotated: bool = False  # whether it was rotated upright
    bits: int | None = None  # the file's bit depth, if the samples were scaled to 16 bits
    notices: list[str] = field(default_factory=list)
    chroma: np.ndarray | None = None  # (2, h, w), of a JPEG that was left in YCbCr; `pixels` is then its luma

    @property
    def bands(self) -> Bands:
        return self.stated or Bands.usual(self.pixels.shape[-1])

    @property
    def planes(self) -> YCbCr | None:
        return None if self.chroma is None else YCbCr(self.pixels[None, ..., 0], self.chroma, Standard())

    def set_planes(self, planes: YCbCr) -> None:
        self.pixels = planes.luma[0, ..., None]
        self.chroma = planes.chroma


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation to `(H, W, ...)`."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels


def full_scale(dtype: np.dtype) -> float:
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def as_integers(pixels: np.ndarray, white: float, dtype: type[np.uint8 | np.uint16]) -> np.ndarray:
    """Samples from 0 to `white` on the full scale of `dtype`."""
    clipped = np.nan_to_num(pixels).clip(0, white).astype(np.float32)
    return np.rint(clipped * (np.iinfo(dtype).max / white)).astype(dtype)
