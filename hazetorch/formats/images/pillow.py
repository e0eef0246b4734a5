"""Decoding with Pillow, which every format except TIFF uses, and all of WebP, BMP and Netpbm."""

import io
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageCms

from ...contract.pil import pil_pixels
from ..errors import FileError
from ..metadata import Metadata
from ..picture import Picture, SizeCheck
from .boxes import box_name

EXIF_MARK = b"Exif\0\0"
UNKNOWN = "not a supported image, or its header is damaged"
_WEBP_CHUNKS = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")
_PROFILE_DATE = slice(24, 36)
_PROFILE_SPACE = slice(16, 20)


@cache
def has_heif() -> bool:
    """Load Pillow's plugins, with HEIF if the extra is installed."""
    Image.init()
    if find_spec("pillow_heif") is None:
        return False
    import pillow_heif

    pillow_heif.register_heif_opener(thumbnails=False)
    return True


def open_image(data: bytes, check: SizeCheck, *plugins: str) -> Any:
    """`Image.open` for these plugins only, with `check` in place of its process-wide size limit."""
    has_heif()
    for name in plugins:
        factory, accepts = Image.OPEN.get(name, (None, None))
        if not (factory and accepts and accepts(data[:32]) is True):
            continue
        try:
            image = factory(io.BytesIO(data), "")
        except SyntaxError:  # AVIF and HEIF share their first bytes
            continue
        check(*image.size)
        return image
    raise FileError(UNKNOWN)


def from_cmyk(image: Image.Image, picture: Picture) -> Image.Image:
    picture.notices.append("converted from CMYK to RGB")
    profile = picture.meta.icc
    picture.meta.icc = None
    if not profile:
        return image
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    try:
        converted = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
    except ImageCms.PyCMSError:
        picture.notices.append("its ICC profile is unusable and was dropped")
        return image
    undated = bytearray(srgb.tobytes())  # so that a rerun writes the same bytes
    undated[_PROFILE_DATE] = bytes(12)
    picture.meta.icc = bytes(undated)
    return converted or image


def metadata_of(image: Image.Image) -> Metadata:
    info = image.info
    return Metadata(
        exif=(info.get("exif") or b"").removeprefix(EXIF_MARK) or None,
        icc=info.get("icc_profile") or None,
        xmp=info.get("xmp") or None,
        dpi=info.get("dpi"),
        format_name=image.format,
    )


def decode(image: Image.Image, meta: Metadata, pixels: np.ndarray | None = None) -> Picture:
    """The picture as Pillow sees it, or with `pixels` that were decoded more deeply."""
    picture = Picture(np.empty(0), meta, lossless=False, palette=image.mode in ("P", "1"))
    if getattr(image, "n_frames", 1) > 1:
        picture.notices.append("only the first frame was read")
    if pixels is None:
        image.load()
        pixels = pil_pixels(from_cmyk(image, picture) if image.mode == "CMYK" else image)
    picture.pixels = pixels.reshape(*pixels.shape[:2], -1)
    return picture


def _read(data: bytes, check: SizeCheck, plugin: str, lossless: bool) -> Picture:
    image = open_image(data, check, plugin)
    picture = decode(image, metadata_of(image))
    picture.lossless = lossless
    return picture


def read_bmp(path: Path, check: SizeCheck) -> Picture:
    return _read(path.read_bytes(), check, "BMP", lossless=True)


def read_netpbm(path: Path, check: SizeCheck) -> Picture:
    return _read(path.read_bytes(), check, "PPM", lossless=True)


def _chunks(webp: bytes) -> list[bytes]:
    """Their kinds, with those within each frame."""
    kinds = []
    at = 12
    while at + 8 <= min(len(webp), 8 + int.from_bytes(webp[4:8], "little")):
        kinds.append(webp[at : at + 4])
        size = int.from_bytes(webp[at + 4 : at + 8], "little")
        at += 24 if kinds[-1] == b"ANMF" else 8 + size + size % 2
    return kinds


def read_webp(path: Path, check: SizeCheck) -> Picture:
    data = path.read_bytes()
    kinds = _chunks(data)
    first_bitstream = next((kind for kind in kinds if kind in (b"VP8 ", b"VP8L")), None)
    picture = _read(data, check, "WEBP", lossless=first_bitstream == b"VP8L")
    picture.notices += [
        f"{box_name(x, 'chunk')} dropped" for x in dict.fromkeys(kinds) if x not in _WEBP_CHUNKS
    ]
    if data[8 + int.from_bytes(data[4:8], "little") :].strip(b"\0"):
        picture.notices.append("data after the image dropped")
    return picture


def options(meta: Metadata) -> dict[str, Any]:
    """Pillow's arguments for the metadata that it can write."""
    given = {
        "icc_profile": meta.icc,
        "exif": meta.exif and EXIF_MARK + meta.exif,
        "xmp": meta.xmp,
        "dpi": meta.dpi,
    }
    return {key: value for key, value in given.items() if value}


def squeezed(pixels: np.ndarray) -> np.ndarray:
    """Grey as `(H, W)`, which encoders require."""
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels


def save(pixels: np.ndarray, format_name: str, **settings: Any) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(squeezed(pixels)).save(buffer, format_name, **settings)
    return buffer.getvalue()


def write_webp(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    meta = picture.meta
    settings = options(meta)
    held: tuple[str, ...] = ("icc", "exif", "xmp")
    if meta.icc and meta.icc[_PROFILE_SPACE] == b"GRAY":  # WebP is always RGB
        del settings["icc_profile"]
        held = ("exif", "xmp")
    data = save(picture.pixels, "WEBP", quality=quality, lossless=picture.lossless, exact=True, **settings)
    return data, meta.losses("WEBP", held)


def write_bmp(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    return save(picture.pixels, "BMP", **options(picture.meta)), picture.meta.losses("BMP", ())
