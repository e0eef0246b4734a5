"""JPEG 2000. It is written losslessly, and the boxes of georeferencing and other metadata are copied."""

import math
import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs

from ..errors import FileError
from ..metadata import Extra, Metadata
from ..picture import Bands, Picture, SizeCheck, as_integers, at_own_depth, full_scale
from . import pillow
from .boxes import box_name, boxes, pack

MAGIC = b"\0\0\0\x0cjP  \r\n\x87\n"
CODESTREAM = b"\xff\x4f\xff\x51"
_NAME = "JPEG 2000"
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")  # these are the UUIDs of boxes
_EXIF = b"JpgTiffExif->JP2"
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_STRUCTURE = (
    b"jP  ",
    b"ftyp",
    b"rreq",
    b"jp2h",
    b"jp2c",
    b"free",
    b"ihdr",
    b"bpcc",
    b"colr",
    b"pclr",
    b"cmap",
    b"cdef",
    b"res ",
)
_METADATA = (b"uuid", b"xml ", b"asoc", b"uinf", b"jp2i")
_WITH_PROFILE = (2, 3)  # methods of the colour box
_COLOR = 0  # these four are types of channels
_OPACITY = 1
_PREMULTIPLIED = 2
_UNSPECIFIED = 65535
_CODING_STYLE = b"\xff\x52"
_INCH = 0.0254


def _dpi(header: dict[bytes, bytes]) -> tuple[float, float] | None:
    """That of capture, or else that for display. Each is a fraction and a power of ten, per metre."""
    found = dict(boxes(header.get(b"res ", b"")))
    content = found.get(b"resc") or found.get(b"resd") or b""
    if len(content) < 10:
        return None
    down, per_down, across, per_across, power_down, power_across = struct.unpack_from(">4H2b", content)
    if not (down and per_down and across and per_across):
        return None
    return across / per_across * 10.0**power_across * _INCH, down / per_down * 10.0**power_down * _INCH


def _resolution(dpi: tuple[float, float]) -> bytes:
    fractions = []
    powers = []
    for dots in dpi[::-1]:
        per_metre = dots / _INCH
        powers.append(max(math.ceil(math.log10(per_metre / 65535)), 0))  # Pillow misreads a negative one
        scaled = per_metre / 10 ** powers[-1]
        denominator = min(max(int(65535 / scaled), 1), 65535)
        fractions += [round(scaled * denominator), denominator]
    return pack(b"resc", struct.pack(">4H2b", *fractions, *powers))


def _metadata(top: list[tuple[bytes, bytes]], header: dict[bytes, bytes], notices: list[str]) -> Metadata:
    meta = Metadata(format_name=_NAME, dpi=_dpi(header))
    if (color := header.get(b"colr")) and color[0] in _WITH_PROFILE:
        meta.icc = color[3:]
    for kind, content in (*top, *header.items()):
        if kind == b"uuid" and content.startswith(_XMP):
            meta.xmp = content.removeprefix(_XMP)
        elif kind == b"uuid" and content.startswith(_EXIF):
            meta.exif = content.removeprefix(_EXIF).removeprefix(pillow.EXIF_MARK)
        elif kind in _METADATA:
            is_geographic = content.startswith(_GEOTIFF) or b"gml." in content[:64]
            meta.extras.append(
                Extra("georeferencing" if is_geographic else box_name(kind), pack(kind, content))
            )
        elif kind not in _STRUCTURE:
            notices.append(f"{box_name(kind)} dropped")
    return meta


def _bands(count: int, definition: bytes | None) -> Bands:
    """By the `cdef` box. The decoder has put the colours first, in their order."""
    if definition is None:
        return Bands.usual(count) if count in (1, 3) else Bands()
    kinds = [kind for _, kind, _ in sorted(struct.iter_unpack(">3H", definition[2:]))]
    others = [kind for kind in kinds if kind != _COLOR]
    colors = len(kinds) - len(others)
    alpha = next((colors + i for i, kind in enumerate(others) if kind in (_OPACITY, _PREMULTIPLIED)), None)
    return replace(Bands.stating(count, alpha, is_rgb=colors == 3), premultiplied=_PREMULTIPLIED in others)


def _is_reversible(codestream: bytes) -> bool:
    """Whether it uses the 5-3 wavelet, as every lossless file does."""
    at = 2
    while at + 14 <= len(codestream) and codestream[at : at + 2] != _CODING_STYLE:
        at += 2 + int.from_bytes(codestream[at + 2 : at + 4])
    return codestream[at + 13 : at + 14] == b"\x01"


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

    notices: list[str] = []
    picture = Picture(pixels, _metadata(top, header, notices), notices=notices, palette=b"pclr" in header)
    picture.lossless = _is_reversible(codestream)
    bands = _bands(pixels.shape[-1], header.get(b"cdef"))
    if bits not in (8, 16) and not picture.palette:
        picture.bits = bits
        bands = replace(bands, white=2**bits - 1)
        if bands.alpha is not None or bits < 8:  # other samples keep their values, which may be measurements
            picture.pixels = as_integers(pixels, 2**bits - 1, pixels.dtype.type)
            bands = replace(bands, white=full_scale(pixels.dtype))
    picture.stated = bands
    return picture


def _definition(bands: Bands, count: int) -> bytes:
    """The content of a `cdef` box: for each channel its number, its type and its colour."""
    rows = []
    for channel in range(count):
        if channel in (bands.color or ()):
            rows.append((channel, _COLOR, channel + 1))
        elif channel == bands.alpha:
            rows.append((channel, _PREMULTIPLIED if bands.premultiplied else _OPACITY, 0))
        else:
            rows.append((channel, _UNSPECIFIED, _UNSPECIFIED))
    return struct.pack(">H", count) + b"".join(struct.pack(">3H", *row) for row in rows)


def write(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    meta = picture.meta
    bands = picture.bands
    pixels, bits = at_own_depth(picture)
    count = pixels.shape[-1]
    encoded = imagecodecs.jpeg2k_encode(
        pixels,
        codecformat="jp2",
        colorspace="SRGB" if len(bands.color or ()) == 3 else "GRAY",
        planar=False,
        reversible=True,
        resolutions=min(6, min(pixels.shape[:2]).bit_length()),
        bitspersample=bits,
    )
    parts = dict(boxes(bytes(encoded)))
    header = dict(boxes(parts[b"jp2h"]))
    if meta.icc:
        header[b"colr"] = b"\x02\0\0" + meta.icc
    header.pop(b"cdef", None)
    if bands.color and len(bands.color) < count:
        header[b"cdef"] = _definition(bands, count)
    if meta.dpi and all(0 < dots < 1e9 for dots in meta.dpi):
        header[b"res "] = _resolution(meta.dpi)
    parts[b"jp2h"] = b"".join(pack(*box) for box in header.items())
    codestream = parts.pop(b"jp2c")
    blocks = [pack(b"uuid", uuid + block) for uuid, block in ((_EXIF, meta.exif), (_XMP, meta.xmp)) if block]
    extras = [extra.data for extra in meta.extras_for(_NAME)]
    data = b"".join([*(pack(*box) for box in parts.items()), *blocks, *extras, pack(b"jp2c", codestream)])
    return data, meta.losses(_NAME, ("icc", "exif", "xmp"))
