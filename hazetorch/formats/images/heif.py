"""HEIC and AVIF. They share a container, hold 10 or 12 bits, and describe colours by CICP tags."""

import io
import re
import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from ..errors import FileError
from ..metadata import Cicp, exif
from ..picture import Bands, Picture, SizeCheck
from . import pillow
from .boxes import box_name, boxes

_COLOR_BOX = b"colrnclx"
_EXIF_ITEM = re.compile(rb"(infe.{8,10}?)Exif", re.DOTALL)
_NCLX = ("color_primaries", "transfer_characteristics", "matrix_coefficients")  # pillow-heif's names
_STRUCTURE = (b"ftyp", b"meta", b"mdat", b"moov", b"free", b"skip")
_HELD = ("icc", "exif", "xmp", "cicp")
_AV1_SPEED = 6  # Pillow's; the default of some imagecodecs versions takes fifty times as long
# The limits of HEVC's highest level. Larger images are stored as grids of tiles.
_HEVC_PIXELS = 35_651_584
_HEVC_SIDE = 8192
_HEVC_LONGEST = 16_888  # the longest side without a grid
_TILE = 1024


def _head(data: bytes) -> bytes:
    """The boxes up to the end of `meta`, so that no search matches compressed pixels."""
    start = data.find(b"meta") - 4
    return data[: start + int.from_bytes(data[start : start + 4])] if start > 0 else b""


def _picture(image: Any, deep: np.ndarray | None, bits: int) -> Picture:
    """`deep` pixels hold their `bits` in the top of 16."""
    meta = pillow.metadata_of(image)
    if deep is None:
        return pillow.decode(image, meta)
    picture = pillow.decode(image, meta, deep | deep >> bits)
    picture.stated = Bands.usual(picture.pixels.shape[-1], 65535)
    picture.bits = bits
    return picture


def _read_heic(image: Any, data: bytes) -> Picture:
    import pillow_heif

    info = image.info
    bits = info.get("bit_depth", 8)
    deep = np.array(pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)) if bits > 8 else None
    picture = _picture(image, deep, bits)
    picture.turned = info.get("original_orientation") or 1  # by the decoder
    if tags := info.get("nclx_profile"):
        picture.meta.cicp = Cicp(*(tags[name] for name in _NCLX))
    others = {
        "auxiliary images (gain map or mattes)": info.get("aux"),
        "depth image": info.get("depth_images"),
        "further metadata items": info.get("metadata"),
    }
    picture.notices += [f"{name} dropped" for name, present in others.items() if present]
    return picture


def _av1_bits(data: bytes) -> int:
    flags = data[data.find(b"av1C") + 6]
    if not flags & 0x40:  # high_bitdepth
        return 8
    return 12 if flags & 0x20 else 10


def _read_avif(image: Any, data: bytes) -> Picture:
    bits = _av1_bits(data)
    # For an image sequence, imagecodecs overruns the buffer of the requested frame.
    is_deep = bits > 8 and image.n_frames == 1
    picture = _picture(image, imagecodecs.avif_decode(data) << (16 - bits) if is_deep else None, bits)
    if bits > 8 and not is_deep:
        picture.notices.append(f"read with 8 of its {bits} bits")
    head = _head(data)
    if b"tmap" in head:
        picture.notices.append("gain map dropped")
    if _COLOR_BOX in head:
        picture.meta.cicp = Cicp(*struct.unpack_from(">3H", head, head.find(_COLOR_BOX) + len(_COLOR_BOX)))
    return picture


