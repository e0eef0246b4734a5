"""JPEG XL. EXIF and XMP are boxes, which are copied. imagecodecs neither reads nor writes its ICC profile."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from ..metadata import Extra, Metadata
from ..picture import Bands, Picture, SizeCheck, as_integers, at_own_depth, full_scale
from .boxes import box_name, boxes, pack
from .jpegxl_header import ALPHA, read_header, with_transfer

MAGIC = b"\0\0\0\x0cJXL \r\n\x87\n"
CODESTREAM = b"\xff\x0a"
_NAME = "JPEG XL"
_LINEAR = 8  # these two are transfer functions in CICP
_SRGB = 13
_MAX_METADATA = 2**24
_DROPPED = {b"jumb": "content credentials dropped: they sign the hazy image", b"jhgm": "gain map dropped"}
_STRUCTURE = (b"JXL ", b"ftyp", b"jxlc", b"jxlp", b"jxll", b"jxli", b"jbrd")


def _metadata(top: list[tuple[bytes, bytes]], notices: list[str]) -> Metadata:
    meta = Metadata(format_name=_NAME)
    for kind, content in top:
        if kind == b"brob":  # a box compressed with Brotli
            kind = content[:4]
            content = bytes(imagecodecs.brotli_decode(content[4:], out=_MAX_METADATA))
        if kind == b"Exif":
            meta.exif = content[4 + int.from_bytes(content[:4]) :]
        elif kind == b"xml ":
            meta.xmp = content
        elif kind in _DROPPED:
            notices.append(_DROPPED[kind])
        elif kind not in _STRUCTURE:
            meta.extras.append(Extra(box_name(kind), pack(kind, content)))
    return meta


def _codestream(top: list[tuple[bytes, bytes]]) -> bytes:
    """It is one box, or several that each start with their number."""
    return b"".join(x[4:] if kind == b"jxlp" else x for kind, x in top if kind in (b"jxlc", b"jxlp"))


def read(path: Path, check: SizeCheck) -> Picture:
    data = path.read_bytes()
    top = [(b"jxlc", data)] if data.startswith(CODESTREAM) else list(boxes(data))
    header = read_header(_codestream(top))
    check(header.width, header.height)

    notices: list[str] = []
    meta = _metadata(top, notices)
    meta.cicp = header.cicp
    if header.cicp is None:
        notices.append("its colour profile cannot be read, and was dropped; djxl keeps it in a PNG")
    if header.is_animated:
        notices.append("only the first frame was read")
    pixels = imagecodecs.jpegxl_decode(data, 0, keeporientation=True)
    if header.extras not in ((), (ALPHA,)):  # then the decoder gives planes
        pixels = np.moveaxis(pixels.reshape(-1, header.height, header.width), 0, -1)
    pixels = pixels.reshape(header.height, header.width, -1)
    white = None
    if pixels.dtype.kind == "u" and header.bits not in (8, 16):
        pixels = as_integers(pixels, 2**header.bits - 1, pixels.dtype.type)
        white = full_scale(pixels.dtype)
    is_lossless = not header.is_xyb and all(kind != b"jbrd" for kind, _ in top)
    colors = pixels.shape[-1] - len(header.extras)
    alpha = colors + header.extras.index(ALPHA) if ALPHA in header.extras else None
    stated = Bands.stating(pixels.shape[-1], alpha, is_rgb=colors == 3)
    stated = replace(stated, white=white, premultiplied=header.premultiplied)
    bits = header.bits if white else None
    return Picture(
        pixels, meta, stated, is_lossless, notices=notices, orientation=header.orientation, bits=bits
    )


def write(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    meta = picture.meta
    pixels = picture.pixels
    # imagecodecs takes all 16-bit samples for linear light. Only a lossless file can be tagged otherwise.
    is_deep = pixels.itemsize > 1
    settings: dict[str, Any] = {"level": min(quality, 99)}
    if picture.lossless or is_deep:
        pixels, bits = at_own_depth(picture)
        settings = {"lossless": True, "bitspersample": bits}
    encoded = imagecodecs.jpegxl_encode(pixels[None], effort=4, usecontainer=True, **settings)
    top = list(boxes(bytes(encoded)))
    codestream = _codestream(top)
    held: tuple[str, ...] = ("exif", "xmp")
    if is_deep:
        codestream = with_transfer(codestream, _LINEAR if picture.bands.linear else _SRGB)
        if picture.bands.linear and meta.cicp and meta.cicp.primaries == 1:
            held += ("cicp",)
    parts = [pack(kind, content) for kind, content in top if kind not in (b"jxlc", b"jxlp")]
    if meta.exif:
        parts.append(pack(b"Exif", bytes(4) + meta.exif))
    if meta.xmp:
        parts.append(pack(b"xml ", meta.xmp))
    parts += [extra.data for extra in meta.extras_for(_NAME)]
    return b"".join([*parts, pack(b"jxlc", codestream)]), meta.losses(_NAME, held)
