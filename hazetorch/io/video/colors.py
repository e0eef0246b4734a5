"""Colour matrices and ranges of frames, and which of them an output can signal."""

from typing import Any, NamedTuple

# As ITU-T H.273 and FFmpeg number them.
_RGB = 0
_BT709 = 1
UNSTATED = 2
_BT601 = (UNSTATED, 5, 6)
_MATRIX_NAMES = {_BT709: "ITU709", 4: "FCC", 7: "SMPTE240M", 9: "BT2020", 10: "BT2020"}
_UNSTATED_RANGE = 0
_LIMITED = 1
_FULL = 2

_CODECS_WITH_BOTH = ("h264", "hevc", "vp9", "av1")
_CODECS_WITH_MATRIX = ("mpeg2video", "prores")


class Colors(NamedTuple):
    """FFmpeg's tags for the matrix between RGB and YUV, and for the range of the samples."""

    matrix: int = UNSTATED
    levels: int = _UNSTATED_RANGE

    @property
    def matrix_name(self) -> str:
        return _MATRIX_NAMES.get(self.matrix, "ITU601")

    @property
    def levels_name(self) -> str:
        return "JPEG" if self.levels == _FULL else "MPEG"


def is_rgb(format: Any) -> bool:
    return bool(format.is_rgb or format.has_palette)


def is_grey(format: Any) -> bool:
    return not is_rgb(format) and sum(not part.is_alpha for part in format.components) == 1


def colors_of(frame: Any) -> Colors:
    """A frame's matrix and range. Grey and RGB count as full range, whatever their tags say."""
    if is_rgb(frame.format) or is_grey(frame.format):
        return Colors(UNSTATED, _FULL)
    matrix = UNSTATED if frame.colorspace == _RGB else frame.colorspace
    return Colors(matrix, _FULL if frame.format.name.startswith("yuvj") else frame.color_range)


def colors_for(first: Any, format: Any, codec: str, container: str, notices: list[str]) -> Colors:
    """Those of the `first` frame if the output can signal them, otherwise those that players assume."""
    if is_rgb(format):
        return Colors(_RGB, _FULL)
    if is_grey(format) or codec == "mjpeg":  # JPEG is always BT.601
        return Colors(UNSTATED, _FULL)

    wanted = colors_of(first)
    if is_rgb(first.format) or is_grey(first.format):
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
