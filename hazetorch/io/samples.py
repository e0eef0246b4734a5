"""The one way from a file's samples to an image tensor and its mask, and from a result back to samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..contract.arrays import to_array, to_tensor
from ..contract.checks import check_count, check_values
from ..contract.masks import Mask, fill_masked
from .picture import Bands, Picture, full_scale


@dataclass(frozen=True)
class SampleOptions:
    """`--bands`, numbered from 1, and `--bit-depth`. None leaves the choice to the file."""

    bands: tuple[int, ...] | None = None
    bit_depth: int | None = None

    def __post_init__(self) -> None:
        if self.bit_depth not in (None, *range(8, 17)):
            raise ValueError(f"bit_depth must be from 8 to 16, not {self.bit_depth}")
        if self.bands is None:
            return
        for band in self.bands:
            check_count(band, "each of bands", 1)
        if len(self.bands) not in (1, 3) or len(set(self.bands)) < len(self.bands):
            raise ValueError(f"bands must be one number or three different ones, not {self.bands}")

    def bands_for(self, picture: Picture) -> Bands:
        """What the file states, overridden by these options. `white` is None if it must be inferred."""
        bands = picture.bands
        count = picture.pixels.shape[-1]
        if self.bands:
            if max(self.bands) > count:
                raise ValueError(f"--bands asks for band {max(self.bands)}, but it has {count}")
            color = tuple(i - 1 for i in self.bands)
            bands = replace(bands, color=color, alpha=None if bands.alpha in color else bands.alpha)
        if bands.color is None:
            raise ValueError(
                f"it has {count} bands and does not say which are red, green and blue; "
                "give --bands, as in 3,2,1"
            )
        dtype = picture.pixels.dtype
        white = bands.white or self._white(dtype)
        if white and dtype.kind != "f":
            white = min(white, full_scale(dtype))
        return replace(bands, white=white)

    def _white(self, dtype: np.dtype) -> float | None:
        if self.bit_depth:
            return 2**self.bit_depth - 1
        return full_scale(dtype) if dtype.kind == "f" or dtype.itemsize == 1 else None


def infer_white(brightest: float, dtype: np.dtype) -> tuple[int, list[str]]:
    """The white level of integers of unstated bit depth, and a notice. Sensors store 10 to 14 bits in 16."""
    bits = max(int(brightest).bit_length(), 8)
    full = int(full_scale(dtype))
    if 2**bits > full or (bits == 15 and full == 65535):
        return full, []
    return 2**bits - 1, [f"treated as {bits}-bit data; use --bit-depth to override"]


class Samples:
    """`(H, W, bands)` samples and their meaning. `valid` is `mask` without nodata and alpha 0."""

    def __init__(self, pixels: np.ndarray, bands: Bands, mask: np.ndarray | None = None) -> None:
        assert bands.color
        self.pixels = pixels
        self.bands = bands
        self._channels = list(bands.color)
        parts = [] if mask is None else [mask]
        if bands.alpha is not None:
            parts.append(pixels[..., bands.alpha] != 0)
        if bands.nodata is not None:
            parts.append(~self._is_nodata(bands.nodata))
        valid = np.logical_and.reduce(parts)
        self.valid: np.ndarray | None = None if valid.all() else valid

    def _is_nodata(self, nodata: float) -> np.ndarray:
        planes = (self.pixels[..., band] for band in self._channels)
        empty = [np.isnan(x) if np.isnan(nodata) else x == nodata for x in planes]
        # Shadows and highlights reach 0 and 255 in single bands, so those values count only in all bands.
        return np.logical_and.reduce(empty) if nodata in (0, 255) else np.logical_or.reduce(empty)

    def _color(self) -> np.ndarray:
        if self._channels in ([0], [0, 1, 2]):
            return self.pixels[..., : len(self._channels)]  # a view; indexing by a list would copy
        return self.pixels[..., self._channels]

    def brightest(self) -> float:
        where = True if self.valid is None else self.valid[..., None]
        return float(np.max(self._color(), initial=0, where=where))

    def _divisor(self) -> np.ndarray | np.float32 | None:
        """What scales the colour samples to [0, 1], or None if they can be used as they are."""
        dtype = self.pixels.dtype
        full = np.float32(full_scale(dtype))
        white = np.float32(self.bands.white or full)
        if self.bands.premultiplied and self.bands.alpha is not None:
            return np.maximum(self.pixels[..., self.bands.alpha, None] * (white / full), 1e-6)
        if dtype == np.uint8 or (dtype == np.float32 and white == 1):
            return None
        return white

    def to_image(self) -> tuple[Tensor, Mask]:
        """`(C, H, W)`, uint8 or float32, and its mask. Raises if valid values lie outside [0, 1]."""
        color = self._color()
        divisor = self._divisor()
        if divisor is not None:
            color = np.divide(color, divisor, dtype=np.float32)
            if self.bands.premultiplied:
                color.clip(0, 1, out=color)
            elif self.pixels.dtype.kind == "i":
                color.clip(0, None, out=color)
        image = to_tensor(color)
        mask = None if self.valid is None else torch.from_numpy(self.valid)[None]
        if image.is_floating_point():
            check_values(fill_masked(image, mask))
        return image, mask

    def with_image(self, result: Tensor) -> np.ndarray:
        """A copy of the samples, with `result` in the colour bands of valid pixels."""
        old = self._color()
        color = _as_samples(result, old, self._divisor())
        _preserve_nodata(color, old, self.bands)
        if self.valid is not None:
            np.copyto(color, old, where=~self.valid[..., None])
        if self._channels == list(range(self.pixels.shape[-1])):
            return color
        out = self.pixels.copy()
        out[..., self._channels] = color
        return out


def share_white(images: Sequence[Samples]) -> list[str]:
    """Infer one white level for those that lack it, and return the notices.

    A hazy image and its ground truth must share it, although one may be much darker.
    """
    unstated = [samples for samples in images if samples.bands.white is None]
    brightest = max((samples.brightest() for samples in unstated), default=0)
    notices: list[str] = []
    for samples in unstated:
        white, notices = infer_white(brightest, samples.pixels.dtype)
        samples.bands = replace(samples.bands, white=white)
    return notices


def _as_samples(result: Tensor, old: np.ndarray, scale: np.ndarray | np.float32 | None) -> np.ndarray:
    if scale is None:
        return to_array(result, old)
    color = to_array(result, np.broadcast_to(np.float32(0), old.shape)) * scale
    if old.dtype.kind == "f":
        return color.astype(old.dtype)
    # The float32 nearest to the largest 32-bit integer lies above it, and would overflow.
    highest = np.nextafter(np.float32(full_scale(old.dtype)), 0)
    color = np.rint(color.clip(None, highest, out=color), out=color).astype(old.dtype)
    if old.dtype.kind == "i":
        np.copyto(color, old, where=old < 0)  # calibrated reflectance can be negative
    return color


def _preserve_nodata(color: np.ndarray, old: np.ndarray, bands: Bands) -> None:
    """No valid sample may become nodata, and no nodata sample may become valid."""
    nodata = bands.nodata
    white = bands.white or full_scale(old.dtype)
    if nodata is None or not abs(nodata) <= max(white, full_scale(old.dtype)):
        return
    step = 1e-4 if old.dtype.kind == "f" else 1
    color[color == nodata] = nodata + step if nodata < white / 2 else nodata - step
    np.copyto(color, old, where=old == nodata)


def frame_to_image(frame: np.ndarray) -> Tensor:
    """A video frame, `(C, H, W)` in 8 or 16 bits, as uint8 or float32."""
    return torch.from_numpy(frame if frame.dtype == np.uint8 else frame / np.float32(65535))


def image_to_frame(image: Tensor) -> np.ndarray:
    values = image.numpy()
    return values if values.dtype == np.uint8 else np.rint(values * np.float32(65535)).astype(np.uint16)
