"""Converting palettes, CMYK, inverted grey and packed bits to plain samples. Nodata stays nodata."""

from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image
from tifffile import PHOTOMETRIC

from ....contract.pil import pil_pixels
from ...picture import Picture, as_integers, full_scale
from ..pillow import from_cmyk
from .tags import set_nodata

_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)


def is_plain(page: Any) -> bool:
    """Whether the samples need no conversion."""
    whole_bytes = page.bitspersample == 8 * page.dtype.itemsize
    return bool(page.photometric in _PLAIN and whole_bytes and page.imagedepth == 1)


def _white(page: Any) -> int:
    return 1 if page.dtype.kind == "f" else 2**page.bitspersample - 1


def _looked_up(page: Any, picture: Picture) -> np.ndarray:
    """A palette or CMYK image as 8-bit RGB."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        colors = (page.colormap.T >> 8).astype(np.uint8)
        return colors[picture.pixels[..., 0].astype(np.intp)]
    inks = as_integers(picture.pixels[..., :4], _white(page), np.uint8)
    image = Image.frombytes("CMYK", (page.imagewidth, page.imagelength), inks.tobytes())
    return pil_pixels(from_cmyk(image, picture))


def _to_rgb(page: Any, picture: Picture) -> None:
    nodata = picture.bands.nodata
    pixels = _looked_up(page, picture)
    if page.extrasamples:
        picture.notices.append("alpha and extra bands dropped")
    if nodata is not None:  # no single value can mark nodata after the conversion
        own = picture.pixels[..., : page.samplesperpixel - len(page.extrasamples)]
        opaque = (own != nodata).any(-1)
        pixels = np.dstack([pixels, opaque * np.uint8(255)])
        set_nodata(picture.meta, None)
        picture.notices.append("its nodata value became alpha")
    picture.pixels = pixels
    picture.stated = None


def _rescaled(samples: np.ndarray, page: Any) -> np.ndarray:
    """The samples with 0 for black, and scaled to 8 or 16 bits if they were packed."""
    white = _white(page)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        dtype = np.result_type(samples, np.uint8)
        samples = np.concatenate([white - samples[..., :1], samples[..., 1:]], -1).astype(dtype)
    if samples.dtype.kind == "f" or white in (255, 65535):
        return samples
    return as_integers(samples, white, np.uint8 if white < 255 else np.uint16)


def _rescale(page: Any, picture: Picture) -> None:
    stored = picture.pixels
    bands = picture.bands
    picture.pixels = _rescaled(stored, page)
    if page.bitspersample not in (8, 16):
        bands = replace(bands, white=full_scale(picture.pixels.dtype))
    picture.stated = bands
    nodata = bands.nodata
    if nodata is None or np.isnan(nodata):
        return

    if stored.dtype.kind != "f" and not (nodata.is_integer() and 0 <= nodata <= _white(page)):
        nodata = None  # no sample had this value, and none may match it now
    else:
        holes = stored == nodata
        nodata = _rescaled(np.full((1, 1, 1), nodata, stored.dtype), page).item()
        if stored.dtype.kind != "f":  # rounding from more than 16 bits may have produced the nodata value
            picture.pixels[picture.pixels == nodata] = nodata - 1 if nodata else 1
        picture.pixels[holes] = nodata
    picture.stated = replace(bands, nodata=nodata)
    set_nodata(picture.meta, nodata)


def make_plain(page: Any, picture: Picture) -> None:
    """Convert the picture in place."""
    picture.palette = page.photometric == PHOTOMETRIC.PALETTE or page.bitspersample == 1
    if page.photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED):
        _to_rgb(page, picture)
    else:
        _rescale(page, picture)
