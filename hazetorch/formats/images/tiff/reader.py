"""Reading the first page of a TIFF: its description, and its pixels, whole or in blocks of rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ...errors import FileError
from ...metadata import ifd
from ...picture import Bands, Picture, SizeCheck, Storage
from ...unsupported import RAW
from .blocks import BLOCK_PIXELS, decode_blocks, rows_at_once
from .conversion import is_plain, make_plain
from .masks import MaskRows, internal_mask, sidecar_mask
from .tags import GEOREFERENCING, TAG, metadata_of, nodata_of

Block = tuple[np.ndarray, np.ndarray | None]  # rows of samples, and of the mask if there is one

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_MODELS = (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)


class Header(NamedTuple):
    """The description of a TIFF that can be read in blocks of rows."""

    picture: Picture  # without pixels
    height: int
    width: int
    rows_at_once: int


def _refuse_unsupported(page: Any, tags: ifd.Directory) -> None:
    is_preview = page.is_reduced and page.subifds
    is_mosaic = page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
    if is_preview or is_mosaic or TAG["DNGVersion"] in tags.entries:
        raise FileError(RAW)
    decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if page.photometric not in _MODELS and not decodes_to_rgb:
        name = PHOTOMETRIC(page.photometric).name
        raise FileError(f"TIFF colour model {name} is not supported; convert it to RGB")
    if page.dtype is None or page.dtype.kind == "c":
        raise FileError("TIFF with complex or mixed samples is not supported")


def _dropped_pages(tiff: Any) -> list[str]:
    """Notices for the other pages."""
    try:
        others = [page.aspage() for page in tiff.pages[1:]]
    except Exception:  # tifffile raises any type
        return ["only the first page was read: what follows it is damaged"]
    notices = []
    if any(not (page.is_reduced or page.is_mask) for page in others):
        notices.append("only the first page was read")
    if any(page.is_mask and not page.is_reduced for page in others) and internal_mask(tiff) is None:
        notices.append("internal mask dropped: it does not have the size of the image")
    if tiff.pages.first.subifds or any(page.is_reduced for page in others):
        notices.append("overviews dropped; gdaladdo makes new ones")
    return notices


def _bands(page: Any, nodata: float | None) -> Bands:
    count = page.samplesperpixel
    extras = dict(enumerate(page.extrasamples, count - len(page.extrasamples)))
    alpha = next((band for band, kind in extras.items() if kind != EXTRASAMPLE.UNSPECIFIED), None)
    bands = Bands.stating(count, alpha, is_rgb=page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR))
    return replace(bands, nodata=nodata, premultiplied=EXTRASAMPLE.ASSOCALPHA in extras.values())


def _storage(page: Any) -> Storage:
    one_long_strip = page.is_final and page.size > BLOCK_PIXELS
    return Storage(
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
        rows=None if one_long_strip else page.rowsperstrip,
        compression=int(page.compression),
        predictor=page.predictor > 1,
        rgb=page.photometric not in _GREY,
        masked=internal_mask(page.parent) is not None,
    )


@contextmanager
def _first_page(path: Path) -> Iterator[tuple[Any, Picture]]:
    """The page, and its `Picture` without pixels."""
    with path.open("rb") as file:
        tags = ifd.read(file)
        file.seek(0)
        with tifffile.TiffFile(file) as tiff:
            page: Any = tiff.pages.first
            _refuse_unsupported(page, tags)
            notices = _dropped_pages(tiff)
            picture = Picture(
                np.empty((0, 0, page.samplesperpixel), page.dtype),
                metadata_of(tags, notices),
                stated=_bands(page, nodata_of(tags, notices)),
                lossless=page.compression != COMPRESSION.JPEG,
                storage=_storage(page),
                orientation=_orientation(tags),
                notices=notices,
            )
            yield page, picture


def _orientation(tags: ifd.Directory) -> int:
    """A georeferenced image is never rotated."""
    return 1 if GEOREFERENCING & tags.entries.keys() else tags.number(TAG["Orientation"], 1) or 1


def read(path: Path, check: SizeCheck) -> Picture:
    with _first_page(path) as (page, picture):
        check(page.imagewidth, page.imagelength)
        # Planes, depth, height, width and samples, of which either the planes or the samples are one.
        stored = page.asarray(maxworkers=1, squeeze=False)
        picture.pixels = np.moveaxis(stored[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        if not is_plain(page):
            make_plain(page, picture)
        if (mask := internal_mask(page.parent)) is not None:
            picture.valid = MaskRows(mask).take(page.imagelength)
    return picture


def read_header(path: Path) -> Header | None:
    """None if the file can only be read whole."""
    with _first_page(path) as (page, picture):
        if not is_plain(page) or picture.orientation != 1:
            return None
        return Header(picture, page.imagelength, page.imagewidth, rows_at_once(page))


def read_blocks(path: Path) -> Iterator[Block]:
    """Yield a few million pixels at a time, as whole rows from the top."""
    with _first_page(path) as (page, _), sidecar_mask(path, page.imagelength, page.imagewidth) as beside:
        mask = next((MaskRows(x) for x in (internal_mask(page.parent), beside) if x is not None), None)
        for block in decode_blocks(page):
            yield block, mask.take(len(block)) if mask else None
