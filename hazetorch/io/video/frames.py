"""From a decoded frame to an array, and from an array to a frame that the encoder takes."""

from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from .colors import Colors, colors_of, is_grey
from .encoder import TOP_FIRST, bits_of

# swscale's fast default rounds down, which would darken every frame by a level. Its bilinear mode garbles
# 16-bit output.
_EXACT = (
    Interpolation.BICUBIC
    | Interpolation.ACCURATE_RND
    | Interpolation.FULL_CHR_H_INT
    | Interpolation.FULL_CHR_H_INP
)


def _planes(frame: Any) -> list[np.ndarray]:
    """Views of a grey or planar RGB frame. FFmpeg keeps green first, and red last."""
    dtype = np.dtype("u1" if bits_of(frame.format) == 8 else "<u2")
    rows = [np.frombuffer(plane, dtype).reshape(frame.height, -1) for plane in frame.planes]
    return [plane[:, : frame.width] for plane in (rows[-1], *rows[:-1])]


class Converter:
    """Arrays are `(C, H, W)` at the size of the encoder's `stream`: RGB or grey, in 8 or 16 bits.

    swscale makes exact planes three times as fast as interleaved pixels, and the kernels want planes too.
    """

    def __init__(self, stream: Any, first: Any) -> None:
        self.context = stream.codec_context
        self.colors = Colors(self.context.colorspace, self.context.color_range)
        self.plain = "gbrp16le" if bits_of(first.format) > 8 else "gbrp"
        if is_grey(self.context.format):
            self.plain = "gray16le"
        self._inward: Any = VideoReformatter()
        self._outward: Any = VideoReformatter()

    def to_array(self, frame: Any) -> np.ndarray:
        colors = colors_of(frame)
        plain = self._inward.reformat(
            frame,
            self.context.width,
            self.context.height,
            self.plain,
            src_colorspace=colors.matrix_name,
            dst_colorspace=colors.matrix_name,
            src_color_range=colors.levels_name,
            dst_color_range="JPEG",
            interpolation=_EXACT,
        )
        return np.stack(_planes(plain))

    def to_frame(self, pixels: np.ndarray, original: Any) -> Any:
        """A frame for the encoder, with the timestamp and field order of `original`."""
        plain = av.VideoFrame(self.context.width, self.context.height, self.plain)
        for plane, values in zip(_planes(plain), pixels, strict=True):
            plane[:] = values
        frame = self._outward.reformat(
            plain,
            format=self.context.format,
            src_colorspace=self.colors.matrix_name,
            dst_colorspace=self.colors.matrix_name,
            src_color_range="JPEG",
            dst_color_range=self.colors.levels_name,
            interpolation=_EXACT,
        )
        if original.interlaced_frame:
            frame = self._interlaced(frame, original)
        # Some encoders write the frame's tags, and not the stream's.
        frame.colorspace = self.colors.matrix
        frame.color_primaries = self.context.color_primaries
        frame.color_trc = self.context.color_trc
        frame.pts = original.pts
        frame.time_base = original.time_base
        frame.duration = original.duration
        return frame

    def _interlaced(self, frame: Any, original: Any) -> Any:
        """Only a filter can mark a frame's fields."""
        graph = av.filter.Graph()
        source = graph.add_buffer(
            width=frame.width, height=frame.height, format=frame.format, time_base=original.time_base
        )
        marker = graph.add("setfield", "tff" if self.context.field_order in TOP_FIRST else "bff")
        graph.link_nodes(source, marker, graph.add("buffersink")).configure()
        graph.vpush(frame)
        return graph.vpull()
