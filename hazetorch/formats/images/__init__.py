"""The image formats: one record for each here, and a module that reads and writes its `Picture`s."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..metadata import ifd
from ..picture import Picture, SizeCheck
from . import concatenated, heif, jpeg, jpeg2000, jpegxl, pillow, png
from .tiff import reader as tiff_reader
from .tiff import writer as tiff_writer


@dataclass(frozen=True)
class ImageFormat:
    name: str
    suffixes: tuple[str, ...]  # the usual one first
    signature: bytes  # a regular expression for the start of a file
    read: Callable[[Path, SizeCheck], Picture]
    write: Callable[[Picture, int], tuple[bytes, list[str]]] | None  # takes a quality; returns notices too
    bits: int | None = 8  # per channel that we write; None if any samples and bands are stored as they are
    alpha: bool = True
    longest_side: int | None = None
    holds_orientation: bool = True  # whether viewers follow the one in its EXIF
    check_fits: Callable[[Picture], None] | None = None  # for other limits
    any_suffix: bool = False  # whether a folder job recognises it under an unknown extension
    is_followed: concatenated.IsFollowed | None = None  # by another image, in a stream


_HEIF_HEADER = b"....ftyp(he[iv][cxms]|mif1|msf1)"
_AVIF_HEADER = b"....ftypavi[fs]"

JPEG = ImageFormat(
    "JPEG",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    jpeg.MAGIC,
    jpeg.read,
    jpeg.write,
    alpha=False,
    longest_side=65_500,
    any_suffix=True,
)
TIFF = ImageFormat(
    "TIFF",
    (".tif", ".tiff", ".btf"),
    b"|".join(map(re.escape, ifd.MAGIC)),
    tiff_reader.read,
    tiff_writer.write,
    bits=None,
    is_followed=concatenated.tiff,
)
HEIF = ImageFormat(
    "HEIF",
    (".heic", ".heif", ".hif"),
    _HEIF_HEADER,
    heif.read,
    heif.write_heic,
    holds_orientation=False,
    bits=10,
    longest_side=262_144,
    check_fits=heif.check_heic_fits,
    is_followed=concatenated.repeating(_HEIF_HEADER),
)
PNG = ImageFormat(
    "PNG", (".png",), png.MAGIC, png.read, png.write, bits=16, any_suffix=True, is_followed=concatenated.png
)
WEBP = ImageFormat(
    "WEBP",
    (".webp",),
    b"RIFF....WEBP",
    pillow.read_webp,
    pillow.write_webp,
    longest_side=16_383,
    is_followed=concatenated.webp,
)
BMP = ImageFormat(
    "BMP",
    (".bmp",),
    b"BM",
    pillow.read_bmp,
    pillow.write_bmp,
    alpha=False,
    holds_orientation=False,
    is_followed=concatenated.bmp,
)
AVIF = ImageFormat(
    "AVIF",
    (".avif",),
    _AVIF_HEADER,
    heif.read,
    heif.write_avif,
    holds_orientation=False,
    bits=10,
    longest_side=65_536,
    is_followed=concatenated.repeating(_AVIF_HEADER),
)
JPEG_XL = ImageFormat(
    "JPEG XL",
    (".jxl",),
    b"|".join(map(re.escape, (jpegxl.MAGIC, jpegxl.CODESTREAM))),
    jpegxl.read,
    jpegxl.write,
    holds_orientation=False,
    bits=16,
    is_followed=concatenated.jpeg_xl,
)
JPEG_2000 = ImageFormat(
    "JPEG 2000",
    (".jp2",),
    b"|".join(map(re.escape, (jpeg2000.MAGIC, jpeg2000.CODESTREAM))),
    jpeg2000.read,
    jpeg2000.write,
    bits=16,
    is_followed=concatenated.repeating(b"\xff\xd9(\0\0\0\x0cjP  |\xff\x4f\xff\x51)"),
)
NETPBM = ImageFormat(
    "PPM",
    (),
    rb"P[1-6f]\s",
    pillow.read_netpbm,
    None,
    is_followed=concatenated.repeating(rb"P[1-6f]\s\d+ \d+\s"),
)

_ALL = JPEG, TIFF, HEIF, PNG, WEBP, BMP, AVIF, JPEG_XL, JPEG_2000, NETPBM
FORMATS = {suffix: format for format in _ALL for suffix in format.suffixes}


def identify(head: bytes) -> ImageFormat | None:
    """The format of a file that starts with these bytes."""
    return next((format for format in _ALL if re.match(format.signature, head, re.DOTALL)), None)
