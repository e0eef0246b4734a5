"""Made-up metadata for tests."""

import struct

from hazetorch.formats.images.boxes import boxes, pack

XMP = b'<x:xmpmeta><rdf:Description drone:GimbalYawDegree="+45.0" tiff:Orientation="1"/></x:xmpmeta>'
IPTC = b"\x1c\x02\x78\x00\x07Caption"
NOTE_AT = 300
LENS = b"Lens 10-20mm\0"


def exif_block(orientation=1, preview=b""):
    """Its maker note points to the lens by an offset from the start of the block, as most do."""

    def directory(entries, following=0):
        return (
            struct.pack("<H", len(entries))
            + b"".join(struct.pack("<HHII", *e) for e in entries)
            + struct.pack("<I", following)
        )

    parts = {
        0: b"II*\0\x08\0\0\0"
        + directory([(274, 3, 1, orientation), (34665, 4, 1, 100)], 200 * bool(preview)),
        100: directory([(37500, 7, 4 + len(LENS), NOTE_AT), (40962, 3, 1, 96), (40963, 4, 1, 64)]),
        200: directory([(513, 4, 1, 400), (514, 4, 1, len(preview))]),
        NOTE_AT: struct.pack("<I", NOTE_AT + 4) + LENS,
        400: preview,
    }
    return b"".join(part.ljust(100, b"\0") for part in parts.values())


def segment(marker, content):
    return bytes((0xFF, marker)) + (len(content) + 2).to_bytes(2) + content


def jp2_header(data):
    return dict(boxes(dict(boxes(bytes(data)))[b"jp2h"]))


def with_jp2_box(data, kind, content):
    """None removes the box from the header."""
    header = jp2_header(data) | {kind: content}
    top = dict(boxes(bytes(data))) | {b"jp2h": b"".join(pack(*box) for box in header.items() if box[1])}
    return b"".join(pack(*box) for box in top.items())
