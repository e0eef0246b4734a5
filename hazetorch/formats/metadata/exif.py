"""In-place edits of an EXIF block. Nothing may move, because maker notes use offsets from its start."""

import io
import struct
from copy import deepcopy

import numpy as np
from PIL import Image

from ...contract.orientation import is_transposed, upright_point
from . import ifd
from .ifd import Directory

ORIENTATION = 274
_SIDES = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))  # pairs of horizontal and vertical tags
_SUBJECT = (37396, 41492)
_EXIF = 34665
_CAPTURE = (36867, 37521)
_ENTRY = 12  # bytes
_PREVIEW = 513
_PREVIEW_SIZE = 514


def parse(block: bytes | None) -> Directory | None:
    try:
        return ifd.read(io.BytesIO(block)) if block else None
    except ValueError:
        return None


def orientation(block: bytes | None) -> int:
    first = parse(block)
    return first.number(ORIENTATION, 1) if first else 1


def _link_place(block: bytes, first: Directory) -> int:
    """The offset of the first directory's pointer to the next directory."""
    (count,) = struct.unpack_from(first.order + "H", block, first.start)
    return first.start + 2 + _ENTRY * count


def _swap_sides(block: bytearray, directory: Directory) -> None:
    for pair in _SIDES:
        if all(tag in directory.entries for tag in pair):
            places = (directory.entries[tag].place for tag in pair)
            across, down = (slice(place + 2, place + _ENTRY) for place in places)  # all but the tag
            block[across], block[down] = block[down], block[across]


def rotated(block: bytes, swap: bool) -> bytes:
    """The block without its orientation, and if `swap` with horizontal and vertical tags exchanged."""
    first = parse(block)
    if first is None:
        return block
    out = bytearray(block)
    if swap:
        for directory in (first, *first.children.values()):
            _swap_sides(out, directory)
    if ORIENTATION in first.entries:
        # The later entries and the link move up by one.
        place = first.entries[ORIENTATION].place
        link = _link_place(block, first)
        out[place : link + 4] = out[place + _ENTRY : link + 4] + bytes(_ENTRY)
        struct.pack_into(first.order + "H", out, first.start, (link - first.start) // _ENTRY - 1)
    return bytes(out)


def with_subject_upright(block: bytes, orientation: int, size: tuple[int, int]) -> bytes:
    """The subject is a centre, and then perhaps a diameter, or a width and a height."""
    first = parse(block)
    out = bytearray(block)
    for directory in first.children.values() if first else ():
        for entry in filter(None, map(directory.entries.get, _SUBJECT)):
            if entry.kind == ifd.SHORT and len(entry.data) >= 4:
                layout = f"{directory.order}{len(entry.data) // 2}H"
                x, y, *sides = struct.unpack(layout, entry.data)
                centre = (max(round(value), 0) for value in upright_point(x, y, orientation, size))
                sides = sides[::-1] if is_transposed(orientation) else sides
                struct.pack_into(layout, out, entry.offset, *(min(n, 65535) for n in centre), *sides)
    return bytes(out)


def capture_time(first: Directory | None) -> bytes | None:
    """With its fraction of a second. A camera whose clock was never set writes zeros or blanks."""
    entries = first.children[_EXIF].entries if first and _EXIF in first.children else {}
    time = b".".join(entries[tag].data.strip(b"\0 ") for tag in _CAPTURE if tag in entries)
    return time if time.strip(b"0: .") else None


def rotated_tags(tags: Directory, swap: bool) -> Directory:
    """`rotated` for the tags of a TIFF."""
    tags = deepcopy(tags)
    tags.entries.pop(ORIENTATION, None)
    if not swap:
        return tags
    for directory in (tags, *tags.children.values()):
        entries = directory.entries
        for across, down in _SIDES:
            if across in entries and down in entries:
                entries[across], entries[down] = entries[down], entries[across]
    return tags


def _preview(pixels: np.ndarray, room: int) -> bytes | None:
    """The best small JPEG of uint8 or uint16 `pixels` that fits."""
    step = max(1, max(pixels.shape[:2]) // 320)
    small = pixels[::step, ::step, [0, 1, 2] if pixels.shape[2] > 2 else [0, 0, 0]]
    image = Image.fromarray((small >> 8 * (small.itemsize - 1)).astype(np.uint8))
    for side, quality in ((160, 75), (160, 40), (80, 40)):
        image.thumbnail((side, side))
        buffer = io.BytesIO()
        image.save(buffer, "JPEG", quality=quality, optimize=True)
        if buffer.tell() <= room:
            return buffer.getvalue()
    return None


def with_preview(block: bytes, pixels: np.ndarray) -> tuple[bytes, list[str]]:
    """The block with a new thumbnail of `pixels`, in the space of the old one."""
    first = parse(block)
    if first is None or not first.following:
        return block, []
    try:
        second = ifd.read(io.BytesIO(block), first.following)
    except ValueError:
        return block, []
    start = second.number(_PREVIEW)
    room = second.number(_PREVIEW_SIZE)
    preview = _preview(pixels, room) if start + room <= len(block) else None

    out = bytearray(block)
    if preview is None:
        struct.pack_into("I", out, _link_place(block, first), 0)
        return bytes(out), ["EXIF thumbnail dropped: it showed the hazy image, and a new one does not fit"]
    out[start : start + room] = preview.ljust(room, b"\0")
    if entry := second.entries.get(ORIENTATION):
        struct.pack_into(first.order + "H", out, entry.offset, first.number(ORIENTATION, 1) % 65536)
    return bytes(out), []


def block_from(tags: Directory, most: int) -> tuple[bytes, list[str]]:
    """TIFF tags as an EXIF block. The maker note keeps its offset if that is under `most`."""
    header = Directory(tags.order).header
    size = len(header(0))
    note = tags.maker_note()
    if note is None or note.offset + len(note.data) >= most:
        notices = ["the maker note had to move, so its offsets may no longer hold"] if note else []
        return header(size) + ifd.pack(tags, size, False), notices
    body = bytes(note.offset - size) + note.data
    body += bytes(len(body) % 2)
    start = size + len(body)
    return header(start) + body + ifd.pack(tags, start, False, note.offset), []
