"""TIFF's tag directories, which EXIF uses too, with each value left as the bytes that it was."""

import struct
from dataclasses import dataclass, field
from typing import BinaryIO, Literal, NamedTuple

EXIF = 34665
GPS = 34853
INTEROP = 40965
MAKER_NOTE = 37500

# TIFF field types.
BYTE = 1
ASCII = 2
SHORT = 3
LONG = 4
RATIONAL = 5
UNDEFINED = 7
LONG8 = 16
_IFD = 13
_IFD8 = 18
_KINDS_BY_SIZE = {  # the unnamed ones are signed integers and floats
    1: (BYTE, ASCII, UNDEFINED, 6),
    2: (SHORT, 8),
    4: (LONG, _IFD, 9, 11),
    8: (RATIONAL, LONG8, _IFD8, 10, 12, 17),
}
_SIZES = {kind: size for size, kinds in _KINDS_BY_SIZE.items() for kind in kinds}
# Struct format codes.
_CODES = {BYTE: "B", SHORT: "H", LONG: "I", RATIONAL: "I", _IFD: "I", LONG8: "Q", _IFD8: "Q"}
MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class Entry(NamedTuple):
    kind: int
    data: bytes
    place: int = 0  # the offset of its 12 or 20 bytes in the source file
    offset: int = 0  # the offset of its data there


@dataclass
class Directory:
    order: Literal["<", ">"] = "<"
    big: bool = False
    entries: dict[int, Entry] = field(default_factory=dict)
    children: dict[int, "Directory"] = field(default_factory=dict)
    start: int = 0
    following: int = 0  # the offset of the next directory
    damaged: list[int] = field(default_factory=list)  # tags that could not be read

    @property
    def word(self) -> str:
        """The struct format of an offset."""
        return self.order + ("Q" if self.big else "I")

    def number(self, tag: int, default: int = 0) -> int:
        entry = self.entries.get(tag)
        if entry is None or entry.kind not in _CODES or not entry.data:
            return default
        return int(struct.unpack_from(self.order + _CODES[entry.kind], entry.data)[0])

    def ratio(self, tag: int) -> float | None:
        entry = self.entries.get(tag)
        if entry is None or entry.kind != RATIONAL or not entry.data:
            return None
        numerator, denominator = struct.unpack_from(self.order + "2I", entry.data)
        return numerator / denominator if denominator else None

    def put(self, tag: int, kind: int, *numbers: int) -> None:
        self.entries[tag] = Entry(kind, struct.pack(f"{self.order}{len(numbers)}{_CODES[kind]}", *numbers))

    def header(self, first: int) -> bytes:
        mark = b"II" if self.order == "<" else b"MM"
        version = struct.pack(self.order + "3H", 43, 8, 0) if self.big else struct.pack(self.order + "H", 42)
        return mark + version + struct.pack(self.word, first)

    def maker_note(self) -> Entry | None:
        return self.children[EXIF].entries.get(MAKER_NOTE) if EXIF in self.children else None


def read(file: BinaryIO, start: int | None = None, depth: int = 0) -> Directory:
    """The directory at `start`, or the first, with its EXIF, GPS and interoperability directories."""
    length = file.seek(0, 2)

    def take(offset: int, count: int) -> bytes:
        if offset + count > length:
            raise ValueError("a tag directory points beyond its end")
        file.seek(offset)
        return file.read(count)

    head = take(0, 8)
    if head[:4] not in MAGIC:
        raise ValueError("not a tag directory")
    out = Directory("<" if head[:2] == b"II" else ">", b"+" in head[2:4])
    word = struct.calcsize(out.word)
    counter = out.order + ("Q" if out.big else "H")
    out.start = struct.unpack(out.word, take(word, word))[0] if start is None else start
    first = out.start + struct.calcsize(counter)
    step = 4 + 2 * word  # an entry is a tag, a kind, a count, and its values or their offset
    (entries,) = struct.unpack(counter, take(out.start, first - out.start))
    end = first + step * entries
    for place in range(first, end, step):
        tag, kind, count, offset = struct.unpack(f"{out.order}HH2{out.word[1]}", take(place, step))
        try:
            size = count * _SIZES[kind]
            offset = offset if size > word else place + 4 + word
            out.entries[tag] = Entry(kind, take(offset, size), place, offset)
            if tag in (EXIF, GPS, INTEROP) and depth < 2:
                out.children[tag] = read(file, out.number(tag), depth + 1)
                out.damaged += out.children[tag].damaged
        except (KeyError, ValueError):
            out.entries.pop(tag, None)
            out.damaged.append(tag)
    out.following = struct.unpack(out.word, take(end, word))[0] if end + word <= length else 0
    return out


def pack(
    directory: Directory, start: int, big: bool, note_at: int | None = None, following: int = 0
) -> bytes:
    """Serialise a directory for the offset `start`. `note_at` is a maker note's fixed offset."""
    order = directory.order
    word = directory.order + ("Q" if big else "I")
    size = struct.calcsize(word)
    tags = sorted({*directory.entries, *directory.children})
    head = struct.pack(order + ("Q" if big else "H"), len(tags))
    tail = b""
    after = start + len(head) + len(tags) * (4 + 2 * size) + size
    for tag in tags:
        offset = after + len(tail)
        if tag in directory.children:
            kind = LONG8 if big else LONG
            count = 1
            value = struct.pack(word, offset)
            tail += pack(directory.children[tag], offset, big, note_at)
        else:
            kind, value, _, _ = directory.entries[tag]
            count = len(value) // _SIZES[kind]
            if len(value) > size and tag == MAKER_NOTE and note_at:
                value = struct.pack(word, note_at)
            elif len(value) > size:
                tail += value + bytes(len(value) % 2)
                value = struct.pack(word, offset)
        head += struct.pack(f"{order}HH{word[1]}", tag, kind, count) + value.ljust(size, b"\0")
    return head + struct.pack(word, following) + tail
