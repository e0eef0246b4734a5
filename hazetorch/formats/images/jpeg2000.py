"""JPEG 2000. It is written losslessly, and the boxes of georeferencing and other metadata are copied."""

import struct
from pathlib import Path

import imagecodecs

from ..errors import FileError
from ..metadata import Extra, Metadata
from ..picture import Bands, Picture, SizeCheck, as_integers, full_scale
from . import pillow
from .boxes import boxes, pack

MAGIC = b"\0\0\0\x0cjP  \r\n\x87\n"
CODESTREAM = b"\xff\x4f\xff\x51"
_NAME = "JPEG 2000"
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")  # these are the UUIDs of boxes
_EXIF = b"JpgTiffExif->JP2"
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_METADATA = (b"uuid", b"xml ", b"asoc", b"uinf", b"jp2i")
_WITH_PROFILE = (2, 3)  # methods of the colour box


def _metadata(top: list[tuple[bytes, bytes]], header: dict[bytes, bytes]) -> Metadata:
    meta = Metadata(format_name=_NAME)
    if (color := header.get(b"colr")) and color[0] in _WITH_PROFILE:
        meta.icc = color[3:]
    for kind, content in top:
        if kind == b"uuid" and content.startswith(_XMP):
            meta.xmp = content.removeprefix(_XMP)
        elif kind == b"uuid" and content.startswith(_EXIF):
            meta.exif = content.removeprefix(_EXIF).removeprefix(pillow.EXIF_MARK)
        elif kind in _METADATA:
            is_geographic = content.startswith(_GEOTIFF) or b"gml." in content[:64]
            name = "georeferencing" if is_geographic else f"{kind.decode().strip()} box"
            meta.extras.append(Extra(name, pack(kind, content)))
    return meta


def read(path: Path, check: SizeCheck) -> Picture:
    data = path.read_bytes()
    top = [(b"jp2c", data)] if data.startswith(CODESTREAM) else list(boxes(data))
    header = dict(reversed(list(boxes(dict(top).get(b"jp2h", b"")))))  # the first of each kind
    codestream = dict(top)[b"jp2c"]
    right, bottom, left, upper = struct.unpack_from(">4I", codestream, 8)
    check(right - left, bottom - upper)
    bits = (codestream[42] & 0x7F) + 1
    pixels = imagecodecs.jpeg2k_decode(data, planar=False).reshape(bottom - upper, right - left, -1)
    if pixels.dtype.kind != "u" or bits > 16:
        raise FileError("JPEG 2000 with signed or 32-bit samples is not supported; convert it to TIFF")

    count = pixels.shape[-1]
    has_alpha = b"cdef" in header and count in (2, 4)
    white = 2**bits - 1 if bits not in (8, 16) and b"pclr" not in header else None
    # Other samples keep their values, which may be measurements.
    if white and (has_alpha or bits < 8):
        pixels = as_integers(pixels, white, pixels.dtype.type)
        white = int(full_scale(pixels.dtype))
    bands = Bands.usual(count, white) if has_alpha or count in (1, 3) else Bands(white=white)
    return Picture(pixels, _metadata(top, header), bands, lossless=False)


def _alpha_definition(count: int) -> bytes:
    """The content of a `cdef` box: for each channel its number, its type and its colour."""
    colors = [(channel, 0, channel + 1) for channel in range(count - 1)]
    return struct.pack(">H", count) + b"".join(struct.pack(">3H", *x) for x in (*colors, (count - 1, 1, 0)))


def write(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    meta = picture.meta
    pixels = picture.pixels
    count = pixels.shape[-1]
    encoded = imagecodecs.jpeg2k_encode(
        pixels,
        codecformat="jp2",
        colorspace="SRGB" if count > 2 else "GRAY",
        planar=False,
        reversible=True,
        resolutions=min(6, min(pixels.shape[:2]).bit_length()),
        bitspersample=int(max(picture.bands.white or full_scale(pixels.dtype), pixels.max())).bit_length(),
    )
    parts = dict(boxes(bytes(encoded)))
    header = dict(boxes(parts[b"jp2h"]))
    if meta.icc:
        header[b"colr"] = b"\x02\0\0" + meta.icc
    if count % 2 == 0:
        header[b"cdef"] = _alpha_definition(count)
    parts[b"jp2h"] = b"".join(pack(*box) for box in header.items())
    codestream = parts.pop(b"jp2c")
    blocks = [pack(b"uuid", uuid + block) for uuid, block in ((_EXIF, meta.exif), (_XMP, meta.xmp)) if block]
    extras = [extra.data for extra in meta.extras_for(_NAME)]
    data = b"".join([*(pack(*box) for box in parts.items()), *blocks, *extras, pack(b"jp2c", codestream)])
    return data, meta.losses(_NAME, ("icc", "exif", "xmp"))
