"""Writing image files, with all metadata that the format can hold and a notice for the rest."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..contract.ycbcr import sample_rgb
from .atomic import write_bytes
from .decode import read_orientation, read_picture
from .errors import FileError
from .images import AVIF, FORMATS, JPEG_2000, PNG, TIFF, ImageFormat
from .images.tiff.tags import as_exif
from .metadata import NAMES, Metadata
from .metadata.exif import with_preview
from .metadata.xmp import without_attachments
from .picture import Bands, Picture, as_integers, full_scale

QUALITY = 95
_MAX_EXIF_BYTES = 60_000
_PREVIEW_SOURCE_SIDE = 640


def check_fits(picture: Picture, format: ImageFormat) -> None:
    """Raise if the format cannot hold an image of this size. A job checks this before dehazing."""
    if format.longest_side and max(picture.pixels.shape[:2]) > format.longest_side:
        raise ValueError(
            f"{format.name} cannot hold more than {format.longest_side:,} pixels a side; "
            "choose another --format"
        )
    if format.check_fits:
        format.check_fits(picture)


def _bits_held(format: ImageFormat, meta: Metadata) -> int:
    # The only available AVIF encoder above 8 bits writes no metadata, and the metadata matters more.
    if format is AVIF and (meta.icc or meta.exif or meta.xmp or meta.tags):
        return 8
    return format.bits or 16


def _bits_used(picture: Picture) -> int:
    if picture.bits:
        return picture.bits
    if picture.bands.white and picture.pixels.dtype.kind != "f" and not picture.bands.color_scaling:
        return int(picture.bands.white).bit_length()
    return 8 * picture.pixels.itemsize


def _keeps_scale(picture: Picture, format: ImageFormat) -> bool:
    """Whether 12-bit samples in 16 keep their values."""
    is_stated = format is JPEG_2000 and (
        picture.bits is None or (picture.bands.alpha is None and picture.valid is None)
    )
    return picture.pixels.dtype == np.uint16 and (format is PNG or is_stated)


def _plain_pixels(picture: Picture, format: ImageFormat, notices: list[str]) -> np.ndarray:
    """The pixels for formats other than TIFF: grey or RGB, then straight alpha, in 8 or 16 bits."""
    pixels = picture.pixels
    bands = picture.bands
    assert bands.color
    alpha = [] if bands.alpha is None or not format.alpha else [bands.alpha]
    if bands.alpha is not None and not alpha:
        notices.append(f"alpha dropped: {format.name} cannot hold it")
    if len({*bands.color, bands.alpha} - {None}) < pixels.shape[-1]:
        notices.append(f"extra bands dropped: {format.name} cannot hold them")
    bits = _bits_held(format, picture.meta)
    if bits < _bits_used(picture):
        notices.append(f"stored with {bits} bits a channel in {format.name}")
    if bands.linear and bits == 8 and pixels.dtype != np.uint8:
        notices.append("it is still linear light, for which 8 bits are too few; TIFF or PNG would keep more")

    dtype = np.uint8 if bits == 8 or pixels.dtype == np.uint8 else np.uint16
    full = full_scale(pixels.dtype)
    white = bands.white or full
    same_scale = pixels.dtype == dtype and (white == full or _keeps_scale(picture, format))
    scaling = bands.color_scaling
    if same_scale and not bands.premultiplied and not scaling:
        order = [*bands.color, *alpha]
        return pixels if order == list(range(pixels.shape[-1])) else pixels[..., order]

    color = pixels[..., list(bands.color)]
    if scaling:  # this format has no place for the scale and the offset
        color = color * scaling[0] + scaling[1]
    if bands.premultiplied and bands.alpha is not None:
        color = color / np.maximum(pixels[..., bands.alpha, None] / full, 1e-6)
    color = as_integers(color, full if same_scale and not scaling else white, dtype)
    return np.dstack([color, as_integers(pixels[..., alpha], full, dtype)])


def _with_internal_mask(
    pixels: np.ndarray, picture: Picture, format: ImageFormat, notices: list[str]
) -> np.ndarray:
    """Formats other than TIFF store it as alpha."""
    if picture.valid is None or not (picture.storage and picture.storage.masked):
        return pixels
    if not format.alpha:
        notices.append(f"internal mask dropped: {format.name} cannot hold it")
        return pixels
    if pixels.shape[-1] % 2:
        pixels = np.dstack([pixels, np.full(pixels.shape[:2], full_scale(pixels.dtype), pixels.dtype)])
    return np.dstack([pixels[..., :-1], pixels[..., -1] * picture.valid])


def _for_preview(picture: Picture, pixels: np.ndarray) -> np.ndarray:
    if picture.planes is None:
        return pixels
    step = min(max(pixels.shape) // _PREVIEW_SOURCE_SIDE + 1, *pixels.shape[:2])
    return np.rint(sample_rgb(picture.planes, step)).astype(np.uint8).transpose(1, 2, 0)


def _encode(picture: Picture, format: ImageFormat, quality: int | None) -> tuple[bytes, list[str]]:
    assert format.write
    keeps_trailer = any(extra.trails for extra in picture.meta.extras_for(format.name))
    if picture.meta.xmp and not keeps_trailer:
        xmp = without_attachments(picture.meta.xmp, keep_clip=False)
        picture = replace(picture, meta=replace(picture.meta, xmp=xmp))
    if format.bits is None:
        return format.write(picture, quality or QUALITY)

    notices: list[str] = []
    if format is JPEG_2000 and picture.meta.format_name == format.name:
        pixels = picture.pixels
        bands = picture.bands
    else:
        pixels = _with_internal_mask(_plain_pixels(picture, format, notices), picture, format, notices)
        keeps_scale = _keeps_scale(picture, format) and not picture.bands.color_scaling
        white = picture.bands.white if keeps_scale else None
        bands = replace(Bands.usual(pixels.shape[-1], white), linear=picture.bands.linear)
    # Flattening also gives axes of length 1 their usual strides, which some encoders require.
    pixels = pixels.ravel().reshape(pixels.shape)
    meta = replace(picture.meta)
    if meta.exif:
        meta.exif, lost = with_preview(meta.exif, _for_preview(picture, pixels))
        notices += lost
    elif meta.tags:
        meta.exif, lost = as_exif(meta, _MAX_EXIF_BYTES)
        notices += lost

    plain = replace(picture, pixels=pixels, meta=meta, stated=bands)
    if quality:
        plain.jpeg = None  # an explicit quality overrides the source's settings
    data, lost = format.write(plain, quality or QUALITY)
    return data, notices + lost


def encode(picture: Picture, format: ImageFormat, quality: int | None = None) -> tuple[bytes, list[str]]:
    """The bytes of a file in this format, and notices of what it could not hold."""
    check_fits(picture, format)
    try:
        return _encode(picture, format, quality)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # encoders raise any type, and some parse the metadata
        meta = picture.meta
        lesser = {name: replace(meta, **{key: None}) for key, name in NAMES.items() if getattr(meta, key)}  # type: ignore[arg-type]
        for name, rest in (*lesser.items(), ("metadata", Metadata())):
            with suppress(Exception):
                data, notices = _encode(replace(picture, meta=rest), format, quality)
                return data, [*notices, f"{name} dropped: it is damaged, or too large for {format.name}"]
        raise FileError(f"it cannot be written as {format.name}; choose another --format") from error


def write_picture(path: Path, picture: Picture, *, quality: int | None = None) -> list[str]:
    """Write atomically in the format that the extension names, and return the notices."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(
            f"cannot tell a format from the name {path.name}; end it in one of {', '.join(FORMATS)}"
        )
    data, notices = encode(picture, FORMATS[path.suffix.lower()], quality)
    write_bytes(path, data)
    return notices


def write_upright_mask(source: Path, image: Path, path: Path) -> bool:
    """Write the `.msk` file of an image, turned as the image is. False if that needs no turning."""
    orientation = read_orientation(image)
    if orientation == 1:
        return False
    mask = read_picture(source)
    mask.turn_upright(orientation)
    write_bytes(path, encode(mask, TIFF)[0])
    return True


def write_map(path: Path, values: np.ndarray) -> None:
    """Write an `(H, W)` float map: as it is to TIFF, or [0, 1] as 16 bits to PNG."""
    write_picture(path, Picture(values[..., None]))
