"""Image files as float tensors with their masks, for training and evaluation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.arrays import mask_from_pixels
from ..contract.masks import Mask, area, fill_masked
from ..contract.precision import as_float
from ..formats.decode import read_picture
from ..formats.errors import describe
from ..formats.picture import Picture
from ..formats.preview import read_preview
from ..formats.video import sample_frames
from ..workers.processes import isolated, retry_after_crash
from .samples import SampleOptions, Samples, share_white

_SOTS_SIZE = (460, 620)
_SOTS_BORDER = 10


class ImagePair(NamedTuple):
    hazy: Tensor
    clear: Tensor
    mask: Mask  # the pixels that are valid in both


def read_isolated(path: Path, preview_side: int | None = None) -> Picture:
    if preview_side:
        return retry_after_crash(lambda: isolated(read_preview, path, preview_side))
    return retry_after_crash(lambda: isolated(read_picture, path))


def downscale(image: Tensor, max_side: int | None, mask: Mask = None) -> tuple[Tensor, Mask]:
    """A float `(C, H, W)` image and its mask, with the long side at most `max_side`."""
    scale = (max_side or 0) / max(image.shape[-2:])
    if not 0 < scale < 1:
        return image, mask
    size = [max(1, round(n * scale)) for n in image.shape[-2:]]

    def resized(values: Tensor) -> Tensor:
        return F.interpolate(values[None], size, mode="bicubic", antialias=True)[0]

    if mask is None:
        return resized(image).clamp(0, 1), None
    fraction = resized(mask.float())
    small = resized(fill_masked(image, mask)) / fraction.clamp(min=0.5)
    return fill_masked(small.clamp(0, 1), fraction > 0.5), fraction > 0.5


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # decoders raise any type
        raise ValueError(f"{path}: {describe(error)}") from error


@dataclass(frozen=True)
class Reader:
    """Reads files as `hazetorch dehaze` does. Images are float32 `(C, H, W)`, with masked pixels set to 0."""

    options: SampleOptions = SampleOptions()
    notify: Callable[[str], None] = lambda notice: None
    preview_side: int | None = None  # if given, files are decoded faster, at no less than this long side

    def _read(self, *paths: Path) -> list[tuple[Tensor, Mask]]:
        files = []
        for path in paths:
            with _naming(path):
                picture = read_isolated(path, self.preview_side)
                files.append(
                    Samples(picture.pixels, self.options.bands_for(picture), file_mask=picture.valid)
                )
                notices = files[-1].outliers.notices(files[-1].bands.white)
            for notice in notices:
                self.notify(f"{path}: {notice}")
        for notice in share_white(files):
            self.notify(f"{paths[0]}: {notice}")
        images = []
        for path, samples in zip(paths, files, strict=True):
            with _naming(path):
                image, mask = samples.to_image()
                if mask is not None and not mask.any():
                    raise ValueError("every pixel is transparent or nodata")
            images.append((fill_masked(as_float(image), mask), mask))
        return images

    def image(self, path: Path, max_side: int | None = None) -> tuple[Tensor, Mask]:
        ((image, mask),) = self._read(path)
        return downscale(image, max_side, mask)

    def filled(self, path: Path, max_side: int | None = None) -> Tensor:
        """For code that takes no mask: masked pixels get the mean colour of the others."""
        image, mask = self.image(path, max_side)
        if mask is None:
            return image
        return fill_masked(image, mask, image.sum((1, 2), keepdim=True) / area(mask).clamp(min=1))

    def frames(self, path: Path, count: int, max_side: int) -> list[Tensor]:
        """At most `count` evenly spaced frames of a video."""
        with _naming(path):
            frames, notices = sample_frames(path, count, max_side)
        for notice in notices:
            self.notify(f"{path}: {notice}")
        return [as_float(torch.from_numpy(frame)) for frame in frames]

    def pair(self, hazy_path: Path, clear_path: Path, max_side: int | None = None) -> ImagePair:
        """A hazy image and its ground truth. The border around the ground truth of SOTS indoor is cropped."""
        (hazy, hazy_mask), (clear, clear_mask) = self._read(hazy_path, clear_path)
        with_border = tuple(n + 2 * _SOTS_BORDER for n in _SOTS_SIZE)
        if hazy.shape[1:] == _SOTS_SIZE and clear.shape[1:] == with_border:
            clear = F.pad(clear, (-_SOTS_BORDER,) * 4)
            clear_mask = None if clear_mask is None else F.pad(clear_mask, (-_SOTS_BORDER,) * 4)
        _check_sizes(hazy, clear, hazy_path, clear_path)
        masks = [mask for mask in (hazy_mask, clear_mask) if mask is not None]
        both = torch.stack(masks).all(0) if masks else None
        if both is not None and not both.any():
            raise ValueError(f"{hazy_path} and {clear_path} have no valid pixel in common")
        hazy, clear = torch.broadcast_tensors(hazy, clear)
        hazy, _ = downscale(hazy, max_side, both)
        return ImagePair(hazy, *downscale(clear, max_side, both))


DEFAULT_READER = Reader()


def read_mask(path: Path) -> np.ndarray:
    """A mask file as bool `(H, W)`."""
    try:
        mask = mask_from_pixels(read_isolated(path).pixels)
    except (OSError, ValueError) as error:
        raise ValueError(f"the mask {path} cannot be read: {describe(error)}") from error
    if not mask.any():
        raise ValueError(f"the mask {path} is all black, so nothing would be dehazed; valid pixels are white")
    return mask


def map_for(image: Tensor, values: np.ndarray, image_path: Path, map_path: Path) -> Tensor:
    """An `(H, W)` map as `(1, H, W)`. It must have the size of its image."""
    result = torch.from_numpy(values)[None]
    _check_sizes(image, result, image_path, map_path)
    return result


def _check_sizes(a: Tensor, b: Tensor, a_path: Path, b_path: Path) -> None:
    if a.shape[1:] != b.shape[1:]:
        raise ValueError(f"{a_path} is {a.shape[2]}×{a.shape[1]}, but {b_path} is {b.shape[2]}×{b.shape[1]}")
