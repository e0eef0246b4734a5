"""Writing a TIFF as rows arrive. tifffile would re-encode tags, and cannot keep a maker note's offset."""

import io
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, PHOTOMETRIC, PLANARCONFIG, PREDICTOR, SAMPLEFORMAT

from ...metadata import ifd
from ...metadata.ifd import LONG, LONG8, SHORT
from ...picture import Picture, Storage
from .tags import TAG, tags_for

# On photographs, the next level saves 3% and takes twice as long.
_deflate = partial(imagecodecs.deflate_encode, level=1)
_CODECS: dict[int, Any] = {
    COMPRESSION.NONE: bytes,
    COMPRESSION.LZW: imagecodecs.lzw_encode,
    COMPRESSION.ADOBE_DEFLATE: _deflate,
    COMPRESSION.DEFLATE: _deflate,
    COMPRESSION.ZSTD: imagecodecs.zstd_encode,
}
_SAMPLE_FORMATS = {"u": SAMPLEFORMAT.UINT, "i": SAMPLEFORMAT.INT, "f": SAMPLEFORMAT.IEEEFP}
_STRIP_BYTES = 2**18
_CLASSIC_BYTES = 2**31 + 2**29  # LZW can grow its input by half
_LAYOUT = {TAG[name] for name in ("ImageWidth", "ImageLength", "TileWidth", "TileLength", "RowsPerStrip")}


@dataclass
class _Page:
    waiting: list[np.ndarray] = field(default_factory=list)  # rows that do not fill a strip or tile yet
    offsets: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)


