"""Colour matrices and ranges of frames, and which of them an output can signal."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import av
import numpy as np

from ...contract.ycbcr import Standard

# As ITU-T H.273 and FFmpeg number them.
_RGB = 0
_BT709 = 1
UNSTATED = 2
YCGCO = 8
_UNSUPPORTED = {10: "BT.2020 with constant luminance", 14: "ICtCp"}
_BT601 = (UNSTATED, 5, 6)
_MATRIX_NAMES = {_BT709: "bt709", 4: "fcc", 7: "smpte240m", 9: "bt2020"}
_RED_AND_BLUE = {
    "bt601": (0.299, 0.114),
    "bt709": (0.2126, 0.0722),
    "fcc": (0.30, 0.11),
    "smpte240m": (0.212, 0.087),
    "bt2020": (0.2627, 0.0593),
}
_UNSTATED_RANGE = 0
_LIMITED = 1
_FULL = 2

_CODECS_WITH_BOTH = ("h264", "hevc", "vp9", "av1")
_CODECS_WITH_MATRIX = ("mpeg2video", "prores")
_CONTAINERS_WITH_RANGE = ("matroska", "yuv4mpegpipe")
_CODECS_WITH_LEFT_CHROMA = ("mpeg2video", "mpeg4")
_CONTAINERS_WITH_CHROMA_LOCATION = ("matroska", "webm", "yuv4mpegpipe")


class Colors(NamedTuple):
    """FFmpeg's tags for the matrix between RGB and YUV, and for the range of the samples."""

    matrix: int = UNSTATED
    levels: int = _UNSTATED_RANGE

    @property
    def matrix_name(self) -> str:
        return _MATRIX_NAMES.get(self.matrix, "bt601")

    @property
    def levels_name(self) -> str:
        return "full" if self.levels == _FULL else "limited"

    @property
    def standard(self) -> Standard:
        black, white = (0.0, 255.0) if self.levels == _FULL else (16.0, 235.0)
        return Standard(*_RED_AND_BLUE[self.matrix_name], black, white)


def is_rgb(format: Any) -> bool:
    return bool(format.is_rgb or format.has_palette)


def is_grey(format: Any) -> bool:
    return not is_rgb(format) and sum(not part.is_alpha for part in format.components) == 1


def colors_of(frame: Any) -> Colors:
    """A frame's matrix and range. RGB is full range, and so is grey unless its tag says otherwise."""
    if is_rgb(frame.format):
        return Colors(UNSTATED, _FULL)
    if is_grey(frame.format):
        return Colors(UNSTATED, frame.color_range or _FULL)
    if frame.colorspace > max(_MATRIX_NAMES):
        name = _UNSUPPORTED.get(frame.colorspace, f"number {frame.colorspace}")
        raise ValueError(
            f"its colour matrix, {name}, is not supported; convert it to BT.709 with FFmpeg's zscale"
        )
    matrix = UNSTATED if frame.colorspace == _RGB else frame.colorspace
    return Colors(matrix, _FULL if frame.format.name.startswith("yuvj") else frame.color_range)


def colors_for(first: Any, format: Any, codec: str, container: str, notices: list[str]) -> Colors:
    """Those of the `first` frame if the output can signal them, otherwise those that players assume."""
    if is_rgb(format):
        return Colors(_RGB, _FULL)
    if is_grey(format) and is_grey(first.format) and container in _CONTAINERS_WITH_RANGE:
        return colors_of(first)
    if is_grey(format) or codec == "mjpeg":  # JPEG is always BT.601
        return Colors(UNSTATED, _FULL)

    wanted = colors_of(first)
    if is_rgb(first.format) or is_grey(first.format) or wanted.matrix == YCGCO:
        wanted = Colors(_BT709, _LIMITED)
    if codec in _CODECS_WITH_BOTH:
        return wanted
    if codec in _CODECS_WITH_MATRIX:
        return Colors(wanted.matrix, _LIMITED)
    if container == "matroska" and codec == "ffv1":
        return wanted

    if wanted.matrix not in _BT601 and not is_grey(first.format):
        notices.append(f"its colours were converted to BT.601: {codec} in {container} cannot state others")
    return Colors(UNSTATED, wanted.levels if container == "yuv4mpegpipe" else _LIMITED)


@contextmanager
def without_matrix(frame: Any) -> Iterator[None]:
    """swscale refuses a frame with a matrix that it lacks, even to resample it."""
    matrix = frame.colorspace
    frame.colorspace = UNSTATED
    try:
        yield
    finally:
        frame.colorspace = matrix


def chroma_location_of(first: Any) -> str:
    """PyAV hides it, but swscale obeys it. So this upsamples a ramp with the frame's properties."""
    if is_rgb(first.format) or is_grey(first.format):
        return "left"
    with without_matrix(first):
        probe = first.reformat(16, 16, "yuv420p")
        if probe is first:
            probe = first.reformat(32, 32).reformat(16, 16)
    ramp = np.arange(8, dtype=np.uint8) * 32
    for plane, values in zip(probe.planes[1:], (ramp, ramp[:, None]), strict=True):
        np.frombuffer(plane, np.uint8).reshape(8, -1)[:, :8] = values
    full = probe.reformat(format="yuv444p", interpolation=av.video.reformatter.Interpolation.BILINEAR)
    # A sample that lies on the first pixel of its pair gives that pixel its own value.
    is_left, is_top = (
        np.frombuffer(plane, np.uint8).reshape(16, -1)[8, 8] > 126 for plane in full.planes[1:]
    )
    if is_left and is_top and not first.interlaced_frame:
        return "topleft"
    return "left" if is_left else "center"


def chroma_location_for(first: Any, codec: str, container: str) -> str:
    """That of the `first` frame if the output can signal it, otherwise the one that players assume."""
    if codec in _CODECS_WITH_LEFT_CHROMA:
        return "left"
    signals = codec in ("h264", "hevc") or container in _CONTAINERS_WITH_CHROMA_LOCATION
    return chroma_location_of(first) if signals and codec != "mjpeg" else "center"
