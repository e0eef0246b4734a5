"""Decoding a page in blocks of rows. Its pieces are strips or tiles, stored plane by plane."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

BLOCK_PIXELS = 4_000_000


def rows_at_once(page: Any) -> int:
    """The fewest rows that can be decoded alone."""
    if page.is_final:  # stored as one array
        return 1
    if page.is_tiled:
        return int(page.tilelength)
    return int(min(page.rowsperstrip, page.imagelength))


def _read_rows(page: Any, plane: int, top: int, out: np.ndarray) -> None:
    """Read rows from a page that is stored as one array."""
    file = page.parent.filehandle
    file.seek(page.dataoffsets[0] + (plane * page.imagelength + top) * out[0].nbytes)
    stored = page.dtype.newbyteorder(page.parent.byteorder)
    out[...] = np.frombuffer(file.read(out.nbytes), stored).reshape(out.shape)


def _decode_pieces(page: Any, plane: int, top: int, out: np.ndarray) -> None:
    file = page.parent.filehandle
    rows = rows_at_once(page)
    across = math.ceil(page.imagewidth / page.tilewidth) if page.is_tiled else 1
    down = math.ceil(page.imagelength / rows)
    first = (plane * down + top // rows) * across
    for index in range(first, first + math.ceil(len(out) / rows) * across):
        file.seek(page.dataoffsets[index])
        data = file.read(page.databytecounts[index])
        if not data:  # sparse files leave out empty tiles
            continue
        piece, place, _ = page.decode(data, index, jpegtables=page.jpegtables)
        _, _, y, x, _ = place
        _, height, width, _ = piece.shape
        room = out[y - top : y - top + height, x : x + width]
        room[...] = piece[0, : room.shape[0], : room.shape[1]]  # tiles may extend past the image


def decode_blocks(page: Any) -> Iterator[np.ndarray]:
    """Arrays `(rows, W, bands)` of about `BLOCK_PIXELS` pixels, from the top."""
    planes, _, height, width, samples = page.shaped
    rows = rows_at_once(page)
    step = rows * max(1, BLOCK_PIXELS // (rows * width))
    fill = _read_rows if page.is_final else _decode_pieces
    for top in range(0, height, step):
        block = np.full((min(step, height - top), width, planes, samples), page.nodata, page.dtype)
        for plane in range(planes):
            fill(page, plane, top, block[:, :, plane])
        # One row of tall tiles can be much larger than a block.
        parts = min(len(block), math.ceil(len(block) * width / BLOCK_PIXELS))
        yield from np.array_split(block.reshape(len(block), width, -1), parts)
