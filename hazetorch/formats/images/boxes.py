"""The box structure that JPEG 2000, JPEG XL, HEIF and MP4 share."""

import struct
from collections.abc import Iterator


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each box's type and content."""
    at = 0
    while at + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        start = at + 8
        if size == 1:
            (size,) = struct.unpack_from(">Q", data, start)
            start += 8
        end = max(at + size, start) if size else len(data)
        yield kind, data[start:end]
        at = end


def pack(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I4s", len(content) + 8, kind) + content


def box_name(kind: bytes, noun: str = "box") -> str:
    """For a notice."""
    name = kind.decode("latin-1").strip()
    return f"{name} {noun}" if name.isascii() and name.isprintable() and name else "unknown data"
