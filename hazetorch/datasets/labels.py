"""Recognising what is no ordinary photograph: label maps, which are not dehazed, and measured data."""

import re
from pathlib import Path

import numpy as np

from ..formats.images.tiff.tags import GEOREFERENCING
from ..formats.picture import Bands, Picture

_WORDS = re.compile(
    r"mask|label|annot|segm|\bseg\b|gtfine|gtcoarse|instance|panoptic|trimap|depth|disparit|transmi|\btrans\b"
)


def is_label_map(picture: Picture, name: Path) -> bool:
    """Whether a file is lossless, and is either named like a label map or made of a few uniform regions."""
    may_be_lossless = picture.lossless or picture.meta.format_name in ("AVIF", "HEIF")  # these do not say
    if not may_be_lossless or picture.pixels.dtype.kind == "f":
        return False
    named = _WORDS.search(re.sub(r"[\W_]", " ", name.as_posix().lower()))
    single = picture.pixels.shape[-1] == 1
    if named and (single or picture.palette):
        return True
    if not (named or single or picture.palette):
        return False

    rows = picture.pixels[:: max(1, len(picture.pixels) // 64)]
    steps = (rows[:, 1:] != rows[:, :-1]).any(-1)
    if steps.size < 256 or steps.mean() > 0.15:  # too small to tell, or not flat
        return False
    colors = np.unique(np.concatenate([rows[:, 0], rows[:, 1:][steps]]), axis=0)
    return len(colors) <= (256 if named else 24)


def is_measured(picture: Picture, bands: Bands) -> bool:
    """Whether its values are quantities, which exposure and white balance would falsify."""
    meta = picture.meta
    is_georeferenced = bool(meta.tags and GEOREFERENCING & meta.tags.entries.keys()) or any(
        extra.name == "georeferencing" for extra in meta.extras
    )
    has_extra_bands = picture.pixels.shape[-1] > 3 + (bands.alpha is not None)
    is_physical = bands.linear or bool(bands.scaling) or picture.pixels.dtype.kind != "u"
    return is_georeferenced or has_extra_bands or is_physical
