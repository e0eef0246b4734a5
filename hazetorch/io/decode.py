"""Reading image files at their full depth, upright, with what must be written back."""

import io
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

from ..arrays import pil_pixels

SizeCheck = Callable[[int, int], None]
MAX_PIXELS = 250_000_000
_DECODERS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "AVIF", "HEIF", "PPM")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION = ExifTags.Base.Orientation
_TEXT_TAGS = (270, 271, 272, 305, 306, 315, 33432)
# libpng says this of every interlaced file, and decodes it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


@dataclass
class Picture:
    """Pixels `(H, W, C)` in uint8, uint16 or float: grey or RGB, then straight alpha if C is even."""

    pixels: np.ndarray
    exif: Image.Exif | None = None
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    lossless: bool = True
    notices: list[str] = field(default_factory=list)


@cache
def has_heif() -> bool:
    """Load Pillow's plugins, with HEIF if the extra is installed."""
    Image.init()
    if find_spec("pillow_heif") is None:
        return False
    import pillow_heif

    pillow_heif.register_heif_opener(thumbnails=False)
    return True


def _open(file: io.BufferedReader, head: bytes) -> Image.Image:
    """`Image.open` for our formats, without its process-wide size limit, which `max_pixels` replaces."""
    heif = has_heif()
    for name in _DECODERS:
        factory, accepts = Image.OPEN.get(name, (None, None))
        if factory and accepts and accepts(head) is True:
            try:
                file.seek(0)
                return factory(file, "")
            except SyntaxError:  # AVIF and HEIF share their first bytes
                continue
    if head[4:8] == b"ftyp" and not heif:
        raise ValueError("HEIC needs an extra: install hazetorch[heic]")
    raise UnidentifiedImageError(
        "the file is empty" if not head else "not a supported image, or its header is damaged"
    )


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation to `(H, W, ...)`."""
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _from_cmyk(image: Image.Image, picture: Picture) -> Image.Image:
    picture.notices.append("converted from CMYK to RGB")
    profile, picture.icc = picture.icc, None
    if profile:
        srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
        try:
            converted = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
            picture.icc = srgb.tobytes()[:24] + bytes(12) + srgb.tobytes()[36:]  # without today's date
            return converted or image
        except ImageCms.PyCMSError:
            picture.notices.append("its ICC profile is unusable and was dropped")
    return image


def copy_exif(exif: Image.Exif) -> Image.Exif:
    """A copy that no longer needs the file."""
    copy = Image.Exif()
    copy.load(exif.tobytes())
    return copy


def descriptive_tags(directory: Image.Exif) -> Image.Exif:
    """What of a TIFF's first directory describes the photograph, not the storage."""
    exif, folders = Image.Exif(), (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
    exif.update({tag: directory[tag] for tag in _TEXT_TAGS if tag in directory})
    exif.update({tag: directory.get_ifd(tag) for tag in folders if tag in directory})
    return exif


def _read_tiff(file: io.BufferedReader, check: SizeCheck) -> tuple[Picture, int]:
    """Pillow reads 16-bit RGB as 8-bit, and float RGB not at all."""
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        check(page.imagewidth, page.imagelength)
        pixels = page.asarray(maxworkers=1, squeeze=False)[:, 0]
        pixels = np.moveaxis(pixels, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        picture = Picture(pixels, icc=page.tags.valueof(34675))
        if "XResolution" in page.tags and page.resolutionunit > 1:
            picture.dpi = page.get_resolution(tifffile.RESUNIT.INCH)
        if sum(not other.aspage().is_reduced for other in tiff.pages) > 1:
            picture.notices.append("only the first page was read")
        orientation, kind = (
            int(page.tags.valueof(_ORIENTATION, 1)),
            tifffile.PHOTOMETRIC(page.photometric).name,
        )
        white = 1 if pixels.dtype.kind == "f" else 2**page.bitspersample - 1
        if kind == "PALETTE" and page.colormap is not None:
            pixels, white = (page.colormap.T >> 8).astype(np.uint8)[pixels[..., 0].astype(np.intp)], 255
        elif kind == "MINISWHITE":
            pixels = np.concatenate([white - pixels[..., :1], pixels[..., 1:]], -1).astype(
                np.result_type(pixels, np.uint8)
            )
        elif kind == "SEPARATED":
            inks = np.rint(pixels[..., :4] * (255 / white)).astype(np.uint8)
            cmyk = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
            pixels, white = pil_pixels(_from_cmyk(cmyk, picture)), 255
        elif kind not in ("MINISBLACK", "RGB") and not (kind == "YCBCR" and page.compression == 7):
            raise ValueError(f"TIFF colour model {kind} is not supported; convert it to RGB")
        if pixels.dtype.kind == "i" or pixels.shape[-1] > 4:
            raise ValueError(f"TIFF with {pixels.shape[-1]} samples of {pixels.dtype} is not supported")
        if pixels.dtype.kind != "f" and white not in (255, 65535):
            dtype = np.uint8 if white < 255 else np.uint16
            pixels, white = np.rint(pixels * (np.iinfo(dtype).max / white)).astype(dtype), np.iinfo(dtype).max
        if tuple(page.extrasamples) == (1,):  # premultiplied
            color = (pixels[..., :-1] * (white / np.maximum(pixels[..., -1:], 1e-6, dtype=np.float32))).clip(
                0, white
            )
            color = color if pixels.dtype.kind == "f" else np.rint(color)
            pixels = np.concatenate([color.astype(pixels.dtype), pixels[..., -1:]], -1)
        picture.pixels = pixels
    file.seek(0)
    directory = Image.Exif()
    try:
        directory.load_from_fp(file)
        picture.exif = copy_exif(descriptive_tags(directory))
    except Exception:  # Pillow raises many kinds for odd tags
        picture.notices.append("its EXIF is unreadable and was dropped")
    return picture, orientation


def _deep_pixels(image: Image.Image, file: io.BufferedReader, head: bytes) -> np.ndarray | None:
    """The pixels of a file with more than 8 bits, which Pillow would cut to 8."""
    file.seek(0)
    if image.format == "PNG" and head[24] == 16:
        return imagecodecs.png_decode(file.read())
    if image.format == "HEIF" and image.info.get("bit_depth", 8) > 8:
        import pillow_heif

        pixels = np.array(pillow_heif.open_heif(file, convert_hdr_to_8bit=False))
        return pixels | pixels >> image.info["bit_depth"]
    if image.format == "AVIF":
        data = file.read()
        flags = data[data.find(b"av1C") + 6]
        if flags & 0x40:
            bits, pixels = 12 if flags & 0x20 else 10, imagecodecs.avif_decode(data, index=0)
            return pixels << (16 - bits) | pixels >> (2 * bits - 16)
    return None


def _read_pillow(file: io.BufferedReader, head: bytes, check: SizeCheck) -> tuple[Picture, int]:
    image = _open(file, head)
    check(*image.size)
    picture = Picture(np.empty(0), icc=image.info.get("icc_profile") or None, dpi=image.info.get("dpi"))
    picture.lossless = image.format in ("PNG", "BMP", "PPM") or head[12:16] == b"VP8L"
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
        picture.notices.append("only the first frame was read")
    image.load()
    try:
        picture.exif = copy_exif(image.getexif()) if image.getexif() else None
    except Exception:  # Pillow raises many kinds for odd tags
        picture.notices.append("its EXIF is unreadable and was dropped")
    pixels = _deep_pixels(image, file, head)
    if pixels is None:
        if image.format == "PNG" and image.mode == "L" and head[24] < 8 and "transparency" in image.info:
            image.info["transparency"] *= 255 // (
                2 ** head[24] - 1
            )  # Pillow scales the pixels but not the key
        pixels = pil_pixels(_from_cmyk(image, picture) if image.mode == "CMYK" else image)
    picture.pixels = pixels.reshape(*pixels.shape[:2], -1)
    return picture, picture.exif.pop(_ORIENTATION, 1) if picture.exif else 1


def read_picture(
    path: Path, *, max_pixels: int = MAX_PIXELS, admit: Callable[[int], None] | None = None
) -> Picture:
    """Decode a file by its content, whatever its extension.

    Between header and pixels, too large a file is refused, and `admit` is called with the pixel count.
    """

    def check(width: int, height: int) -> None:
        if width * height > max_pixels:
            raise ValueError(
                f"{width}×{height} is above the limit of {max_pixels:,} pixels; raise --max-pixels"
            )
        if admit:
            admit(width * height)

    with path.open("rb") as file:
        head = file.read(32)
        file.seek(0)
        tiff = head.startswith(_TIFF_MAGIC)
        picture, orientation = _read_tiff(file, check) if tiff else _read_pillow(file, head, check)
    picture.pixels = upright(picture.pixels, orientation)
    if picture.dpi and orientation in (5, 6, 7, 8):
        picture.dpi = picture.dpi[::-1]
    return picture
