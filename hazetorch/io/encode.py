"""Writing image files, keeping all that the format can hold and saying what it cannot."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from .atomic import write_bytes
from .decode import Picture, copy_exif, descriptive_tags, has_heif

QUALITY = 95
FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".heic", ".heif"), "HEIF"),
    ".png": "PNG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".avif": "AVIF",
}
_DEEP = ("PNG", "TIFF", "HEIF", "AVIF")
_JPEG_SIDE = 65500


def _as_integers(pixels: np.ndarray, dtype: type[np.uint8 | np.uint16]) -> np.ndarray:
    white = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    return np.rint(pixels.clip(0, white).astype(np.float32) * (np.iinfo(dtype).max / white)).astype(dtype)


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def _png(pixels: np.ndarray, picture: Picture) -> bytes:
    # On photographs this is as small as zlib's general search, and three times as fast.
    fast = {"level": 3, "strategy": imagecodecs.PNG.STRATEGY.RLE, "filter": imagecodecs.PNG.FILTER.PAETH}
    data, extra = bytes(imagecodecs.png_encode(pixels, **fast)), b""
    if picture.icc:
        extra += _chunk(b"iCCP", b"ICC\0\0" + zlib.compress(picture.icc))
    if picture.exif:
        extra += _chunk(b"eXIf", picture.exif.tobytes()[6:])
    if picture.dpi:
        extra += _chunk(b"pHYs", struct.pack(">IIB", *(round(d / 0.0254) for d in picture.dpi), 1))
    return data[:33] + extra + data[33:]  # after the header chunk


def _jpeg_header_size(data: bytes) -> int:
    """Where the metadata segments at the start of a JPEG end."""
    end = 2
    while data[end + 1] >= 0xE0:
        end += 2 + int.from_bytes(data[end + 2 : end + 4])
    return end


def _jpeg(pixels: np.ndarray, quality: int, metadata: dict[str, Any]) -> bytes:
    """Pillow holds the GIL while it encodes, so it writes only the metadata, on a stand-in pixel."""
    if max(pixels.shape[:2]) > _JPEG_SIDE:
        raise ValueError(f"JPEG cannot hold more than {_JPEG_SIDE:,} pixels a side; choose another --format")
    Image.fromarray(pixels[:1, :1]).save(buffer := io.BytesIO(), "JPEG", **metadata)
    subsampling = None if pixels.ndim == 2 else "444" if quality >= 90 else "420"
    head, body = buffer.getvalue(), bytes(imagecodecs.jpeg8_encode(pixels, quality, subsampling=subsampling))
    return head[: _jpeg_header_size(head)] + body[_jpeg_header_size(body) :]


def _tiff(pixels: np.ndarray, picture: Picture) -> bytes:
    import tifffile

    buffer, channels = io.BytesIO(), pixels.shape[-1] if pixels.ndim == 3 else 1
    tifffile.imwrite(
        buffer,
        pixels,
        byteorder="<",
        photometric="rgb" if channels > 2 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=None if channels % 2 else ["unassalpha"],
        compression="zlib",
        predictor=pixels.dtype.kind == "u",
        iccprofile=picture.icc,
        resolution=picture.dpi,
        metadata=None,
        software=False,
        maxworkers=1,
    )
    return _with_exif(buffer.getvalue(), copy_exif(picture.exif)) if picture.exif else buffer.getvalue()


def _with_exif(tiff: bytes, exif: Image.Exif) -> bytes:
    """Append a new first directory that also holds the EXIF; tifffile writes no EXIF directories."""
    extra = descriptive_tags(exif)
    extra.endian = "<"

    def entries(start: int) -> list[bytes]:
        (count,) = struct.unpack_from("<H", tiff, start)
        return [tiff[start + 2 + 12 * i : start + 14 + 12 * i] for i in range(count)]

    tiff += bytes(len(tiff) % 2)
    start = len(tiff)
    tiff += extra.tobytes(start)[14:]
    tiff += bytes(len(tiff) % 2)
    merged = sorted(entries(struct.unpack_from("<I", tiff, 4)[0]) + entries(start), key=lambda e: e[1::-1])
    directory = struct.pack("<H", len(merged)) + b"".join(merged) + bytes(4)
    return tiff[:4] + struct.pack("<I", len(tiff)) + tiff[8:] + directory


def encode(picture: Picture, kind: str, quality: int = QUALITY) -> tuple[bytes, list[str]]:
    """The bytes of a file in one of `FORMATS`, and notices of what it could not hold."""
    pixels, notices, buffer = picture.pixels, [], io.BytesIO()
    if kind == "HEIF" and not has_heif():
        raise ValueError("HEIC needs an extra: install hazetorch[heic], or choose another --format")
    if pixels.shape[-1] % 2 == 0 and kind in ("JPEG", "BMP"):
        pixels = pixels[..., :-1]
        notices.append(f"alpha dropped: {kind} cannot hold it")
    # The one AVIF encoder at hand that goes above 8 bits writes no metadata, and a profile matters more.
    deep = kind in _DEEP and not (kind == "AVIF" and (picture.icc or picture.exif))
    if pixels.dtype != np.uint8 and kind != "TIFF":
        bits = 8 if not deep else 16 if kind == "PNG" else 10
        if bits < 8 * pixels.itemsize:
            notices.append(f"stored with {bits} bits a channel in {kind}")
        pixels = _as_integers(pixels, np.uint16 if deep else np.uint8)
    pixels = np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    options: dict[str, Any] = {"icc_profile": picture.icc, "exif": picture.exif and picture.exif.tobytes()}
    grey_profile = picture.icc is not None and picture.icc[16:20] == b"GRAY"
    for key, name in (("icc_profile", "ICC profile"), ("exif", "EXIF")):
        too_long = kind == "JPEG" and key == "exif" and len(options[key] or b"") > 65533
        if options[key] and (
            kind == "BMP" or too_long or (kind, key, grey_profile) == ("WEBP", "icc_profile", True)
        ):
            options[key] = None
            notices.append(f"{name} dropped: {kind} cannot hold it")
    options = {key: value for key, value in (*options.items(), ("dpi", picture.dpi)) if value}
    if kind == "HEIF":  # at high quality, nine times as fast as x265's default and no larger
        options["enc_params"] = {"preset": "ultrafast"}
    if kind == "TIFF":
        return _tiff(pixels, picture), notices
    if kind == "PNG":
        return _png(pixels, picture), notices
    if kind == "JPEG":
        return _jpeg(pixels, quality, options), notices
    if pixels.dtype == np.uint16 and kind == "AVIF":
        return bytes(
            imagecodecs.avif_encode(pixels >> 6, level=quality, bitspersample=10, numthreads=1)
        ), notices
    if pixels.dtype == np.uint16:
        import pillow_heif

        mode = {1: "I;16", 2: "LA;16", 3: "RGB;16", 4: "RGBA;16"}[picture.pixels.shape[-1]]
        pillow_heif.encode(mode, pixels.shape[1::-1], pixels.tobytes(), buffer, quality=quality, **options)
        return buffer.getvalue(), notices
    if kind == "WEBP":
        options |= {"lossless": picture.lossless, "exact": True}
    Image.fromarray(pixels).save(buffer, kind, quality=quality, **options)
    return buffer.getvalue(), notices


def write_picture(path: Path, picture: Picture, *, quality: int = QUALITY) -> list[str]:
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
