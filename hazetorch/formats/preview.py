"""Reading an image file at a reduced size, quickly and in little memory."""

from pathlib import Path

import numpy as np

from .decode import read_picture, read_tiff_blocks, read_tiff_header
from .picture import Picture

_OVERSAMPLING = 2  # pixels are skipped down to this multiple of the size, and the caller averages the rest


def _step(height: int, width: int, side: int) -> int:
    return max(max(height, width) // (_OVERSAMPLING * side), 1)


def _tiff_in_blocks(path: Path, side: int) -> Picture | None:
    header = read_tiff_header(path)
    if header is None or header.rows_at_once >= header.height:
        return None
    step = _step(header.height, header.width, side)
    pixels = []
    masks = []
    top = 0
    for block, valid in read_tiff_blocks(path):
        kept = slice(-top % step, None, step), slice(None, None, step)
        pixels.append(block[kept].copy())
        if valid is not None:
            masks.append(valid[kept].copy())
        top += len(block)
    header.picture.pixels = np.concatenate(pixels)
    header.picture.valid = np.concatenate(masks) if masks else None
    return header.picture


def read_preview(path: Path, side: int) -> Picture:
    """A picture whose long side is at least `side`, unless the file's is shorter. Its metadata is stale."""
    picture = _tiff_in_blocks(path, side)
    if picture is None:
        picture = read_picture(path, min_side=side)
        height, width, _ = picture.pixels.shape
        step = _step(height, width, side)
        picture.pixels = picture.pixels[::step, ::step].copy()
        picture.valid = None if picture.valid is None else picture.valid[::step, ::step].copy()
    return picture
