"""Formats of images and videos that are recognised but not read, each with a way to convert it."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class _Kind(NamedTuple):
    suffixes: str
    remedy: str
    signature: bytes | None = None  # a regular expression for the start of a file


RAW = "raw files must be developed first, as with darktable or RawTherapee"
_NAMED = 3  # files per warning
_KINDS = (
    _Kind(".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .nef .nrw .orf .pef .raf .rw2 .sr2 .srw", RAW),
    _Kind(
        ".exr .hdr",
        "EXR and Radiance HDR are not supported; tone-map it, as with: magick IN -colorspace sRGB OUT.tif",
        rb"v/1\x01|#\?(RADIANCE|RGBE)",
    ),
    _Kind(".gif", "GIF is not supported; convert it, as with: ffmpeg -i IN.gif OUT.mp4", rb"GIF8[79]a"),
    _Kind(
        ".psd .psb .xcf .tga .dpx .jxr .qoi",
        "this image format is not supported; export it as TIFF or PNG",
        rb"8BPS|gimp xcf|SDPX|XPDS|qoif",
    ),
    _Kind(".ecw .sid .ntf", "this raster format is not supported; convert it: gdal_translate IN OUT.tif"),
    _Kind(
        ".3gp .dv .flv .h264 .h265 .hevc .mxf .ogv .vob",
        "this video container is not supported as a file; convert it, as with: ffmpeg -i IN -c copy OUT.mkv",
    ),
)
_BY_SUFFIX = {suffix: kind.remedy for kind in _KINDS for suffix in kind.suffixes.split()}
# These are read when they are named, but cannot be written.
_IN_FOLDERS = _BY_SUFFIX | dict.fromkeys((".ppm", ".pgm", ".pnm"), "name such files directly to get PNGs")


def unsupported(path: Path) -> str | None:
    """What to do about a file with this name, or None if its format is not among these."""
    return _BY_SUFFIX.get(path.suffix.lower())


def unsupported_content(head: bytes) -> str | None:
    """The same for a file that starts with these bytes."""
    return next((kind.remedy for kind in _KINDS if kind.signature and re.match(kind.signature, head)), None)


def unsupported_warnings(paths: Iterable[Path]) -> list[str]:
    """A line for each of these formats among the files that a folder job does not dehaze."""
    names = defaultdict(list)
    for path in paths:
        if path.suffix.lower() in _IN_FOLDERS:
            names[path.suffix.lower()].append(path.name)
    return [
        f"{len(own)} {suffix[1:].upper()} not dehazed ({', '.join(own[:_NAMED])}"
        f"{', ...' if len(own) > _NAMED else ''}): {_IN_FOLDERS[suffix]}"
        for suffix, own in names.items()
    ]