def read(path: Path, check: SizeCheck) -> Picture:
    data = path.read_bytes()
    if not pillow.has_heif() and b"av1C" not in data:
        raise FileError("HEIC needs an extra: install hazetorch[heic]")
    notices = []
    try:
        image = pillow.open_image(data, lambda width, height: None, "AVIF", "HEIF")
    except Exception:  # both decoders parse the EXIF as they open the file, so hide it from them
        head = _head(data)
        data = _EXIF_ITEM.sub(rb"\1free", head) + data[len(head) :]
        image = pillow.open_image(data, lambda width, height: None, "AVIF", "HEIF")
        notices.append("EXIF dropped: it is damaged")
    check(*image.size)
    picture = _read_avif(image, data) if image.format == "AVIF" else _read_heic(image, data)
    kinds = dict.fromkeys(kind for kind, _ in boxes(data))
    picture.notices += notices + [f"{box_name(kind)} dropped" for kind in kinds if kind not in _STRUCTURE]
    return picture


def check_heic_fits(picture: Picture) -> None:
    """pillow-heif cannot write a grid with alpha."""
    height, width, _ = picture.pixels.shape
    needs_grid = height * width > _HEVC_PIXELS or max(height, width) > _HEVC_LONGEST
    if needs_grid and picture.bands.alpha is not None:
        raise FileError(f"HEIC cannot hold {width}×{height} pixels with alpha; choose another --format")


def write_heic(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    if not pillow.has_heif():
        raise FileError("HEIC needs an extra: install hazetorch[heic], or choose another --format")
    import pillow_heif

    pixels = picture.pixels
    meta = picture.meta
    height, width, channels = pixels.shape
    # At high quality, nine times as fast as x265's default and no larger.
    settings = pillow.options(meta) | {"quality": quality, "enc_params": {"preset": "ultrafast"}}
    if meta.cicp:
        settings |= dict(zip(_NCLX, meta.cicp, strict=True))
        settings |= {"save_nclx_profile": True, "full_range_flag": 1}
    if height * width > _HEVC_PIXELS or max(height, width) > _HEVC_SIDE:
        settings["tile_size"] = _TILE
    modes = ("L", "LA", "RGB", "RGBA") if pixels.dtype == np.uint8 else ("I;16", "LA;16", "RGB;16", "RGBA;16")

    buffer = io.BytesIO()
    try:
        pillow_heif.encode(modes[channels - 1], (width, height), pixels.tobytes(), buffer, **settings)
    except RuntimeError as error:  # for example with alpha, just within the limits
        raise FileError(f"the HEIC encoder refuses it ({error}); choose another --format") from error
    return buffer.getvalue(), meta.losses("HEIF", _HELD)


def _write_avif_with_metadata(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    meta = picture.meta
    settings = pillow.options(meta)
    if meta.exif:  # Pillow would rebuild an EXIF block that has an orientation
        settings["exif"] = pillow.EXIF_MARK + exif.rotated(meta.exif, False)
    data = pillow.save(picture.pixels, "AVIF", quality=quality, speed=_AV1_SPEED, **settings)
    head = _head(data)
    if _COLOR_BOX not in head:
        return data, meta.losses("AVIF", ("icc", "exif", "xmp"))
    if meta.cicp:  # Pillow has no argument for these
        at = head.find(_COLOR_BOX) + len(_COLOR_BOX)
        data = data[:at] + struct.pack(">2H", meta.cicp.primaries, meta.cicp.transfer) + data[at + 4 :]
    return data, meta.losses("AVIF", _HELD)


def write_avif(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    """Pillow writes metadata, and imagecodecs writes 10 bits and any matrix."""
    pixels = picture.pixels
    meta = picture.meta
    is_deep = pixels.dtype == np.uint16
    if meta.icc or meta.exif or meta.xmp or not (is_deep or meta.cicp):
        return _write_avif_with_metadata(picture, quality)
    encoded = imagecodecs.avif_encode(
        pillow.squeezed(pixels >> 6 if is_deep else pixels),
        level=quality,
        speed=_AV1_SPEED,
        bitspersample=10 if is_deep else 8,
        numthreads=1,
        **(meta.cicp._asdict() if meta.cicp else {}),
    )
    return bytes(encoded), meta.losses("AVIF", _HELD)
