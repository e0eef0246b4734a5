"""A file's samples as an image and its mask, and the result back in their place."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..contract.arrays import to_array, to_tensor
from ..contract.masks import Mask
from .picture import Bands, full_scale


def choose_bands(
    pixels: np.ndarray, bands: Bands, chosen: tuple[int, ...] | None, bit_depth: int | None
) -> Bands:
    """What the file states, with the user's word on its colour bands (from 1) and on its depth."""
    count = pixels.shape[-1]
    if chosen:
        if max(chosen) > count:
            raise ValueError(f"--bands asks for band {max(chosen)}, but it has {count}")
        color = tuple(i - 1 for i in chosen)
        bands = replace(bands, color=color, alpha=None if bands.alpha in color else bands.alpha)
    if bands.color is None:
        raise ValueError(
            f"it has {count} bands and does not say which are red, green and blue; give --bands, as in 3,2,1"
        )
    white = bands.white or _known_white(pixels.dtype, bit_depth)
    if white and pixels.dtype.kind != "f":
        white = min(white, full_scale(pixels.dtype))
    return replace(bands, white=white)


def _known_white(dtype: np.dtype, bit_depth: int | None) -> float | None:
    if bit_depth:
        return 2**bit_depth - 1
    return full_scale(dtype) if dtype.kind == "f" or dtype.itemsize == 1 else None


def own_scale(brightest: float, dtype: np.dtype) -> tuple[int, list[str]]:
    """White for integers of unstated depth. Cameras and satellites store 10 to 14 bits in 16."""
    bits = max(int(brightest).bit_length(), 8)
    full = int(full_scale(dtype))
    if 2**bits > full or (bits == 15 and full == 65535):
        return full, []
    return 2**bits - 1, [f"taken for {bits}-bit data; --bit-depth says otherwise"]


def _holes(pixels: np.ndarray, bands: Bands) -> np.ndarray:
    assert bands.color and bands.nodata is not None
    samples = (pixels[..., band] for band in bands.color)
    empty = [np.isnan(x) if np.isnan(bands.nodata) else x == bands.nodata for x in samples]
    # Shadows and highlights reach 0 and 255 in single bands; any other value there is a hole.
    return np.logical_and.reduce(empty) if bands.nodata in (0, 255) else np.logical_or.reduce(empty)


def scene_of(pixels: np.ndarray, bands: Bands, mask: np.ndarray | None) -> np.ndarray | None:
    """Where there is neither nodata, nor alpha 0, nor the user's mask: `(H, W)`, or None for everywhere."""
    parts = [] if mask is None else [mask]
    if bands.alpha is not None:
        parts.append(pixels[..., bands.alpha] != 0)
    if bands.nodata is not None:
        parts.append(~_holes(pixels, bands))
    scene = np.logical_and.reduce(parts)
    return None if scene.all() else scene


def _color(pixels: np.ndarray, bands: Bands) -> np.ndarray:
    assert bands.color
    if bands.color in ((0,), (0, 1, 2)):
        return pixels[..., : len(bands.color)]  # a view, where a list would copy
    return pixels[..., list(bands.color)]


def brightest(pixels: np.ndarray, bands: Bands, scene: np.ndarray | None) -> float:
    return float(np.max(_color(pixels, bands), initial=0, where=True if scene is None else scene[..., None]))


def _scale(pixels: np.ndarray, bands: Bands) -> np.ndarray | np.float32 | None:
    """What the colour samples are divided by, unless they can serve as they are."""
    full = np.float32(full_scale(pixels.dtype))
    white = np.float32(bands.white or full)
    if bands.premultiplied and bands.alpha is not None:
        return np.maximum(pixels[..., bands.alpha, None] * (white / full), 1e-6)
    if pixels.dtype == np.uint8 or (pixels.dtype == np.float32 and white == 1):
        return None
    return white


def to_image(pixels: np.ndarray, bands: Bands, scene: np.ndarray | None) -> tuple[Tensor, Mask]:
    color = _color(pixels, bands)
    scale = _scale(pixels, bands)
    if scale is not None:
        color = np.divide(color, scale, dtype=np.float32)
        if bands.premultiplied:
            color.clip(0, 1, out=color)
        elif pixels.dtype.kind == "i":
            color.clip(0, None, out=color)
    return to_tensor(color), None if scene is None else torch.from_numpy(scene)[None]


def _as_samples(result: Tensor, old: np.ndarray, scale: np.ndarray | np.float32 | None) -> np.ndarray:
    if scale is None:
        return to_array(result, old)
    color = to_array(result, np.broadcast_to(np.float32(0), old.shape)) * scale
    if old.dtype.kind == "f":
        return color.astype(old.dtype)
    # The float32 nearest to the largest 32-bit integer lies above it, and would wrap round.
    most = np.nextafter(np.float32(full_scale(old.dtype)), 0)
    color = np.rint(color.clip(None, most, out=color), out=color).astype(old.dtype)
    if old.dtype.kind == "i":
        np.copyto(color, old, where=old < 0)  # below black, as calibrated reflectance can be
    return color


def _keep_holes(color: np.ndarray, old: np.ndarray, bands: Bands) -> None:
    """No valid sample may become nodata, nor the other way round."""
    nodata = bands.nodata
    white = bands.white or full_scale(old.dtype)
    if nodata is None or not abs(nodata) <= max(white, full_scale(old.dtype)):
        return
    step = 1e-4 if old.dtype.kind == "f" else 1
    color[color == nodata] = nodata + step if nodata < white / 2 else nodata - step
    np.copyto(color, old, where=old == nodata)


def from_image(result: Tensor, pixels: np.ndarray, bands: Bands, scene: np.ndarray | None) -> np.ndarray:
    """`pixels` with `result` in their colour bands, on the scene."""
    old = _color(pixels, bands)
    color = _as_samples(result, old, _scale(pixels, bands))
    _keep_holes(color, old, bands)
    if scene is not None:
        np.copyto(color, old, where=~scene[..., None])
    if bands.color == tuple(range(pixels.shape[-1])):
        return color
    out = pixels.copy()
    out[..., list(bands.color or ())] = color
    return out
