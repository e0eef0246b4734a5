"""Whether the bytes of an image are followed by another, as in `cat *.png` or FFmpeg's image2pipe."""

import re
import struct
from collections.abc import Callable
from mmap import mmap

from ..metadata import ifd

IsFollowed = Callable[[mmap], bool]

_ANY_IMAGE = re.compile(rb"\x89PNG|\xff\xd8\xff|RIFF....WEBP|BM|II[*+]\0|MM\0[*+]|....ftyp", re.DOTALL)
_TIFF_HEADER = re.compile(b"|".join(map(re.escape, ifd.MAGIC)))
_SIZE_TAGS = {256, 257}
_DATA_TAGS = {273, 324}  # the offsets of strips, and of tiles


def png(data: mmap) -> bool:
    end = data.find(b"\0\0\0\0IEND\xaeB`\x82")
    return end > 0 and _ANY_IMAGE.match(data, end + 12) is not None


def webp(data: mmap) -> bool:
    return _ANY_IMAGE.match(data, 8 + int.from_bytes(data[4:8], "little")) is not None


def bmp(data: mmap) -> bool:
    size = int.from_bytes(data[2:6], "little")
    return size > 0 and _ANY_IMAGE.match(data, size) is not None


def repeating(header: bytes) -> IsFollowed:
    """For a header that is too long to occur by chance."""
    return lambda data: re.compile(header, re.DOTALL).search(data, 8) is not None


def jpeg_xl(data: mmap) -> bool:
    """A bare codestream has a signature of two bytes, so only one with the same header is found."""
    return data.find(data[:12] if data[0] == 0 else data[:7], 1) > 0


def _starts_tiff_image(data: mmap, start: int) -> bool:
    """Maker notes have TIFF headers too, and pixels may resemble one. Neither has an image directory."""
    order = "<" if data[start] == ord("I") else ">"
    big = b"+" in data[start + 2 : start + 4]
    offset, counter, step = ("8xQ", "Q", 20) if big else ("4xI", "H", 12)
    try:
        first = start + struct.unpack_from(order + offset, data, start)[0]
        count = min(struct.unpack_from(order + counter, data, first)[0], 64)
        first += struct.calcsize(counter)
        tags = [struct.unpack_from(order + "H", data, first + step * i)[0] for i in range(count)]
    except (OverflowError, struct.error):
        return False
    return _SIZE_TAGS.issubset(tags[:4]) and bool(_DATA_TAGS & set(tags))


def tiff(data: mmap) -> bool:
    return any(
        _starts_tiff_image(data, start) for start in [x.start() for x in _TIFF_HEADER.finditer(data, 1)]
    )
