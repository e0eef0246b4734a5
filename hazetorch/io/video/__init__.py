"""Streaming a video through a function of RGB frames, keeping its timing, colours, tags and sound.

`source` decodes, `frames` goes to RGB and back, `encoder` picks how the result is stored, `tracks` passes on
all that is no picture, and `transcoding` ties them together. Only this file works without PyAV.
"""

from importlib.util import find_spec
from typing import Any, NamedTuple

CONTAINERS = {
    **dict.fromkeys((".mp4", ".m4v"), "mp4"),
    **dict.fromkeys((".ts", ".mts", ".m2ts"), "mpegts"),
    **dict.fromkeys((".mpg", ".mpeg"), "mpeg"),
    **dict.fromkeys((".mjpeg", ".mjpg"), "mjpeg"),
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".nut": "nut",
    ".y4m": "yuv4mpegpipe",
}


class Encoding(NamedTuple):
    """The user's wishes for the encoder. None leaves the choice to us."""

    codec: str | None = None
    preset: str | None = None
    quality: int | None = None


def _need_extra() -> None:
    if find_spec("av") is None:
        raise ValueError("video needs an extra: install hazetorch[video]")


def transcode(*args: Any) -> list[str]:
    """`transcoding.transcode`."""
    _need_extra()
    from .transcoding import transcode

    return transcode(*args)


def check_encoder(*args: Any) -> None:
    """`encoder.check`."""
    _need_extra()
    from .encoder import check

    check(*args)
