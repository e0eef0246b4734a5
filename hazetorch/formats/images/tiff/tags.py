"""The TIFF tags that describe the image, and are therefore kept."""

import re
from copy import deepcopy
from fractions import Fraction
from typing import Any

from tifffile import TIFF

from ...metadata import Extra, Metadata, exif
from ...metadata.ifd import ASCII, BYTE, RATIONAL, SHORT, UNDEFINED, Directory, Entry

TAG = TIFF.TAGS  # names to numbers, and back


def _tags(names: str) -> set[int]:
    return {TAG[name] for name in names.split()}


NODATA = TAG["GDAL_NODATA"]
GEOREFERENCING = _tags(
    """ModelPixelScaleTag ModelTiepointTag ModelTransformationTag GeoKeyDirectoryTag GeoDoubleParamsTag
    GeoAsciiParamsTag RPCCoefficientTag"""
)
_STORAGE = _tags(
    """NewSubfileType SubfileType ImageWidth ImageLength ImageDepth BitsPerSample SamplesPerPixel ExtraSamples
    Compression PhotometricInterpretation FillOrder PlanarConfiguration ColorMap SubIFDs LercParameters
    StripOffsets RowsPerStrip StripByteCounts FreeOffsets FreeByteCounts
    TileWidth TileLength TileDepth TileOffsets TileByteCounts InkSet InkNames NumberOfInks
    JPEGTables JPEGProc JPEGInterchangeFormat JPEGInterchangeFormatLength JPEGRestartInterval
    JPEGLosslessPredictors JPEGPointTransforms JPEGQTables JPEGDCTables JPEGACTables
    YCbCrCoefficients YCbCrSubSampling YCbCrPositioning ReferenceBlackWhite"""
)
# Storage tags that are written even at their defaults if the source had them.
_REWRITTEN = _tags("Predictor SampleFormat")
# These alone do not justify an EXIF block.
_GEOMETRY = _tags("Orientation XResolution YResolution ResolutionUnit")
_FOR_EXIF = _GEOMETRY | _tags(
    """DocumentName ImageDescription Make Model Software DateTime Artist HostComputer Copyright WhitePoint
    PrimaryChromaticities ExifTag GPSTag XPTitle XPComment XPAuthor XPKeywords XPSubject"""
)
_BLOCKS = {
    "xmp": (TAG["XMP"], BYTE),
    "iptc": (TAG["IPTCNAA"], UNDEFINED),
    "icc": (TAG["InterColorProfile"], UNDEFINED),
}
_STATISTICS = re.compile(rb' *<Item name="STATISTICS_[^>]*>[^<]*</Item>\n?')
_INCH = 2
_CENTIMETRE = 3


def _name(tag: int) -> str:
    if tag in GEOREFERENCING:
        return "georeferencing"
    if tag == NODATA:
        return "nodata value"
    return f"tag {TAG.get(tag, str(tag))}"


def _drop_stale(entries: dict[int, Entry], notices: list[str]) -> None:
    """Remove the tags that hold or describe the old pixels."""
    if entries.pop(TAG["ImageSourceData"], None):
        notices.append("Photoshop layers dropped")
    gdal = entries.get(TAG["GDAL_METADATA"])
    if gdal and _STATISTICS.search(gdal.data):
        entries[TAG["GDAL_METADATA"]] = gdal._replace(data=_STATISTICS.sub(b"", gdal.data))
        notices.append("band statistics dropped: they describe the old pixels")


def _dpi(tags: Directory) -> tuple[float, float] | None:
    unit = tags.number(TAG["ResolutionUnit"], _INCH)
    across = tags.ratio(TAG["XResolution"])
    down = tags.ratio(TAG["YResolution"])
    if not (across and down and unit in (_INCH, _CENTIMETRE)):
        return None
    scale = 1 if unit == _INCH else 2.54
    return across * scale, down * scale


def metadata_of(tags: Directory, notices: list[str]) -> Metadata:
    kept = deepcopy(tags)
    kept.entries = {tag: entry for tag, entry in tags.entries.items() if tag not in _STORAGE}
    notices += [f"{_name(tag)} is damaged and was dropped" for tag in tags.damaged]
    _drop_stale(kept.entries, notices)
    blocks: dict[str, Any] = {
        key: kept.entries.pop(tag).data for key, (tag, _) in _BLOCKS.items() if tag in kept.entries
    }
    extras = [Extra(_name(tag)) for tag in kept.entries if tag not in _FOR_EXIF | _REWRITTEN]
    return Metadata(**blocks, dpi=_dpi(tags), tags=kept, format_name="TIFF", extras=extras)


def nodata_of(tags: Directory, notices: list[str]) -> float | None:
    if NODATA not in tags.entries:
        return None
    try:
        return float(tags.entries[NODATA].data.rstrip(b"\0"))
    except ValueError:
        notices.append("its nodata value is no number, so nothing was masked")
        return None


def set_nodata(meta: Metadata, value: float | None) -> None:
    assert meta.tags
    if value is None:
        del meta.tags.entries[NODATA]
        meta.extras.remove(Extra(_name(NODATA)))
    else:
        meta.tags.entries[NODATA] = Entry(ASCII, f"{value:.17g}\0".encode())


def as_exif(meta: Metadata, most: int) -> tuple[bytes | None, list[str]]:
    """The tags that other formats can hold, as an EXIF block of at most about `most` bytes."""
    assert meta.tags
    tags = deepcopy(meta.tags)
    tags.entries = {tag: entry for tag, entry in tags.entries.items() if tag in _FOR_EXIF}
    is_needed = tags.entries.keys() - _GEOMETRY or meta.orientation != 1
    return exif.block_from(tags, most) if is_needed else (None, [])


def tags_for(meta: Metadata) -> tuple[Directory, list[str]]:
    """All tags of an output except its storage tags."""
    tags = deepcopy(meta.tags) or exif.parse(meta.exif) or Directory()
    held = ("icc", "xmp", "iptc", "exif") if tags.entries else ("icc", "xmp", "iptc")
    notices = []
    if meta.tags is None:
        notices += [f"{_name(tag)} is damaged and was dropped" for tag in tags.damaged]
        if tags.following > 0:
            notices.append("EXIF thumbnail dropped: TIFF cannot hold it")

    tags.entries = {tag: entry for tag, entry in tags.entries.items() if tag not in _STORAGE}
    for key, (tag, kind) in _BLOCKS.items():
        if block := getattr(meta, key):
            tags.entries[tag] = Entry(kind, block)
    if meta.dpi and TAG["XResolution"] not in tags.entries:
        for name, dots in zip(("XResolution", "YResolution"), meta.dpi, strict=True):
            tags.put(TAG[name], RATIONAL, *Fraction(float(dots)).limit_denominator(1000).as_integer_ratio())
        tags.put(TAG["ResolutionUnit"], SHORT, _INCH)
    return tags, notices + meta.losses("TIFF", held)
