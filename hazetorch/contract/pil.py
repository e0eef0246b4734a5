"""PIL images as arrays. The decoders use this too, so it must not import torch."""

from contextlib import suppress

import numpy as np
from PIL import ExifTags, Image


def pil_pixels(image: Image.Image) -> np.ndarray:
    """Any PIL image as grey or RGB, with alpha if it has transparency."""
    if image.mode.startswith("I"):
        pixels = np.asarray(image)
        if pixels.min() < 0 or pixels.max() > 65535:
            raise ValueError("integer images must lie in 0-65535; rescale this one")
        return pixels.astype(np.uint16)
    if image.mode == "F":
        return np.array(image)
    mode = "L" if image.mode in ("1", "L", "LA", "La") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return np.array(image if image.mode == mode else image.convert(mode))


def pil_orientation(image: Image.Image) -> int:
    image.load()  # which turns a TIFF upright
    with suppress(Exception):  # damaged EXIF raises any type
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    return 1
