"""JPEG: metadata segments are copied, and the pixels are encoded at the source's quality.

Pillow gets only the segments that decoding needs, so metadata that it cannot parse does no harm.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import simplejpeg
from PIL import JpegImagePlugin

from ..errors import Damage
from ..metadata import Extra, Metadata, exif
from ..metadata.linear import is_linear
from ..metadata.xmp import is_full_panorama, without_attachments
from ..picture import JpegSettings, Picture, SizeCheck
from . import jpeg_planes, pillow

MAGIC = b"\xff\xd8\xff"
_MAX_CONTENT = 65533  # the largest content of a segment
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")
_END = 0xD9
_TABLES = 0xDB
_APP0 = 0xE0  # this and all above it are metadata
_APP1 = 0xE1
_APP11 = 0xEB
_APP13 = 0xED
_COMMENT = 0xFE

# Signatures at the start of segments.
_JFIF = b"JFIF\0"
_ADOBE = b"Adobe"
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_ICC = b"ICC_PROFILE\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
_FURTHER_IMAGES = b"MPF\0"
_GAIN_MAP = b"urn:iso:std:iso:ts:21496:-1\0"
# These describe the encoding or the dropped images, or are written anew.
_REBUILT = (b"JFXX\0", _ADOBE, _ICC, _FURTHER_IMAGES, _GAIN_MAP)
_IPTC = b"\x04\x04"  # Photoshop's numbers for the record and its digest
_IPTC_DIGEST = b"\x04\x25"
_SUBSAMPLINGS = {0: "444", 1: "422", 2: "420"}
_MAX_PADDING = 16  # bytes before a marker, which some cameras write
_MIN_PLANES_SIDE = 16  # below one block, the sizes of the planes may not tell the subsampling


class _Segment(NamedTuple):
    marker: int
    content: bytes
    start: int = 0
    end: int = 0

    def __bytes__(self) -> bytes:
        return bytes((0xFF, self.marker)) + (len(self.content) + 2).to_bytes(2) + self.content


def _segments(data: bytes | bytearray, start: int = 0) -> Iterator[_Segment]:
    """The segments of the image that begins at `start`."""
    end = start + 2
    while found := _MARKER.search(data, end):
        marker = found[1][0]
        at = found.end()
        end = at if marker == _END else at + int.from_bytes(data[at : at + 2])
        yield _Segment(marker, bytes(data[at + 2 : end]), found.start(), end)
        if marker == _END:
            return


def end_of_image(data: bytes | bytearray, start: int = 0) -> int | None:
    return next((segment.end for segment in _segments(data, start) if segment.marker == _END), None)


def lists_further_images(data: bytes | bytearray) -> bool:
    return _lists_further_images(_segments(data))


def _lists_further_images(segments: Iterable[_Segment]) -> bool:
    return any(segment.content.startswith(_FURTHER_IMAGES) for segment in segments)


def _without_metadata(data: bytes, segments: list[_Segment], keep: tuple[bytes, ...]) -> bytes:
    kept = []
    at = 0
    for segment in segments:
        needed = segment.content.startswith(keep) and len(segment.content) >= 12
        if segment.marker >= _APP0 and not needed:
            kept.append(data[at : segment.start])
            at = segment.end
    return b"".join([*kept, data[at:]])


def _photoshop_resources(data: bytes) -> dict[bytes, bytes]:
    """The resources by id. Each has a signature, its id, a padded name, a size and padded data."""
    at = 0
    found = {}
    while data[at : at + 4] == b"8BIM" and at + 12 <= len(data):
        start = at + 10 + (data[at + 6] + 2) // 2 * 2
        size = int.from_bytes(data[start - 4 : start])
        found[data[at + 4 : at + 6]] = data[start : start + size]
        at = start + size + size % 2
    return found


def _profile(segments: list[_Segment], notices: list[str]) -> bytes | None:
    """The ICC profile. It is stored in parts, each starting with its number and their count."""
    parts = sorted({x.content.removeprefix(_ICC) for x in segments if x.content.startswith(_ICC)})
    if any(part[1:2] != bytes([len(parts) % 256]) for part in parts):
        notices.append("ICC profile dropped: it is damaged")
        return None
    return b"".join(part[2:] for part in parts) or None


def _metadata(segments: list[_Segment], dpi: Any, notices: list[str]) -> Metadata:
    meta = Metadata(icc=_profile(segments, notices), dpi=dpi, format_name="JPEG")
    signed = any(x.marker == _APP11 and b"c2pa" in x.content[:200] for x in segments)
    if signed:
        notices.append("content credentials dropped: they sign the hazy image")

    resources = b""
    for segment in segments:
        marker, content, _, _ = segment
        if marker == _COMMENT:
            meta.extras.append(Extra("comment", bytes(segment)))
        elif marker < _APP0 or content.startswith(_REBUILT) or (signed and marker == _APP11):
            continue
        elif content.startswith(pillow.EXIF_MARK) and meta.exif is None:
            meta.exif = content.removeprefix(pillow.EXIF_MARK)
        elif content.startswith(_JFIF):
            if dpi is None:  # a density is rewritten, since it rotates with the image
                meta.extras.append(Extra("", bytes(segment)))
        elif content.startswith(_XMP):
            meta.xmp = content.removeprefix(_XMP)
        elif content.startswith(_PHOTOSHOP):
            resources += content.removeprefix(_PHOTOSHOP)
            found = _photoshop_resources(resources)
            meta.iptc = found.get(_IPTC)
            name = "Photoshop resources" if found.keys() - {_IPTC, _IPTC_DIGEST} else ""
            meta.extras.append(Extra(name, bytes(segment)))
        else:
            meta.extras.append(Extra(f"APP{marker - _APP0} segment", bytes(segment)))
    return meta


def _trailer(data: bytes, segments: list[_Segment], notices: list[str]) -> list[Extra]:
    """The data after the image, without any further images."""
    end = segments[-1].end if segments[-1].marker == _END else len(data)
    if _lists_further_images(segments):
        notices.append("embedded images (preview, gain map or depth) dropped")
        while data[end:].lstrip(b"\0").startswith(MAGIC):
            end = end_of_image(data, end) or len(data)
    rest = data[end:]
    if not rest.strip(b"\0\xff"):
        return []
    return [Extra("embedded clip" if b"ftyp" in rest else "data after the image", rest, trails=True)]


@cache
def _table_sums() -> np.ndarray:
    """The sum of the luma quantisation table at each quality, starting from 1."""
    files = (pillow.save(np.zeros((1, 1, 1), np.uint8), "JPEG", quality=q) for q in range(1, 101))
    tables = (next(x.content for x in _segments(file) if x.marker == _TABLES) for file in files)
    return np.array([sum(table[1:65]) for table in tables])


def _settings(image: Any) -> JpegSettings | None:
    if not image.quantization:
        return None
    table = image.quantization[min(image.quantization)]
    quality = 1 + int(np.abs(_table_sums() - sum(table)).argmin())
    return JpegSettings(quality, _SUBSAMPLINGS.get(JpegImagePlugin.get_sampling(image)))


def _decode_quickly(
    image: Any, data: bytes, segments: list[_Segment], notices: list[str]
) -> np.ndarray | None:
    """Decode without Pillow's two copies. None leaves it to Pillow, which detects truncated files."""
    if segments[-1].marker != _END:
        return None
    try:
        pixels = simplejpeg.decode_jpeg(
            data, {"L": "GRAY", "CMYK": "CMYK"}.get(image.mode, "RGB"), strict=True
        )
    except ValueError as error:
        spare = re.search(r"(\d+) extraneous bytes", str(error))
        is_corrupt = "Corrupt" in str(error) or "Premature" in str(error)
        if is_corrupt and not (spare and int(spare[1]) <= _MAX_PADDING):
            notices.append(Damage("its compressed data is corrupt, so parts of it may be wrong or shifted"))
        return None
    return None if image.mode == "CMYK" else pixels