class Writer:
    """Takes rows from the top. The pixels of `picture` give only the dtype and the bands.

    The file has its header, then the strips or tiles, then the tags. A maker note keeps its offset.
    """

    def __init__(
        self, file: BinaryIO, picture: Picture, height: int, width: int, pool: Executor | None = None
    ) -> None:
        self.file = file
        self.map = pool.map if pool else map
        self.tags, self.notices = tags_for(picture.meta)
        self.note = self.tags.maker_note()
        self.dtype = picture.pixels.dtype.newbyteorder(self.tags.order)
        row_bytes = width * picture.pixels.shape[-1] * self.dtype.itemsize
        self.tags.big |= height * row_bytes > _CLASSIC_BYTES
        self.storage = self._storage_like(picture)
        # The size of a piece.
        self.rows, self.columns = self.storage.tile or (
            self.storage.rows or max(1, _STRIP_BYTES // row_bytes),
            width,
        )
        self._describe_layout(height, width)
        self._describe_samples(picture)

        self.image = _Page()
        self.mask = _Page()
        self.rows_left = height
        self.end = len(self.tags.header(0))

    def _storage_like(self, picture: Picture) -> Storage:
        storage = picture.storage or Storage(
            None, None, COMPRESSION.ADOBE_DEFLATE, predictor=True, rgb=picture.bands.color == (0, 1, 2)
        )
        if storage.compression not in _CODECS:
            self.notices.append("stored with lossless Deflate in place of its own compression")
            storage = storage._replace(compression=COMPRESSION.ADOBE_DEFLATE, predictor=True)
        if storage.compression == COMPRESSION.NONE or self.dtype.kind == "f":
            storage = storage._replace(predictor=False)
        return storage

    def _put(self, name: str, *values: int, kind: int = SHORT) -> None:
        self.tags.put(TAG[name], kind, *values)

    def _describe_layout(self, height: int, width: int) -> None:
        self._put("ImageWidth", width, kind=LONG)
        self._put("ImageLength", height, kind=LONG)
        if self.storage.tile:
            self._put("TileLength", self.rows, kind=LONG)
            self._put("TileWidth", self.columns, kind=LONG)
        else:
            self._put("RowsPerStrip", self.rows, kind=LONG)
        self._put("PlanarConfiguration", PLANARCONFIG.CONTIG)
        self._put("Compression", self.storage.compression)
        if self.storage.predictor or TAG["Predictor"] in self.tags.entries:
            self._put("Predictor", PREDICTOR.HORIZONTAL if self.storage.predictor else PREDICTOR.NONE)

    def _describe_samples(self, picture: Picture) -> None:
        count = picture.pixels.shape[-1]
        rgb = self.storage.rgb and count > 2
        self._put("PhotometricInterpretation", PHOTOMETRIC.RGB if rgb else PHOTOMETRIC.MINISBLACK)
        self._put("SamplesPerPixel", count)
        self._put("BitsPerSample", *[8 * self.dtype.itemsize] * count)
        if self.dtype.kind != "u" or TAG["SampleFormat"] in self.tags.entries:
            self._put("SampleFormat", *[_SAMPLE_FORMATS[self.dtype.kind]] * count)

        bands = picture.bands
        alpha = EXTRASAMPLE.ASSOCALPHA if bands.premultiplied else EXTRASAMPLE.UNASSALPHA
        extras = range(3 if rgb else 1, count)
        if extras:
            self._put(
                "ExtraSamples", *(alpha if i == bands.alpha else EXTRASAMPLE.UNSPECIFIED for i in extras)
            )

    def _padded(self, piece: np.ndarray) -> np.ndarray:
        """Tiles are whole even at the edge."""
        if not self.storage.tile:
            return piece
        height, width, _ = piece.shape
        return np.pad(piece, ((0, self.rows - height), (0, self.columns - width), (0, 0)))

    def _encode(self, piece: np.ndarray) -> bytes:
        piece = self._padded(piece)
        if self.storage.predictor:
            piece = imagecodecs.delta_encode(np.ascontiguousarray(piece), axis=1)
        compress = _CODECS[self.storage.compression]
        return bytes(compress(piece.astype(self.dtype, copy=False).tobytes()))

    def _encode_mask(self, piece: np.ndarray) -> bytes:
        return bytes(_deflate(np.packbits(self._padded(piece), axis=1).tobytes()))

    def _seek_free(self, size: int) -> int:
        """Seek to the next even offset that has `size` bytes outside the maker note."""
        if self.note:
            after_note = self.note.offset + len(self.note.data)
            if self.note.offset <= self.end + size and self.end < after_note:
                self.end = after_note
        start = self.file.seek(self.end + self.end % 2)
        self.end = start + size
        return start

    def _write_ready(self, page: _Page, rows: np.ndarray, encode: Callable[[np.ndarray], bytes]) -> None:
        """Add rows to a page, and write the strips or tiles that are complete."""
        page.waiting.append(rows)
        ready = sum(map(len, page.waiting))
        if self.rows_left:
            ready -= ready % self.rows
        if not ready:
            return
        rows = np.concatenate(page.waiting) if len(page.waiting) > 1 else rows
        page.waiting = [rows[ready:].copy()] if ready < len(rows) else []
        pieces = (
            rows[y : y + self.rows, x : x + self.columns]
            for y in range(0, ready, self.rows)
            for x in range(0, rows.shape[1], self.columns)
        )
        for data in self.map(encode, pieces):
            page.offsets.append(self._seek_free(len(data)))
            page.sizes.append(self.file.write(data))

    def add(self, pixels: np.ndarray, valid: np.ndarray | None = None) -> None:
        """Add the next rows, with those of the internal mask. The last of them finish the file."""
        self.rows_left -= len(pixels)
        self._write_ready(self.image, pixels, self._encode)
        if self.storage.masked and valid is not None:
            self._write_ready(self.mask, valid[..., None], self._encode_mask)
        if self.rows_left == 0:
            self._finish()

    def _mask_tags(self) -> ifd.Directory:
        """As GDAL writes them: one bit a pixel, in the layout of the image."""
        tags = ifd.Directory(self.tags.order, self.tags.big)
        tags.entries = {tag: entry for tag, entry in self.tags.entries.items() if tag in _LAYOUT}
        tags.put(TAG["NewSubfileType"], LONG, FILETYPE.MASK)
        tags.put(TAG["PhotometricInterpretation"], SHORT, PHOTOMETRIC.MASK)
        tags.put(TAG["Compression"], SHORT, COMPRESSION.ADOBE_DEFLATE)
        tags.put(TAG["BitsPerSample"], SHORT, 1)
        tags.put(TAG["SamplesPerPixel"], SHORT, 1)
        return tags

    def _write_tags(self, tags: ifd.Directory, page: _Page, following: int = 0) -> int:
        """Returns their offset."""
        piece = "Tile" if self.storage.tile else "Strip"
        kind = LONG8 if tags.big else LONG
        tags.put(TAG[f"{piece}Offsets"], kind, *page.offsets)
        tags.put(TAG[f"{piece}ByteCounts"], kind, *page.sizes)
        note_at = self.note.offset if self.note else None
        pack = partial(ifd.pack, tags, big=tags.big, note_at=note_at, following=following)
        start = self._seek_free(len(pack(0)))
        self.file.write(pack(start))
        return start

    def _finish(self) -> None:
        following = self._write_tags(self._mask_tags(), self.mask) if self.mask.offsets else 0
        start = self._write_tags(self.tags, self.image, following)
        self.file.seek(0)
        self.file.write(self.tags.header(start))
        if self.note:
            self.file.seek(self.note.offset)
            self.file.write(self.note.data)


def write(picture: Picture, quality: int) -> tuple[bytes, list[str]]:
    buffer = io.BytesIO()
    writer = Writer(buffer, picture, *picture.pixels.shape[:2])
    writer.add(picture.pixels, picture.valid)
    return buffer.getvalue(), writer.notices
