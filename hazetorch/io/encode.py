"""Writing image files, keeping all that the format can hold and saying what it cannot."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .atomic import write_bytes
from .formats import heif, jpeg, pillow, png
from .formats.tiff.tags import as_exif
from .formats.tiff.writer import Writer
from .metadata import NAMES, Metadata
from .metadata.exif import with_preview
from .picture import Picture, as_integers, full_scale

QUALITY = 95
FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff", ".btf"), "TIFF"),
    **dict.fromkeys((".heic", ".heif", ".hif"), "HEIF"),
    ".png": "PNG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".avif": "AVIF",
}
_WRITERS = {
    "JPEG": jpeg.write,
    "PNG": png.write,
    "HEIF": heif.write_heic,
    "AVIF": heif.write_avif,
    "WEBP": pillow.write_webp,
    "BMP": pillow.write_bmp,
}
_BITS = {"PNG": 16, "HEIF": 10, "AVIF": 10}
_LONGEST_SIDE = {"JPEG": 65_500, "WEBP": 16_383, "AVIF": 65_536, "HEIF": 262_144}
_OPAQUE = ("JPEG", "BMP")
_EXIF_ROOM = 60_000


def check_fits(picture: Picture, family: str) -> None:
    """Raise if the format cannot hold a picture of this size. A job asks before it does the work."""
    longest = _LONGEST_SIDE.get(family)
    if longest and max(picture.pixels.shape[:2]) > longest:
        raise ValueError(f"{family} cannot hold more than {longest:,} pixels a side; choose another --format")
    if family == "HEIF":
        heif.check_heic_fits(picture)


def _bits_held(family: str, meta: Metadata) -> int:
    # The one AVIF encoder at hand that goes above 8 bits writes no metadata, which matters more.
    if family == "AVIF" and (meta.icc or meta.exif or meta.xmp or meta.tags):
        return 8
    return _BITS.get(family, 8)


def _bits_used(picture: Picture) -> int:
    if picture.bits:
        return picture.bits
    if picture.bands.white and picture.pixels.dtype.kind != "f":
        return int(picture.bands.white).bit_length()
    return 8 * picture.pixels.itemsize


def _plain_pixels(picture: Picture, family: str, notices: list[str]) -> np.ndarray:
    """As the formats other than TIFF need them: grey or RGB, then straight alpha, in 8 or 16 bits."""
    pixels = picture.pixels
    bands = picture.bands
    assert bands.color
    alpha = [] if bands.alpha is None or family in _OPAQUE else [bands.alpha]
    if bands.alpha is not None and not alpha:
        notices.append(f"alpha dropped: {family} cannot hold it")
    if len({*bands.color, bands.alpha} - {None}) < pixels.shape[-1]:
        notices.append(f"extra bands dropped: {family} cannot hold them")
    bits = _bits_held(family, picture.meta)
    if bits < _bits_used(picture):
        notices.append(f"stored with {bits} bits a channel in {family}")

    dtype = np.uint8 if bits == 8 or pixels.dtype == np.uint8 else np.uint16
    full = full_scale(pixels.dtype)
    white = bands.white or full
    # 12-bit numbers stay the numbers that they were in a 16-bit PNG.
    same_scale = pixels.dtype == dtype and (white == full or family == "PNG")
    if same_scale and not bands.premultiplied:
        order = [*bands.color, *alpha]
        return pixels if order == list(range(pixels.shape[-1])) else pixels[..., order]

    color = pixels[..., list(bands.color)]
    if bands.premultiplied and bands.alpha is not None:
        color = color / np.maximum(pixels[..., bands.alpha, None] / full, 1e-6)
    color = as_integers(color, full if same_scale else white, dtype)
    return np.dstack([color, as_integers(pixels[..., alpha], full, dtype)])


def _encode(picture: Picture, family: str, quality: int | None) -> tuple[bytes, list[str]]:
    if family == "TIFF":
        buffer = io.BytesIO()
        writer = Writer(buffer, picture, *picture.pixels.shape[:2])
        writer.add(picture.pixels, last=True)
        return buffer.getvalue(), writer.notices

    notices: list[str] = []
    pixels = np.ascontiguousarray(_plain_pixels(picture, family, notices))
    meta = replace(picture.meta)
    if meta.exif:
        meta.exif, lost = with_preview(meta.exif, pixels)
        notices += lost
    elif meta.tags:
        meta.exif, lost = as_exif(meta, _EXIF_ROOM)
        notices += lost

    plain = replace(picture, pixels=pixels, meta=meta, stated=None)
    if quality:
        plain.jpeg = None  # the source's settings give way
    data, lost = _WRITERS[family](plain, quality or QUALITY)
    return data, notices + lost


def encode(picture: Picture, family: str, quality: int | None = None) -> tuple[bytes, list[str]]:
    """The bytes of a file in one of `FORMATS`, and notices of what it could not hold."""
    check_fits(picture, family)
    try:
        return _encode(picture, family, quality)
    except Exception:  # encoders raise every kind, and some parse the metadata that they are given
        meta = picture.meta
        lesser = {name: replace(meta, **{key: None}) for key, name in NAMES.items() if getattr(meta, key)}  # type: ignore[arg-type]
        for name, rest in (*lesser.items(), ("metadata", Metadata())):
            with suppress(Exception):
                data, notices = _encode(replace(picture, meta=rest), family, quality)
                return data, [*notices, f"{name} dropped: it is damaged, or too large for {family}"]
        raise


def write_picture(path: Path, picture: Picture, *, quality: int | None = None) -> list[str]:
    """Write atomically in the format that the extension names, and return the notices."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(
            f"cannot tell a format from the name {path.name}; end it in one of {', '.join(FORMATS)}"
        )
    data, notices = encode(picture, FORMATS[path.suffix.lower()], quality)
    write_bytes(path, data)
    return notices


def write_map(path: Path, values: np.ndarray) -> None:
    """Write an `(H, W)` float map: as it is to TIFF, or [0, 1] as 16 bits to PNG."""
    write_picture(path, Picture(values[..., None]))
