"""The few XMP properties that matter here. A property may be an attribute or an element."""

import re
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")
_GAIN_MAPS = ("http://ns.adobe.com/hdr-gain-map/1.0/", "http://ns.apple.com/HDRGainMap/1.0/")
_CONTAINER = "http://ns.google.com/photos/1.0/container/"  # lists what is appended to a JPEG
_ITEM = _CONTAINER + "item/"
_CAMERA = "http://ns.google.com/photos/1.0/camera/"
_CLIP_PROPERTIES = ("MotionPhoto", "MicroVideo")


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


def _remove(node: Any) -> None:
    if node.nodeType == node.ATTRIBUTE_NODE:
        node.ownerElement.removeAttributeNode(node)
    else:
        node.parentNode.removeChild(node)


def _prune_directory(directory: Any) -> None:
    """Keep the entries of the primary image and of a clip. Without a clip, no directory is needed."""
    has_clip = False
    for item in directory.getElementsByTagNameNS("*", "li"):
        text = item.toxml()
        if "video/" in text:
            has_clip = True
        elif "Primary" not in text:
            _remove(item)
    if not has_clip:
        _remove(directory)


def _nodes(document: Any) -> list[Any]:
    elements = document.getElementsByTagName("*")
    return [*elements, *(attribute for element in elements for attribute in element.attributes.values())]


def without_attachments(block: bytes, *, keep_clip: bool) -> bytes:
    """The block without its declarations of a gain map, other appended images and a motion photo's clip."""
    namespaces = (*_GAIN_MAPS, _CONTAINER, _ITEM, _CAMERA)
    if b"<!DOCTYPE" in block or not any(name.encode() in block for name in namespaces):
        return block
    try:
        document = minidom.parseString(block.rstrip(b"\0"))
    except ExpatError:
        return block
    before = len(_nodes(document))
    for node in _nodes(document):
        is_clip = node.namespaceURI == _CAMERA and node.localName.startswith(_CLIP_PROPERTIES)
        is_directory = (node.namespaceURI, node.localName) == (_CONTAINER, "Directory")
        if node.namespaceURI in _GAIN_MAPS or ((is_clip or is_directory) and not keep_clip):
            _remove(node)
        elif is_directory:
            _prune_directory(node)
    left = _nodes(document)
    if len(left) == before:
        return block
    unused = set(namespaces) - {node.namespaceURI for node in left}
    for node in left:
        if node.prefix == "xmlns" and node.value in unused:
            _remove(node)
    return "".join(node.toxml() for node in document.childNodes).encode()
