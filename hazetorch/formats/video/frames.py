"""From a decoded frame to an array, and from an array to a frame that the encoder takes."""

from fractions import Fraction
from typing import Any

import av
import numpy as np

from ...contract.orientation import as_stored, upright
from ...contract.ycbcr import Frame, YCbCr, map_planes
from . import planes
from .colors import (
    YCGCO,
    Colors,
    chroma_location_for,
    chroma_location_of,
    colors_of,
    is_grey,
    is_rgb,
    without_matrix,
)
from .encoder import TOP_FIRST, bits_of
from .side_data import orientation_of, side_data_of

# swscale's fast default rounds down, which would darken every frame by a level. Its bilinear mode garbles
# 16-bit output. With `interl=-1`, the fields of an interlaced frame are converted separately.
_EXACT = "flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp:interl=-1"
Filter = tuple[str, str]  # its name and its options


def _planes(frame: Any) -> list[np.ndarray]:
    """Views of a grey or planar RGB frame. FFmpeg keeps green first, and red last."""
    dtype = np.dtype("u1" if bits_of(frame.format) == 8 else "<u2")
    rows = [np.frombuffer(plane, dtype).reshape(frame.height, -1) for plane in frame.planes]
    return [plane[:, : frame.width] for plane in (rows[-1], *rows[:-1])]


def _limited_range(dtype: np.dtype) -> tuple[int, float]:
    """The level of black, and the fraction of the full range that is used."""
    unit = 1 << 8 * (dtype.itemsize - 1)
    return 16 * unit, 219 * unit / np.iinfo(dtype).max


class Scaler:
    """FFmpeg's filters. Unlike PyAV's `reformat`, they can place chroma and mark fields."""

    def __init__(self) -> None:
        self._key: object = None
        self._graph: Any = None
        self._chroma_location: str | None = None  # of the first frame

    def run(self, frame: Any, *filters: Filter) -> Any:
        key = frame.width, frame.height, frame.format.name, filters
        if key != self._key:
            self._key = key
            self._graph = graph = av.filter.Graph()
            source = graph.add_buffer(
                width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
            )
            graph.link_nodes(source, *(graph.add(*x) for x in filters), graph.add("buffersink")).configure()
        self._graph.vpush(frame)
        return self._graph.vpull()

    def to_array(self, frame: Any, width: int, height: int, format: str) -> np.ndarray:
        """Full-range `(C, H, W)`, in a planar RGB or grey format."""
        if frame.colorspace == YCGCO and not is_rgb(frame.format):
            return self._from_ycgco(frame, width, height, format)
        colors = colors_of(frame)
        # swscale takes all grey for full range.
        is_limited_grey = is_grey(frame.format) and colors.levels_name == "limited"
        levels = "full" if is_limited_grey else colors.levels_name
        self._chroma_location = self._chroma_location or chroma_location_of(frame)
        options = (
            f"{width}:{height}:in_color_matrix={colors.matrix_name}:in_range={levels}:out_range=full:"
            f"in_chroma_loc={self._chroma_location}"
        )
        pixels = np.stack(_planes(self.run(frame, ("scale", f"{options}:{_EXACT}"), ("format", format))))
        if not is_limited_grey:
            return pixels
        black, used = _limited_range(pixels.dtype)
        stretched = (pixels.astype(np.float32) - black) / used
        return np.rint(stretched.clip(0, np.iinfo(pixels.dtype).max)).astype(pixels.dtype)

    def _from_ycgco(self, frame: Any, width: int, height: int, format: str) -> np.ndarray:
        """swscale lacks this matrix, so it only resamples the planes."""
        with without_matrix(frame):
            levels = colors_of(frame).levels_name
            options = f"{width}:{height}:in_range={levels}:out_range={levels}:{_EXACT}"
            scaled = self.run(frame, ("scale", options), ("format", "yuv444p16le"))
        cr, y, cb = (plane / np.float32(256) for plane in _planes(scaled))
        y = y / 255 if levels == "full" else (y - 16) / 219
        green, orange = ((plane - 128) / (255 if levels == "full" else 224) for plane in (cb, cr))
        rgb = np.stack([y - green + orange, y + green, y - green - orange]).clip(0, 1)
        dtype = np.uint8 if format == "gbrp" else np.uint16
        return np.rint(rgb * np.iinfo(dtype).max).astype(dtype)


