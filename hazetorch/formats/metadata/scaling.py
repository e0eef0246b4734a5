"""GDAL's scale and offset of each band: `value = sample · scale + offset`."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from . import Metadata

_GDAL_METADATA = 42112
Scaling = dict[int, tuple[float, float]]  # the scale and the offset, by band from 0


def _in_tag(meta: Metadata) -> list[tuple[int, bytes, bytes]]:
    entry = meta.tags.entries.get(_GDAL_METADATA) if meta.tags else None
    found = []
    for attributes, text in re.findall(rb"<Item\s([^>]*)>([^<]*)<", entry.data if entry else b""):
        band = re.search(rb"""sample=["'](\d+)""", attributes)
        role = re.search(rb"""role=["'](scale|offset)["']""", attributes, re.IGNORECASE)
        if band and role:
            found.append((int(band[1]), role[1], text))
    return found


def _in_sidecar(image: Path) -> list[tuple[int, bytes, bytes]]:
    path = next(filter(os.path.isfile, (f"{image}.aux.xml", f"{image}.aux.XML")), None)
    text = Path(path).read_bytes() if path else b""
    bands = re.findall(rb"""<PAMRasterBand\s+band=["'](\d+)(.*?)</PAMRasterBand>""", text, re.DOTALL)
    return [
        (int(band) - 1, role, number)
        for band, body in bands
        for role, number in re.findall(rb"<(Scale|Offset)>([^<]*)<", body)
    ]


def without_scaling(sidecar: bytes) -> bytes:
    return re.sub(rb"\s*<(Scale|Offset)>[^<]*</\1>", b"", sidecar)


def scaling_of(image: Path, meta: Metadata, notices: list[str]) -> Scaling:
    """From the TIFF's own tag, or else from the `.aux.xml` beside the file. Plain bands are left out."""
    scaling: Scaling = {}
    for band, role, text in _in_tag(meta) or _in_sidecar(image):
        number = math.nan
        with suppress(ValueError):
            number = float(text)
        is_scale = role.lower() == b"scale"
        if not math.isfinite(number) or (is_scale and number <= 0):
            notices.append("its scale and offset were not applied: one is not a usable number")
            return {}
        scale, offset = scaling.get(band, (1.0, 0.0))
        scaling[band] = (number, offset) if is_scale else (scale, number)
    return {band: pair for band, pair in scaling.items() if pair != (1, 0)}
