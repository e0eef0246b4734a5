"""The image formats: one record for each here, and a module that reads and writes its `Picture`s."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..metadata import exif, ifd
from ..picture import Picture, SizeCheck
from . import heif, jpeg, pillow, png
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
    check_fits: Callable[[Picture], None] | None = None  # for other limits
    orientation: Callable[[Picture], int] = lambda picture: exif.orientation(picture.meta.exif)
    any_suffix: bool = False  # whether a folder job recognises it under an unknown extension
    frame_header: bytes | None = None  # a regular expression for what repeats in FFmpeg's image2pipe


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
    orientation=tiff_reader.orientation,
)
HEIF = ImageFormat(
    "HEIF",
    (".heic", ".heif", ".hif"),
    b"....ftyp(he[iv][cxms]|mif1|msf1)",
    heif.read,
    heif.write_heic,
    bits=10,
    longest_side=262_144,
    check_fits=heif.check_heic_fits,
)
PNG = ImageFormat(
    "PNG", (".png",), png.MAGIC, png.read, png.write, bits=16, any_suffix=True, frame_header=rb"\x89PNG.{20}"
)
WEBP = ImageFormat(
    "WEBP", (".webp",), b"RIFF....WEBP", pillow.read_webp, pillow.write_webp, longest_side=16_383
)
BMP = ImageFormat(
    "BMP", (".bmp",), b"BM", pillow.read_bmp, pillow.write_bmp, alpha=False, frame_header=b"BM.{24}"
)
AVIF = ImageFormat(
    "AVIF", (".avif",), b"....ftypavi[fs]", heif.read, heif.write_avif, bits=10, longest_side=65_536
)
NETPBM = ImageFormat(
    "PPM", (), rb"P[1-6f]\s", pillow.read_netpbm, None, frame_header=rb"P[1-6]\s+\d+\s+\d+\s+\d*"
)

_ALL = JPEG, TIFF, HEIF, PNG, WEBP, BMP, AVIF, NETPBM
FORMATS = {suffix: format for format in _ALL for suffix in format.suffixes}


def identify(head: bytes) -> ImageFormat | None:
    """The format of a file that starts with these bytes."""
    return next((format for format in _ALL if re.match(format.signature, head, re.DOTALL)), None)
