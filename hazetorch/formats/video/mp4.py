"""The boxes of MP4 and MOV that FFmpeg ignores: a 360° mapping is copied, and the others are named."""

import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..images.boxes import box_name

_SPHERICAL_V1 = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")  # the UUID of a box in the track
_SPHERICAL_V2 = (b"sv3d", b"st3d")  # boxes in the sample entry
_ENTRY_FIELDS = 78  # bytes of a video's sample entry before its boxes
# These describe the structure and the coding, which are written anew, or FFmpeg reads them as tags.
_KNOWN = frozenset(
    name.ljust(4).encode()
    for name in """
    ftyp styp moov mdat moof mfra sidx ssix wide pdin prft mvhd iods mvex trak tkhd edts mdia tref tapt load
    udta meta chpl name hnti hinf titl auth cprt dscp perf gnre albm yrrc loci kind WLOC SelO AllF
    avcC hvcC av1C vpcC esds d263 glbl btrt pasp colr fiel gama chrm clap mdcv clli amve dvcC dvvC SmDm CoLL
    """.split()  # noqa: SIM905
)
_PADDING = (b"free", b"skip", b"junk")
_NAMES = {b"gps ": "GPS track", b"GPMF": "GoPro telemetry", b"emsg": "event messages"}


class Box(NamedTuple):
    kind: bytes
    start: int
    content: int
    end: int


class Boxes(NamedTuple):
    """What a source has beyond FFmpeg's view."""

    unknown: tuple[str, ...] = ()
    in_track: bytes = b""  # these two are whole boxes, of the 360° mapping
    in_entry: bytes = b""

    @property
    def mapping(self) -> bytes:
        return self.in_track + self.in_entry


def _children(data: Any, start: int, end: int) -> Iterator[Box]:
    while start + 8 <= end:
        size, kind = struct.unpack_from(">I4s", data, start)
        content = start + 8
        if size == 1 and start + 16 <= end:
            (size,) = struct.unpack_from(">Q", data, content)
            content += 8
        last = min(start + size, end) if size >= content - start else end
        yield Box(kind, start, content, last)
        start = last


def _inside(data: Any, box: Box, *kinds: bytes) -> list[Box]:
    """The first box of each kind within the one before, as far as they exist."""
    path = [box]
    for kind in kinds:
        found = [x for x in _children(data, path[-1].content, path[-1].end) if x.kind == kind]
        if not found:
            break
        path.append(found[0])
    return path


def _video_path(data: Any) -> list[Box]:
    """From `moov` down to the sample entry of the first video track. Empty if there is none."""
    _, *movie = _inside(data, Box(b"", 0, 0, len(data)), b"moov")
    for track in _children(data, movie[0].content, movie[0].end) if movie else ():
        handler = _inside(data, track, b"mdia", b"hdlr")[-1] if track.kind == b"trak" else track
        if handler.kind == b"hdlr" and data[handler.content + 8 : handler.content + 12] == b"vide":
            path = _inside(data, track, b"mdia", b"minf", b"stbl", b"stsd")
            for entry in _children(data, path[-1].content + 8, path[-1].end):
                return [*movie, *path, entry._replace(content=entry.content + _ENTRY_FIELDS)]
    return []


def _unknown(data: Any, box: Box) -> Iterator[str]:
    for child in _children(data, box.content, box.end):
        head = data[child.content : min(child.content + 64, child.end)]
        if child.kind in (b"moov", b"trak", b"udta"):
            yield from _unknown(data, child)
        elif child.kind in _PADDING:
            if head[4:8] in _NAMES or b"GPS" in head:  # dashcams hide their track here
                yield _NAMES.get(head[4:8], "GPS track")
            elif len(set(head)) > 1:
                yield f"data in a {child.kind.decode()} box"
        elif child.kind in _KNOWN or child.kind in _SPHERICAL_V2 or child.kind.startswith(b"\xa9"):
            continue
        elif any(child.kind + head) and not head.startswith(_SPHERICAL_V1):
            yield _NAMES.get(child.kind) or box_name(child.kind)


def read_boxes(path: Path) -> Boxes:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        unknown = list(_unknown(data, Box(b"", 0, 0, len(data))))
        if not (video := _video_path(data)):
            return Boxes(tuple(dict.fromkeys(unknown)))
        in_track, in_entry = (list(_children(data, box.content, box.end)) for box in (video[1], video[-1]))
        return Boxes(
            tuple(dict.fromkeys([*unknown, *_unknown(data, video[-1])])),
            b"".join(
                data[x.start : x.end] for x in in_track if data[x.content : x.content + 16] == _SPHERICAL_V1
            ),
            b"".join(data[x.start : x.end] for x in in_entry if x.kind in _SPHERICAL_V2),
        )


def add_mapping(path: Path, boxes: Boxes) -> None:
    """Insert the mapping into a file that FFmpeg wrote. Its `moov` comes last, so no sample moves."""
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            start = _video_path(data)[0].start
        file.seek(start)
        movie = bytearray(file.read())
        for added, depth in ((boxes.in_entry, None), (boxes.in_track, 2)):
            parents = _video_path(movie)[:depth]
            # A sample entry of MOV may end in four zero bytes.
            at = [*_children(movie, parents[-1].content, parents[-1].end)][-1].end
            movie[at:at] = added
            for parent in parents:
                struct.pack_into(">I", movie, parent.start, parent.end - parent.start + len(added))
        file.seek(start)
        file.write(movie)
