"""PNG: 16 bits are kept, and ancillary chunks are copied.

The decoders get only the chunks that define the pixels, so a damaged ancillary chunk does no harm.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imagecodecs

from ..metadata import Cicp, Extra, Metadata
from ..picture import Picture, SizeCheck
from . import pillow

MAGIC = b"\x89PNG\r\n\x1a\n"
_AFTER_HEADER = 33
_BIT_DEPTH = 24  # its offset in the file
_FOR_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"acTL", b"fcTL", b"fdAT")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
# These are not marked safe to copy, but they remain valid for the new pixels.
_STILL_VALID = (b"gAMA", b"cHRM", b"sRGB", b"mDCV", b"cLLI", b"mDCv", b"cLLi", b"tIME", b"sCAL")
_USUAL = {
    b"gAMA": struct.pack(">I", 45455),
    b"cHRM": struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000),
}
_XMP = b"XML:com.adobe.xmp"
_EXIF_AS_TEXT = (b"Raw profile type exif", b"Raw profile type APP1")  # as ImageMagick writes it
_IPTC_AS_TEXT = b"Raw profile type iptc"
_MOST_INFLATED = 2**26
_INCH = 0.0254
_BT601 = 6


class _Chunk(NamedTuple):
    kind: bytes
    whole: memoryview  # with its size, kind and checksum

    @property
    def content(self) -> bytes:
        return bytes(self.whole[8:-4])


def _chunks(data: bytes) -> Iterator[_Chunk]:
    at = len(MAGIC)
    kind = b""
    while at + 12 <= len(data) and kind != b"IEND":
        size, kind = struct.unpack_from(">I4s", data, at)
        yield _Chunk(kind, memoryview(data)[at : at + size + 12])
        at += size + 12


def _pack(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


def _inflated(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    result = stream.decompress(data, _MOST_INFLATED)
    if not stream.eof:
        raise ValueError("it is cut short, or too large")
    return result


def _text(kind: bytes, content: bytes) -> bytes:
    _, rest = content.split(b"\0", 1)
    if kind == b"tEXt":
        return rest
    if kind == b"zTXt":
        return _inflated(rest[1:])
    _language, _translated, text = rest[2:].split(b"\0", 2)
    return _inflated(text) if rest[0] else text


def _raw_profile(text: bytes) -> bytes:
    """A name, a size, and so many bytes in hexadecimal. Some writers leave more after them."""
    _name, size, *lines = text.split()
    block = bytes.fromhex(b"".join(lines)[: 2 * int(size)].decode())
    if len(block) != int(size):
        raise ValueError("it is cut short")
    return block


def _store_chunk(chunk: _Chunk, meta: Metadata, notices: list[str]) -> None:
    """Store an ancillary chunk in `meta`, or add a notice."""
    kind = chunk.kind
    content = chunk.content
    if _pack(kind, content) != chunk.whole:
        raise ValueError("its checksum does not match")
    keyword = content.partition(b"\0")[0] if kind in _TEXTS else None
    name = f"{kind.decode('latin-1')} chunk" if keyword is None else f"text {keyword.decode('latin-1')!r}"
    safe_to_copy = kind[3:].islower()

    if kind == b"eXIf":
        meta.exif = content.removeprefix(pillow.EXIF_MARK)
    elif keyword in _EXIF_AS_TEXT:
        meta.exif = meta.exif or _raw_profile(_text(kind, content)).removeprefix(pillow.EXIF_MARK)
    elif keyword == _XMP:
        meta.xmp = _text(kind, content)
    elif kind == b"iCCP":
        meta.icc = _text(b"zTXt", content)  # it has the same layout
    elif kind == b"cICP":
        primaries, transfer, _, _ = content
        meta.cicp = Cicp(primaries, transfer, _BT601)
    elif kind == b"pHYs":
        across, down, in_metres = struct.unpack(">IIB", content)
        meta.dpi = (across * _INCH, down * _INCH) if in_metres else None
    elif kind == b"sRGB" or _USUAL.get(kind) == content:
        meta.extras.append(Extra("", bytes(chunk.whole)))
    elif kind in _STILL_VALID or safe_to_copy:
        meta.extras.append(Extra(name, bytes(chunk.whole)))
    elif kind != b"iDOT":  # Apple's index of the compressed rows
        notices.append(f"{name} dropped: it describes the old pixels")


def read(path: Path, check: SizeCheck) -> Picture:
    data = path.read_bytes()
    meta = Metadata(format_name="PNG")
    notices: list[str] = []
    needed = []
    for chunk in _chunks(data):
        if chunk.kind in _FOR_PIXELS:
            needed.append(chunk.whole)
            continue
        try:
            _store_chunk(chunk, meta, notices)
        except (ValueError, struct.error, zlib.error):
            notices.append(f"{chunk.kind.decode('latin-1')} chunk dropped: it is damaged")

    if data[len(MAGIC) + sum(len(chunk.whole) for chunk in _chunks(data)) :].strip(b"\0\r\n"):
        notices.append("data after the image dropped")

    bare = b"".join([MAGIC, *needed])
    image = pillow.open_image(bare, check, "PNG")
    bits = bare[_BIT_DEPTH]
    if image.mode == "L" and bits < 8 and "transparency" in image.info:
        image.info["transparency"] *= 255 // (2**bits - 1)  # Pillow scales the pixels but not the key
    picture = pillow.decode(image, meta, imagecodecs.png_decode(bare) if bits == 16 else None)
    picture.lossless = True
    picture.notices += notices
    return picture


def _metadata_chunks(meta: Metadata) -> Iterator[bytes]:
    if meta.cicp and meta.cicp.is_stated:
        yield _pack(b"cICP", bytes((meta.cicp.primaries, meta.cicp.transfer, 0, 1)))
    if meta.icc:
        yield _pack(b"iCCP", b"ICC\0\0" + zlib.compress(meta.icc))
    if meta.exif:
        yield _pack(b"eXIf", meta.exif)
    if meta.xmp:
        yield _pack(b"iTXt", _XMP + bytes(5) + meta.xmp)
    if meta.iptc:
        text = f"\nIPTC profile\n{len(meta.iptc):8}\n{meta.iptc.hex()}\n"
        yield _pack(b"tEXt", _IPTC_AS_TEXT + b"\0" + text.encode())
    if meta.dpi:
        yield _pack(b"pHYs", struct.pack(">IIB", *(round(dots / _INCH) for dots in meta.dpi), 1))
    yield from (extra.data for extra in meta.extras_for("PNG"))


def write(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    # On photographs this is as small as zlib's general search, and three times as fast.
    fast = {"level": 3, "strategy": imagecodecs.PNG.STRATEGY.RLE, "filter": imagecodecs.PNG.FILTER.PAETH}
    encoded = bytes(imagecodecs.png_encode(pillow.squeezed(picture.pixels), **fast))
    meta = picture.meta
    data = b"".join([encoded[:_AFTER_HEADER], *_metadata_chunks(meta), encoded[_AFTER_HEADER:]])
    held: tuple[str, ...] = ("icc", "exif", "xmp", "iptc")
    if meta.cicp and meta.cicp.is_stated:
        held += ("cicp",)
    return data, meta.losses("PNG", held)
