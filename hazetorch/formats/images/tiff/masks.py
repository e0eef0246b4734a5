"""GDAL's validity masks: a further page of a TIFF, or a TIFF named `IMAGE.msk` beside any image."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import FileError
from .blocks import decode_blocks


def internal_mask(tiff: Any) -> Any:
    """The page that masks the first one, or None."""
    size = tiff.pages.first.shaped[2:4]
    with suppress(Exception):  # tifffile raises any type for a damaged page, which has its own notice
        for page in (other.aspage() for other in tiff.pages[1:]):
            if page.is_mask and not page.is_reduced and page.shaped[2:4] == size:
                return page
    return None


def mask_beside(image: Path) -> Path | None:
    # Unlike `Path.is_file`, this does not raise for a name that is too long.
    return next(filter(os.path.isfile, (Path(f"{image}.msk"), Path(f"{image}.MSK"))), None)


@contextmanager
def sidecar_mask(image: Path, height: int, width: int) -> Iterator[Any]:
    """The page of the mask file beside an image, or None."""
    path = mask_beside(image)
    if path is None:
        yield None
        return
    try:
        tiff = tifffile.TiffFile(path)
    except Exception as error:  # tifffile raises any type
        raise FileError(f"its mask {path.name} is damaged") from error
    with tiff:
        page: Any = tiff.pages.first
        if (page.imagelength, page.imagewidth) != (height, width):
            raise FileError(
                f"its mask {path.name} is {page.imagewidth}×{page.imagelength}, not {width}×{height}"
            )
        yield page


class MaskRows:
    """Reads a mask from the top, any number of rows at a time."""

    def __init__(self, page: Any) -> None:
        self._blocks = (np.asarray(block.any(-1)) for block in decode_blocks(page))
        self._rest = np.empty((0, page.imagewidth), bool)

    def take(self, count: int) -> np.ndarray:
        """Bool `(count, W)`, true at valid pixels."""
        parts = [self._rest]
        while sum(map(len, parts)) < count:
            parts.append(next(self._blocks))
        rows, self._rest = np.split(np.concatenate(parts), [count])
        return rows
