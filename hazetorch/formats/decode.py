"""Reading image files at their full bit depth, upright, with their metadata."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ..defaults import MAX_PIXELS
from .errors import FileError, is_system_error
from .images import JPEG, TIFF, ImageFormat, identify, jpeg, pillow
from .images.tiff import reader as tiff
from .images.tiff.masks import MaskRows, mask_beside, sidecar_mask
from .metadata import Metadata
from .metadata.linear import is_linear
from .metadata.scaling import scaling_of
from .picture import Picture, check_size
from .unsupported import RAW, unsupported, unsupported_content

# These libraries log what they tolerate, or what they then raise. Without a handler, Python would print it.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@contextmanager
def plain_errors(format: ImageFormat) -> Iterator[None]:
    """Replace the errors of decoders, which are of any type and mean little to users."""
    try:
        yield
    except (FileError, MemoryError, _Counted):
        raise
    except Exception as error:
        if is_system_error(error):
            raise
        raise FileError(
            f"this {format.name} file is damaged, cut short, or of an unsupported kind"
        ) from error


def _format_of(path: Path) -> ImageFormat:
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise FileError("the file is empty")
    format = identify(head)
    remedy = unsupported_content(head) or unsupported(path)
    if format is None or remedy == RAW:  # most raw files start like a TIFF
        raise FileError(remedy or pillow.UNKNOWN)
    return format


def _add_sidecar_mask(path: Path, picture: Picture) -> None:
    height, width, _ = picture.pixels.shape
    with sidecar_mask(path, height, width) as page:
        if page is not None and picture.valid is None:
            picture.valid = MaskRows(page).take(height)


def _add_meaning(path: Path, picture: Picture) -> None:
    scaling = scaling_of(path, picture.meta, picture.notices)
    picture.stated = replace(picture.bands, linear=is_linear(picture.meta), scaling=scaling)


def read_picture(
    path: Path,
    max_pixels: int = MAX_PIXELS,
    subsamplings: tuple[str, ...] = (),
    admit: Callable[[int], None] | None = None,
    *,
    min_side: int | None = None,
) -> Picture:
    """Decode a file by its content, whatever its extension.

    After reading the header and before decoding, it rejects a file that is too large, and calls `admit` with
    the pixel count. With `min_side`, a decoder may reduce the image down to that long side. A JPEG with one
    of `subsamplings` may stay in YCbCr.
    """

    def check(width: int, height: int) -> None:
        check_size(width, height, max_pixels)
        if admit:
            admit(width * height)

    format = _format_of(path)
    with plain_errors(format):
        if format is JPEG and mask_beside(path) is None:
            is_scaled = bool(scaling_of(path, Metadata(), []))
            picture = jpeg.read(path, check, min_side, () if is_scaled else subsamplings)
        else:
            picture = format.read(path, check)
            _add_sidecar_mask(path, picture)
        picture.meta.refuse_hdr()
        _add_meaning(path, picture)
        orientation = picture.orientation or picture.meta.orientation
        if 1 < orientation <= 8:
            picture.turn_upright(orientation)
    return picture


class _Counted(Exception):
    pass


def count_pixels(paths: list[Path]) -> int:
    """The total number of pixels, from the files' headers. An unreadable file counts as 0."""
    counts = []

    def stop(pixels: int) -> None:
        counts.append(pixels)
        raise _Counted

    for path in paths:
        with suppress(Exception):
            read_picture(path, sys.maxsize, admit=stop)
    return sum(counts)


def read_tiff_header(path: Path) -> tiff.Header | None:
    """None if the file is not a TIFF, or can only be read whole."""
    if _format_of(path) is not TIFF:
        return None
    with plain_errors(TIFF):
        header = tiff.read_header(path)
    if header:
        _add_meaning(path, header.picture)
    return header


def read_orientation(path: Path) -> int:
    """That by which `read_picture` turns the pixels. A large TIFF is not decoded for it."""
    return 1 if read_tiff_header(path) else read_picture(path, min_side=1).turned


def read_tiff_blocks(path: Path) -> Iterator[tiff.Block]:
    with plain_errors(TIFF):
        yield from tiff.read_blocks(path)
