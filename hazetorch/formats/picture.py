"""A decoded image file: its samples, what they mean, and its metadata."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..contract.orientation import as_stored, upright
from ..contract.ycbcr import Standard, YCbCr
from .errors import FileError
from .metadata import Metadata
from .metadata.scaling import Scaling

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
    scaling: Scaling = field(default_factory=dict)  # if the colour has any, `white` is a scaled value

    @classmethod
    def usual(cls, count: int, white: float | None = None) -> "Bands":
        """Grey or RGB, then alpha if the count is even."""
        color = (0, 1, 2) if count > 2 else (0,)
        alpha = None if count % 2 else count - 1
        return cls(color, alpha, white=white)

    @classmethod
    def stating(cls, count: int, alpha: int | None, is_rgb: bool) -> "Bands":
        """Multispectral files call themselves grey, with extra bands. So only one or three leave no doubt."""
        others = tuple(band for band in range(count) if band != alpha)
        if is_rgb:
            return cls((0, 1, 2), alpha)
        return cls(others if len(others) in (1, 3) else None, alpha)

    @property
    def color_scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The scales and the offsets of the colour bands, if any has one."""
        if not self.scaling.keys() & (self.color or ()):
            return None
        scales, offsets = np.array(
            [self.scaling.get(band, (1, 0)) for band in self.color or ()], np.float32
        ).T
        return scales, offsets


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
    turned: int = 1  # the orientation by which its pixels were turned upright
    meta_as_stored: Metadata | None = None  # from before that, if it holds the orientation
    bits: int | None = None  # the file's bit depth, if it is not that of the samples' type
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

    def _turn(self, turn: Callable[..., np.ndarray], orientation: int) -> None:
        self.pixels = turn(self.pixels, orientation, (0, 1))
        self.valid = None if self.valid is None else turn(self.valid, orientation)
        if self.chroma is not None:
            self.pixels = np.ascontiguousarray(self.pixels)
            self.chroma = np.ascontiguousarray(turn(self.chroma, orientation))

    def turn_upright(self, orientation: int) -> None:
        height, width, _ = self.pixels.shape
        self._turn(upright, orientation)
        self.turned = orientation
        self.meta_as_stored = self.meta if self.meta.orientation == orientation else None
        self.meta = self.meta.rotated(orientation, (width, height), self.notices)

    def turn_back(self) -> None:
        """To the pixels and the metadata as they were stored."""
        assert self.meta_as_stored
        self._turn(as_stored, self.turned)
        self.meta = self.meta_as_stored
        self.turned = 1


def full_scale(dtype: np.dtype) -> float:
    return 1 if dtype.kind == "f" else np.iinfo(dtype).max


def as_integers(pixels: np.ndarray, white: float, dtype: type[np.uint8 | np.uint16]) -> np.ndarray:
    """Samples from 0 to `white` on the full scale of `dtype`."""
    clipped = np.nan_to_num(pixels).clip(0, white).astype(np.float32)
    return np.rint(clipped * (np.iinfo(dtype).max / white)).astype(dtype)


def at_own_depth(picture: Picture) -> tuple[np.ndarray, int]:
    """Its integer samples, for a format that states any precision; and that precision."""
    pixels = picture.pixels
    bits = min(picture.bits or 16, 8 * pixels.itemsize)
    top = 2**bits - 1
    full = full_scale(pixels.dtype)
    if (picture.bands.white or full) == full != top:  # they were scaled up when they were read
        pixels = np.rint(pixels * np.float32(top / full)).astype(pixels.dtype)
    return pixels, max(bits, int(pixels.max()).bit_length())
