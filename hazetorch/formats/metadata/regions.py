"""Regions in XMP, such as faces, which turn with the pixels. A field is an attribute or an element."""

from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from ...contract.orientation import is_transposed, upright_point

_AREAS = ("/sType/Area#", "/sType/Area")  # the ends of namespaces: the Metadata Working Group's, and ACDSee's
_DIMENSIONS = ("/sType/Dimensions#", "/sType/Dimensions")
_MICROSOFT = ("/t/Region#",)
_IPTC = ("/Iptc4xmpExt/2008-02-29/",)
_UNREADABLE = "its regions were not turned upright: the XMP cannot be read"

Fields = dict[str, Any]  # the nodes that hold their text, by name


def _fields(element: Any, namespaces: tuple[str, ...]) -> Fields:
    nodes = (*element.attributes.values(), *element.childNodes)
    own = (node for node in nodes if (node.namespaceURI or "").endswith(namespaces) and node.firstChild)
    return {node.localName: node for node in own}


def _text(node: Any) -> str:
    return str(node.firstChild.nodeValue or "").strip()


def _set(node: Any, *numbers: float) -> None:
    text = ", ".join(f"{number:.8g}" for number in numbers)
    if node.nodeType == node.ATTRIBUTE_NODE:
        node.value = text
    else:
        node.firstChild.data = text


def _turn_box(box: list[float], orientation: int, size: tuple[float, float]) -> list[float]:
    """Left, top, width and height. A point has a size of 0."""
    x, y, width, height = box
    corners = (upright_point(*corner, orientation, size) for corner in ((x, y), (x + width, y + height)))
    xs, ys = zip(*corners, strict=True)
    return [min(xs), min(ys), *((height, width) if is_transposed(orientation) else (width, height))]


def _turn_fields(
    nodes: list[Any], orientation: int, size: tuple[float, float], is_centre: bool = False
) -> None:
    """The nodes of x, y, width and height. The last two may be None."""
    box = [0.0 if node is None else float(_text(node)) for node in nodes]
    turned = _turn_box(box, orientation, size)
    if is_centre:
        turned[:2] = upright_point(box[0], box[1], orientation, size)
    for node, number in zip(nodes, turned, strict=True):
        if node is not None:
            _set(node, number)


def _iptc_unit(element: Any) -> str:
    """A polygon's vertex has the unit of its boundary."""
    while element.nodeType == element.ELEMENT_NODE:
        if unit := _fields(element, _IPTC).get("rbUnit"):
            return _text(unit)
        element = element.parentNode
    return ""


def _turn_element(element: Any, orientation: int, size: tuple[int, int]) -> None:
    area = _fields(element, _AREAS)
    if {"x", "y"} <= area.keys():
        in_pixels = "unit" in area and _text(area["unit"]) == "pixel"
        _turn_fields([area.get(name) for name in "xywh"], orientation, size if in_pixels else (1, 1), True)
    sides = _fields(element, _DIMENSIONS)
    if {"w", "h"} <= sides.keys() and is_transposed(orientation):
        width, height = (float(_text(sides[name])) for name in "wh")
        _set(sides["w"], height)
        _set(sides["h"], width)
    if rectangle := _fields(element, _MICROSOFT).get("Rectangle"):
        _set(rectangle, *_turn_box(list(map(float, _text(rectangle).split(","))), orientation, (1, 1)))
    boundary = _fields(element, _IPTC)
    if {"rbX", "rbY"} <= boundary.keys():
        in_pixels = _iptc_unit(element) == "pixel"
        _turn_fields(
            [boundary.get(f"rb{name}") for name in "XYWH"], orientation, size if in_pixels else (1, 1)
        )
        if "rbRx" in boundary and not in_pixels and is_transposed(orientation):  # a fraction of the width
            _set(boundary["rbRx"], float(_text(boundary["rbRx"])) * size[0] / size[1])


def rotated(block: bytes, orientation: int, size: tuple[int, int], notices: list[str]) -> bytes:
    """The block with its regions where they are shown. `size` is the stored width and height."""
    if b"Region" not in block:
        return block
    try:
        if b"<!DOCTYPE" in block:
            raise ValueError("its entities could expand without limit")
        document = minidom.parseString(block.rstrip(b"\0"))
        for element in document.getElementsByTagName("*"):
            _turn_element(element, orientation, size)
    except (ExpatError, ValueError):
        notices.append(_UNREADABLE)
        return block
    return "".join(node.toxml() for node in document.childNodes).encode()
