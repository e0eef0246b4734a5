"""Reading image files at their full bit depth, upright, with their metadata."""

import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..defaults import MAX_PIXELS
from .formats import identify, pillow
from .formats.tiff import reader as tiff
from .picture import Picture, check_size, upright

_RAW = ".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .nef .nrw .orf .pef .raf .rw2 .sr2 .srw".split()  # noqa: SIM905
# libpng logs this for every interlaced file, and decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


def read_picture(
    path: Path, max_pixels: int = MAX_PIXELS, admit: Callable[[int], None] | None = None
) -> Picture:
    """Decode a file by its content, whatever its extension.

    After reading the header and before decoding, it rejects a file that is too large, and calls `admit` with
    the pixel count.
    """

    def check(width: int, height: int) -> None:
        check_size(width, height, max_pixels)
        if admit:
            admit(width * height)

    if path.suffix.lower() in _RAW:
        raise ValueError(tiff.RAW)
    with path.open("rb") as file:
        head = file.read(16)
    format = identify(head)
    if format is None:
        raise ValueError(pillow.UNKNOWN if head else "the file is empty")
    picture = format.read(path, check)
    orientation = format.orientation(picture)

    picture.meta.refuse_hdr()
    if 1 < orientation <= 8:
        picture.pixels = upright(picture.pixels, orientation)
        picture.meta = picture.meta.rotated(orientation)
        picture.rotated = True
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
            read_picture(path, sys.maxsize, stop)
    return sum(counts)