def _may_stay_in_ycbcr(image: Any, meta: Metadata, subsampling: str) -> bool:
    is_rgb = image.info.get("adobe_transform") == 0 or bytes(layer[0] for layer in image.layer) == b"RGB"
    if is_rgb or min(image.size) < _MIN_PLANES_SIDE:
        return False
    if is_linear(meta) or is_full_panorama(meta.xmp, *image.size):
        return False
    if not 1 < exif.orientation(meta.exif) <= 8:
        return True
    # Rotating must keep each chroma sample on the same pixels, and the subsampling what it was.
    return subsampling == "420" and not any(side % 2 for side in image.size)


def _decode_planes(
    image: Any, data: bytes, segments: list[_Segment], meta: Metadata, subsamplings: tuple[str, ...]
) -> Picture | None:
    subsampling = _SUBSAMPLINGS.get(JpegImagePlugin.get_sampling(image))
    if subsampling not in subsamplings or not _may_stay_in_ycbcr(image, meta, subsampling):
        return None
    planes = jpeg_planes.decode(_without_metadata(data, segments, ())[2:], subsampling)
    if planes is None:
        return None
    picture = Picture(np.empty(0), meta, lossless=False)
    picture.set_planes(planes)
    return picture


def read(
    path: Path, check: SizeCheck, min_side: int | None = None, subsamplings: tuple[str, ...] = ()
) -> Picture:
    """With `min_side`, the decoder may reduce the image by up to 8. `subsamplings` may stay in YCbCr."""
    data = path.read_bytes()
    segments = list(_segments(data))
    bare = _without_metadata(data, segments, (_JFIF, _ADOBE))  # those determine the colour model
    image = pillow.open_image(bare, check, "JPEG")
    notices: list[str] = []
    meta = _metadata(segments, image.info.get("dpi") if image.info.get("jfif_unit") else None, notices)
    meta.extras += _trailer(data, segments, notices)
    if meta.xmp and _lists_further_images(segments):
        meta.xmp = without_attachments(meta.xmp, keep_clip=True)
    if min_side:
        image.draft(None, [max(side * min_side // max(image.size), 1) for side in image.size])
    picture = (
        _decode_planes(image, data, segments, meta, subsamplings) if segments[-1].marker == _END else None
    )
    if picture is None:
        picture = pillow.decode(
            image, meta, None if min_side else _decode_quickly(image, bare, segments, notices)
        )
    picture.jpeg = _settings(image)
    picture.notices += notices
    return picture


def _blocks(meta: Metadata) -> dict[str, _Segment]:
    """The metadata blocks that fit into one segment each."""
    blocks = {}
    if meta.exif:
        blocks["exif"] = _Segment(_APP1, pillow.EXIF_MARK + meta.exif)
    if meta.xmp:
        blocks["xmp"] = _Segment(_APP1, _XMP + meta.xmp)
    if meta.iptc and meta.format_name != "JPEG":  # from a JPEG source, it is among the extras
        size = len(meta.iptc)
        resource = b"8BIM" + _IPTC + bytes(2) + size.to_bytes(4) + meta.iptc + bytes(size % 2)
        blocks["iptc"] = _Segment(_APP13, _PHOTOSHOP + resource)
    return {key: block for key, block in blocks.items() if len(block.content) <= _MAX_CONTENT}


@lru_cache(maxsize=4)
def _density_and_profile(dpi: tuple[float, float] | None, icc: bytes | None) -> tuple[bytes, ...]:
    """Pillow holds the GIL while it encodes, so it writes only these segments, for a 1×1 image."""
    stand_in = pillow.save(np.zeros((1, 1, 1), np.uint8), "JPEG", icc_profile=icc, dpi=dpi or (0, 0))
    return tuple(bytes(segment) for segment in _segments(stand_in) if segment.marker >= _APP0)


def _head(meta: Metadata, blocks: dict[str, _Segment]) -> bytes:
    """All the metadata before the image, with JFIF first."""
    density, *profile = _density_and_profile(meta.dpi, meta.icc)
    extras = [extra.data for extra in meta.extras_for("JPEG") if not extra.trails]
    jfif = [data for data in extras if data[4:].startswith(_JFIF)]
    if meta.dpi or meta.format_name != "JPEG":
        jfif = [density]
    others = [data for data in extras if data not in jfif]
    return b"".join([*jfif, *map(bytes, blocks.values()), *profile, *others])


def subsampling_for(quality: int) -> str:
    return "444" if quality >= 90 else "420"


def _encode(picture: Picture, quality: int, subsampling: str | None) -> bytes:
    pixels = pillow.squeezed(picture.pixels)
    if picture.chroma is not None:
        return jpeg_planes.encode(pixels, picture.chroma, quality)
    subsampling = None if pixels.ndim == 2 else subsampling or subsampling_for(quality)
    return bytes(imagecodecs.jpeg8_encode(pixels, quality, subsampling=subsampling))


def write(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    """Encode at `quality`, unless the picture has the settings of a JPEG source."""
    meta = picture.meta
    encoded = _encode(picture, *(picture.jpeg or JpegSettings(quality, None)))
    body = next(segment.start for segment in _segments(encoded) if segment.marker < _APP0)

    blocks = _blocks(meta)
    trailers = [extra for extra in meta.extras_for("JPEG") if extra.trails]
    data = b"".join([encoded[:2], _head(meta, blocks), encoded[body:], *(extra.data for extra in trailers)])
    held = ("icc", *blocks, "iptc") if meta.format_name == "JPEG" else ("icc", *blocks)
    notices = [f"the {extra.name} was copied, not dehazed" for extra in trailers]
    return data, notices + meta.losses("JPEG", held)
