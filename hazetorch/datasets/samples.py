"""The one way from a file's samples to an image tensor and its mask, and from a result back to samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..contract.arrays import to_array, to_tensor
from ..contract.checks import check_count
from ..contract.masks import Mask
from ..contract.ycbcr import Frame, map_planes
from ..formats.errors import FileError
from ..formats.picture import Bands, Picture, full_scale

_OVERSHOOT = 0.1  # resampling leaves values a little outside their range
_ROUNDING = 1.001
_MAX_REFLECTANCE = 10  # that the largest sample may stand for
_MAX_FAR = 0.1  # fraction of the pixels that are not 0


@dataclass(frozen=True)
class SampleOptions:
    """`--bands`, numbered from 1, `--bit-depth` and `--linear`. None leaves the choice to the file."""

    bands: tuple[int, ...] | None = None
    bit_depth: int | None = None
    linear: bool = False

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
        if scaling := bands.color_scaling:
            white = self._scaled_white(float(scaling[0].max()), dtype)
            return replace(bands, white=white, linear=bands.linear or self.linear)
        white = bands.white or self._white(dtype)
        if bands.linear:  # the profile says what white is, and linear samples are often all far below it
            white = white or full_scale(dtype)
        if white and dtype.kind != "f":
            white = min(white, full_scale(dtype))
        return replace(bands, white=white, linear=bands.linear or self.linear)

    def _scaled_white(self, scale: float, dtype: np.dtype) -> float | None:
        """A small scale gives reflectance. The white of any other unit must be inferred."""
        if self.bit_depth:
            return (2**self.bit_depth - 1) * scale
        return 1 if scale * min(full_scale(dtype), 65535) <= _MAX_REFLECTANCE else None

    def _white(self, dtype: np.dtype) -> float | None:
        if self.bit_depth:
            return 2**self.bit_depth - 1
        return full_scale(dtype) if dtype.kind == "f" or dtype.itemsize == 1 else None


def infer_white(brightest: float, dtype: np.dtype, bands: Bands) -> tuple[float, list[str]]:
    """The white level of integers of unstated bit depth, and a notice. Sensors store 10 to 14 bits in 16."""
    bits = max(int(brightest).bit_length(), 8)
    full = int(full_scale(dtype))
    if bands.color_scaling:
        return 2**bits - 1, [f"its scaled values were taken to run from 0 to {2**bits - 1}"]
    if 2**bits > full or (bits == 15 and full == 65535):
        return full, []
    return 2**bits - 1, [f"treated as {bits}-bit data; use --bit-depth to override"]


@dataclass
class Outliers:
    """Reflectance exceeds 1 in glints. But if many values are far outside, the scale is wrong."""

    count: int = 0
    far: int = 0
    pixels: int = 0  # that are valid, and not 0
    low: float = np.inf
    high: float = -np.inf

    def add(self, other: "Outliers") -> None:
        self.count += other.count
        self.far += other.far
        self.pixels += other.pixels
        self.low = min(self.low, other.low)
        self.high = max(self.high, other.high)

    def notices(self, white: float | None) -> list[str]:
        """For a whole image. It raises if there are too many."""
        if self.far > _MAX_FAR * self.pixels:
            raise FileError(_out_of_range(self.low, self.high, white or 1))
        return (
            [f"{self.count:,} pixels below black or above white were left as they are"] if self.count else []
        )


class Samples:
    """`(H, W, bands)` samples and their meaning.

    `valid` is where both the user's `mask` and the file's are true, without nodata, alpha 0 and floats that
    are not finite or lie outside [0, 1].
    """

    def __init__(
        self,
        pixels: np.ndarray,
        bands: Bands,
        mask: np.ndarray | None = None,
        file_mask: np.ndarray | None = None,
    ) -> None:
        assert bands.color
        self.pixels = pixels
        self.bands = bands
        self._channels = list(bands.color)
        self.file_mask = file_mask
        self.outliers = Outliers()
        self._scaling = bands.color_scaling
        parts = [part for part in (mask, file_mask) if part is not None]
        if bands.alpha is not None:
            parts.append(pixels[..., bands.alpha] != 0)
        if bands.nodata is not None:
            parts.append(~self._is_nodata(bands.nodata))
        valid = np.logical_and.reduce(parts)
        if pixels.dtype.kind == "f" or (self._scaling and bands.white):
            valid = self._without_outliers(valid & np.isfinite(self._color()).all(-1))
        self.valid: np.ndarray | None = None if valid.all() else valid

    def _is_nodata(self, nodata: float) -> np.ndarray:
        planes = (self.pixels[..., band] for band in self._channels)
        empty = [np.isnan(x) if np.isnan(nodata) else x == nodata for x in planes]
        # Shadows and highlights reach 0 and 255 in single bands, so those values count only in all bands.
        return np.logical_and.reduce(empty) if nodata in (0, 255) else np.logical_or.reduce(empty)

    def _without_outliers(self, valid: np.ndarray) -> np.ndarray:
        white = self.bands.white or 1
        values = self._values()
        low = values.min(-1)
        high = values.max(-1)
        outliers = valid & ((low < -_OVERSHOOT * white) | (high > _ROUNDING * white))
        self.outliers = Outliers(
            int(outliers.sum()),
            int((valid & ((low < -0.5 * white) | (high > 2.5 * white))).sum()),
            int((valid & ((low != 0) | (high != 0))).sum()),
            float(low.min(initial=np.inf, where=valid)),
            float(high.max(initial=-np.inf, where=valid)),
        )
        return valid & ~outliers

    def notices(self) -> list[str]:
        """For a whole image. It raises if the values are not on the scale of an image."""
        notices = self.outliers.notices(self.bands.white)
        if self.valid is not None and not self.valid.any():
            return ["every pixel is masked, transparent or nodata, so nothing was dehazed"]
        return notices

    def _values(self) -> np.ndarray:
        """The colour, with any scale and offset applied."""
        if self._scaling is None:
            return self._color()
        return self._color().astype(np.float32) * self._scaling[0] + self._scaling[1]

    def _color(self) -> np.ndarray:
        if self._channels in ([0], [0, 1, 2]):
            return self.pixels[..., : len(self._channels)]  # a view; indexing by a list would copy
        return self.pixels[..., self._channels]

    def brightest(self) -> float:
        where = True if self.valid is None else self.valid[..., None]
        return float(np.max(self._values(), initial=0, where=where))

    def _divisor(self) -> np.ndarray | np.float32 | None:
        """What scales the colour samples to [0, 1], or None if they can be used as they are."""
        dtype = self.pixels.dtype
        full = np.float32(full_scale(dtype))
        white = np.float32(self.bands.white or full)
        if self.bands.premultiplied and self.bands.alpha is not None:
            return np.maximum(self.pixels[..., self.bands.alpha, None] * (white / full), 1e-6)
        if not (self.bands.linear or self._scaling) and (
            dtype == np.uint8 or (dtype == np.float32 and white == 1)
        ):
            return None
        return white

    def to_image(self) -> tuple[Tensor, Mask]:
        """`(C, H, W)`, uint8 or float32, and its mask. Linear light is encoded as sRGB."""
        color = self._values()
        divisor = self._divisor()
        if divisor is not None:
            color = np.divide(color, divisor, dtype=np.float32)
            if self.bands.premultiplied:
                color.clip(0, 1, out=color)
            elif self.pixels.dtype.kind == "i" or self._scaling:
                color.clip(0, None, out=color)
        self._check_white()
        image = to_tensor(color)
        mask = None if self.valid is None else torch.from_numpy(self.valid)[None]
        return _to_srgb(image) if self.bands.linear else image, mask

    def _check_white(self) -> None:
        white = self.bands.white
        if (
            not white
            or self._scaling
            or self.pixels.dtype.kind == "f"
            or white >= full_scale(self.pixels.dtype)
        ):
            return
        if self.brightest() > (1 + _OVERSHOOT) * white:
            raise FileError(_out_of_range(0, self.brightest(), white))

    def with_image(self, result: Tensor) -> np.ndarray:
        """A copy of the samples, with `result` in the colour bands of valid pixels."""
        old = self._color()
        result = _to_linear(result) if self.bands.linear else result
        divisor = self._divisor()
        color = to_array(result, old) if divisor is None else self._as_samples(result, divisor)
        _preserve_nodata(color, old, self.bands)
        if self.valid is not None:
            np.copyto(color, old, where=~self.valid[..., None])
        if self._channels == list(range(self.pixels.shape[-1])):
            return color
        out = self.pixels.copy()
        out[..., self._channels] = color
        return out

    def _as_samples(self, result: Tensor, white: np.ndarray | np.float32) -> np.ndarray:
        old = self._color()
        color = to_array(result, np.broadcast_to(np.float32(0), old.shape)) * white
        if self._scaling:
            color = (color - self._scaling[1]) / self._scaling[0]
        if old.dtype.kind != "f":
            # The float32 nearest to the largest 32-bit integer lies above it, and would overflow.
            highest = np.nextafter(np.float32(full_scale(old.dtype)), 0)
            color = np.rint(color.clip(np.iinfo(old.dtype).min, highest, out=color), out=color)
        color = color.astype(old.dtype)
        if old.dtype.kind == "i" or self._scaling:
            np.copyto(color, old, where=self._values() < 0)  # calibrated reflectance can be negative
        return color


def _out_of_range(low: float, high: float, white: float) -> str:
    bits = max(int(high).bit_length(), 8)
    remedy = (
        f"if it has {bits} bits, give --bit-depth {bits}; otherwise scale"
        if low >= 0 and bits <= 16
        else "scale"
    )
    return f"its values run from {low:.6g} to {high:.6g}, not 0 to {white:g}; {remedy} or tone-map it first"


def _to_srgb(linear: Tensor) -> Tensor:
    return torch.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


def _to_linear(srgb: Tensor) -> Tensor:
    return torch.where(srgb > 0.04045, ((srgb + 0.055) / 1.055) ** 2.4, srgb / 12.92)


def share_white(images: Sequence[Samples]) -> list[str]:
    """Infer one white level for those that lack it, and return the notices.

    A hazy image and its ground truth must share it, although one may be much darker.
    """
    unstated = [samples for samples in images if samples.bands.white is None]
    brightest = max((samples.brightest() for samples in unstated), default=0)
    notices: list[str] = []
    for samples in unstated:
        white, notices = infer_white(brightest, samples.pixels.dtype, samples.bands)
        samples.bands = replace(samples.bands, white=white)
    return notices


def _preserve_nodata(color: np.ndarray, old: np.ndarray, bands: Bands) -> None:
    """No valid sample may become nodata, and no nodata sample may become valid."""
    nodata = bands.nodata
    white = full_scale(old.dtype) if bands.color_scaling else bands.white or full_scale(old.dtype)
    if nodata is None or not abs(nodata) <= max(white, full_scale(old.dtype)):
        return
    step = 1e-4 if old.dtype.kind == "f" else 1
    color[color == nodata] = nodata + step if nodata < white / 2 else nodata - step
    np.copyto(color, old, where=old == nodata)


def frame_to_image(frame: Frame) -> Any:
    """Arrays in 8 or 16 bits as tensors of uint8 or float32."""
    return map_planes(lambda x: torch.from_numpy(x if x.dtype == np.uint8 else x / np.float32(65535)), frame)


def image_to_frame(image: Any) -> Any:
    def as_array(plane: Tensor) -> np.ndarray:
        values = plane.numpy()
        return values if values.dtype == np.uint8 else np.rint(values * np.float32(65535)).astype(np.uint16)

    return map_planes(as_array, image)
