"""Reading image files at their full depth, upright, with what must be written back."""

import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..defaults import MAX_PIXELS
from .formats import heif, jpeg, pillow, png
from .formats.tiff import reader as tiff
from .metadata import exif, ifd
from .picture import Picture, SizeCheck, check_size, upright

_RAW = ".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .nef .nrw .orf .pef .raf .rw2 .sr2 .srw".split()  # noqa: SIM905
# libpng says this of every interlaced file, and decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


def _reader(head: bytes) -> Callable[[bytes, SizeCheck], Picture]:
    if head.startswith(jpeg.MAGIC):
        return jpeg.read
    if head.startswith(png.MAGIC):
        return png.read
    if head[4:8] == b"ftyp":
        return heif.read
    if head[8:12] == b"WEBP":
        return pillow.read_webp
    if head.startswith((b"BM", b"P")):
        return pillow.read_plain
    raise ValueError(pillow.UNKNOWN if head else "the file is empty")


def read_picture(
    path: Path, max_pixels: int = MAX_PIXELS, admit: Callable[[int], None] | None = None
) -> Picture:
    """Decode a file by its content, whatever its extension.

    Between header and pixels, too large a file is refused, and `admit` is called with the pixel count.
    """

    def check(width: int, height: int) -> None:
        check_size(width, height, max_pixels)
        if admit:
            admit(width * height)

    if path.suffix.lower() in _RAW:
        raise ValueError(tiff.RAW)
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(ifd.MAGIC):
        picture = tiff.read(path, check)
        orientation = tiff.orientation(picture)
    else:
        picture = _reader(head)(path.read_bytes(), check)
        orientation = exif.orientation(picture.meta.exif)

    picture.meta.refuse_hdr()
    if 1 < orientation <= 8:
        picture.pixels = upright(picture.pixels, orientation)
        picture.meta = picture.meta.turned(orientation)
        picture.turned = True
    return picture


class _Counted(Exception):
    pass


def count_pixels(paths: list[Path]) -> int:
    """From their headers. A file that cannot be read has none."""
    counts = []

    def stop(pixels: int) -> None:
        counts.append(pixels)
        raise _Counted

    for path in paths:
        with suppress(Exception):
            read_picture(path, sys.maxsize, stop)
    return sum(counts)
