"""The header of a JPEG XL codestream (ISO/IEC 18181-1), which imagecodecs does not return."""

from typing import NamedTuple

from ..metadata import Cicp

_HEADER = slice(2, 4096)  # after the signature
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_SRGB = Cicp(1, 13, 6)
_D65 = 1
_GREY = 1
_PRIMARIES = {1: 1, 9: 9, 11: 12}  # sRGB, BT.2100 and P3, to their codes in CICP
ALPHA = 0
_SPOT_COLOR = 2
_FILTER_ARRAY = 5


class Header(NamedTuple):
    width: int
    height: int
    orientation: int = 1
    is_animated: bool = False
    bits: int = 8
    is_xyb: bool = True  # the colour space of lossy coding
    extras: tuple[int, ...] = ()  # the kinds of the channels after the colour
    premultiplied: bool = False
    cicp: Cicp | None = _SRGB  # None for an ICC profile, or a colour space that CICP does not have


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")
        self.position = 0

    def read(self, count: int = 1) -> int:
        self.position += count
        value = self._rest & ((1 << count) - 1)
        self._rest >>= count
        return value

    def choice(self, *options: tuple[int, int]) -> int:
        """Two bits select an offset and the number of bits that are added to it."""
        offset, count = options[self.read(2)]
        return offset + self.read(count)

    def enum(self) -> int:
        return self.choice((0, 0), (1, 0), (2, 4), (18, 6))


def _size(bits: _Bits) -> tuple[int, int]:
    is_small = bits.read()

    def side() -> int:
        return 8 * (bits.read(5) + 1) if is_small else bits.choice((1, 9), (1, 13), (1, 18), (1, 30))

    height = side()
    if ratio := bits.read(3):
        wide, tall = _RATIOS[ratio - 1]
        return height * wide // tall, height
    return side(), height


def _skip_preview(bits: _Bits) -> None:
    sides = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits.read() else ((1, 6), (65, 8), (321, 10), (1345, 12))
    bits.choice(*sides)
    if not bits.read(3):
        bits.choice(*sides)


def _skip_animation(bits: _Bits) -> None:
    bits.choice((100, 0), (1000, 0), (1, 10), (1, 30))
    bits.choice((1, 0), (1001, 0), (1, 8), (1, 10))
    bits.choice((0, 0), (0, 3), (0, 16), (0, 32))
    bits.read()


def _bit_depth(bits: _Bits) -> int:
    if not bits.read():
        return bits.choice((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.choice((32, 0), (16, 0), (24, 0), (1, 6))  # of floats
    bits.read(4)
    return depth


def _extra_channel(bits: _Bits) -> tuple[int, bool]:
    """Its kind, and whether it is alpha that the colour was multiplied by."""
    if bits.read():  # all defaults
        return ALPHA, False
    kind = bits.enum()
    _bit_depth(bits)
    bits.choice((0, 0), (3, 0), (4, 0), (1, 3))  # subsampling
    bits.read(8 * bits.choice((0, 0), (0, 4), (16, 5), (48, 10)))  # the name
    extra = bits.read({ALPHA: 1, _SPOT_COLOR: 64}.get(kind, 0))
    if kind == _FILTER_ARRAY:
        bits.choice((1, 0), (0, 2), (3, 4), (19, 8))
    return kind, kind == ALPHA and extra == 1


def _color_encoding(bits: _Bits) -> Cicp | None:
    if bits.read():  # all defaults
        return _SRGB
    if bits.read():  # an ICC profile
        return None
    is_grey = bits.enum() == _GREY
    if bits.enum() != _D65:
        return None
    primaries = 1 if is_grey else _PRIMARIES.get(bits.enum())
    if primaries is None or bits.read():  # the second is a plain gamma
        return None
    return _SRGB._replace(primaries=primaries, transfer=bits.enum())


def _header(bits: _Bits) -> Header:
    header = Header(*_size(bits))
    if bits.read():  # all defaults
        return header
    if bits.read():  # extra fields
        header = header._replace(orientation=bits.read(3) + 1)
        if bits.read():
            _size(bits)
        if bits.read():
            _skip_preview(bits)
        if bits.read():
            _skip_animation(bits)
            header = header._replace(is_animated=True)
    depth = _bit_depth(bits)
    bits.read()
    extras = [_extra_channel(bits) for _ in range(bits.choice((0, 0), (1, 0), (2, 4), (1, 12)))]
    header = header._replace(
        extras=tuple(kind for kind, _ in extras), premultiplied=any(x for _, x in extras)
    )
    is_xyb = bool(bits.read())
    return header._replace(bits=depth, is_xyb=is_xyb, cicp=_color_encoding(bits))


def read_header(codestream: bytes) -> Header:
    return _header(_Bits(codestream[_HEADER]))


def with_transfer(codestream: bytes, transfer: int) -> bytes:
    """A lossless codestream, tagged with another transfer function. Its samples do not depend on the tag."""
    bits = _Bits(codestream[_HEADER])
    cicp = _header(bits).cicp
    if cicp is None or cicp is _SRGB:  # there is no tag to change
        return codestream
    head = codestream[_HEADER]
    # The tag is the last field that was read: four bits that hold the code minus 2.
    changed = int.from_bytes(head, "little") ^ (((cicp.transfer - 2) ^ (transfer - 2)) << (bits.position - 4))
    return codestream[: _HEADER.start] + changed.to_bytes(len(head), "little") + codestream[_HEADER.stop :]
