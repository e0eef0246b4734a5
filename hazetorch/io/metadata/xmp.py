"""The few XMP properties that matter here. A property may be an attribute or an element."""

import re

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")


def rotated(block: bytes) -> bytes:
    """The block with its orientation set to upright."""
    return _ORIENTATION.sub(rb"\g<1>1", block)


def _value(block: bytes, name: bytes) -> bytes | None:
    """A property's value, under any namespace prefix."""
    found = re.search(rb":" + name + rb"""(?:\s*=\s*["']|(?:\s[^>]*)?>)\s*(\w+)""", block)
    return found[1] if found else None


def is_full_panorama(block: bytes | None, width: int, height: int) -> bool:
    """Whether the image is an equirectangular panorama of a full 360°."""
    if not block or (_value(block, b"ProjectionType") or b"").lower() != b"equirectangular":
        return False
    shown = _value(block, b"CroppedAreaImageWidthPixels")
    whole = _value(block, b"FullPanoWidthPixels")
    if shown and whole:
        return shown == whole
    return abs(width - 2 * height) <= 1