class Converter:
    """Arrays are `(C, H, W)` at the size of the encoder's `stream`: RGB or grey, in 8 or 16 bits.

    swscale makes exact planes three times as fast as interleaved pixels. With `ycbcr`, a frame that the
    encoder takes as it is stays in YCbCr.
    """

    def __init__(self, stream: Any, first: Any, ycbcr: bool, notices: list[str]) -> None:
        self.context = stream.codec_context
        self.colors = Colors(self.context.colorspace, self.context.color_range)
        self.plain = "gbrp16le" if bits_of(first.format) > 8 else "gbrp"
        if is_grey(self.context.format):
            self.plain = "gray16le"
        codec = self.context.codec.canonical_name
        self._chroma_location = chroma_location_for(first, codec, stream.container.format.name)
        self._layout = planes.layout_of(self.context.format)
        keeps_chroma = self._chroma_location == chroma_location_of(first)
        self._ycbcr = ycbcr and self._layout in planes.FORMATS and keeps_chroma
        self.orientation = orientation_of(side_data_of(first))
        # Turning must keep each chroma sample on the same pixels, and the subsampling what it was.
        can_turn = self._layout == "yuv420p" and not (first.width % 2 or first.height % 2)
        self._ycbcr &= self.orientation == 1 or can_turn
        self._notices = notices
        self._has_changed_size = False
        self._inward = Scaler()
        self._outward = Scaler()

    def _stays_in_ycbcr(self, frame: Any) -> bool:
        # The rows of an interlaced frame's chroma belong to its fields in turn, not to pairs of rows.
        if not self._ycbcr or frame.interlaced_frame or planes.layout_of(frame.format) != self._layout:
            return False
        return frame.colorspace != YCGCO and colors_of(frame).standard == self.colors.standard

    def to_array(self, frame: Any) -> Frame:
        """Upright."""
        return map_planes(
            lambda x: np.ascontiguousarray(upright(x, self.orientation)), self._as_stored(frame)
        )

    def _as_stored(self, frame: Any) -> Frame:
        """A frame of another size is scaled to fit, between black bars."""
        width = self.context.width
        height = self.context.height
        if (frame.width, frame.height) == (width, height):
            if self._stays_in_ycbcr(frame):
                return planes.from_frame(frame, self.colors.standard)
            return self._inward.to_array(frame, width, height, self.plain)
        if not self._has_changed_size:
            self._has_changed_size = True
            self._notices.append(
                f"its size changes from {width}×{height} to {frame.width}×{frame.height}; "
                "such frames keep their shape within the first size"
            )
        scale = min(width / frame.width, height / frame.height)
        wide, tall = (max(round(side * scale), 1) for side in (frame.width, frame.height))
        left = (width - wide) // 2
        top = (height - tall) // 2
        bars = (0, 0), (top, height - tall - top), (left, width - wide - left)
        return np.pad(self._inward.to_array(frame, wide, tall, self.plain), bars)

    def _from_rgb(self, pixels: np.ndarray, original: Any) -> Any:
        levels = self.colors.levels_name
        if is_grey(self.context.format) and levels == "limited":
            black, used = _limited_range(pixels.dtype)
            pixels = np.rint(pixels * used + black).astype(pixels.dtype)
            levels = "full"
        plain = av.VideoFrame(self.context.width, self.context.height, self.plain)
        for plane, values in zip(_planes(plain), pixels, strict=True):
            plane[:] = values
        options = (
            f"in_range=full:out_range={levels}:out_color_matrix={self.colors.matrix_name}:"
            f"out_chroma_loc={self._chroma_location}:{_EXACT}"
        )
        return self._outward.run(
            plain,
            ("setfield", self._fields(original)),
            ("scale", options),
            ("format", self.context.format.name),
        )

    def to_frame(self, pixels: Frame, original: Any) -> Any:
        """A frame for the encoder, with the timestamp and field order of `original`."""
        pixels = map_planes(lambda plane: as_stored(plane, self.orientation), pixels)
        if isinstance(pixels, YCbCr):
            frame = planes.to_frame(pixels, self.context.format.name)
        else:
            frame = self._from_rgb(pixels, original)
        # Some encoders write the frame's tags, and not the stream's.
        frame.colorspace = self.colors.matrix
        frame.color_range = self.colors.levels
        frame.color_primaries = self.context.color_primaries
        frame.color_trc = self.context.color_trc
        frame.pts = original.pts
        frame.time_base = original.time_base
        frame.duration = original.duration
        return frame

    def _fields(self, original: Any) -> str:
        if not original.interlaced_frame:
            return "prog"
        return "tff" if self.context.field_order in TOP_FIRST else "bff"
