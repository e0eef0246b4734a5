"""Streaming a video through a function of frames, keeping its timing, colours, tags and audio.

`source` decodes, `frames` converts to arrays and back, `encoder` chooses how the result is stored, `tracks`
copies the other streams, and `transcoding` connects them. Only this file and `recording` can be imported
without PyAV.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from ..errors import FileError

_PYAV = 18  # as in setup.cfg; another package may have installed a different one


@dataclass(frozen=True)
class Container:
    name: str  # of FFmpeg's muxer
    suffixes: tuple[str, ...]
    codec: str | None = None  # the video encoder that it requires, if any
    holds_ffv1: bool = False
    counts_frames: bool = False  # whether its time base is the frame rate
    holds_chapters: bool = False
    audio_codec: str | None = "pcm_s16le"  # for audio that cannot be copied; None if it holds no audio
    playable_audio: tuple[str, ...] | None = None  # if the muxer accepts codecs that players cannot find
    shared_suffix: tuple[str, bytes] | None = None  # an extension that other files use too, and our signature

    @property
    def holds_rotation(self) -> bool:
        return self.name in ("mp4", "mov", "matroska", "webm")

    def accepts(self, suffix: str, first_bytes: Callable[[], bytes]) -> bool:
        """Whether a file with one of its extensions is a video, and not TypeScript or Squirrel source."""
        if self.shared_suffix is None or suffix != self.shared_suffix[0]:
            return True
        return first_bytes().startswith(self.shared_suffix[1])


_ALL = (
    Container("mp4", (".mp4", ".m4v"), holds_chapters=True, audio_codec="aac"),
    Container(
        "mpegts",
        (".ts", ".mts", ".m2ts"),
        audio_codec="aac",
        playable_audio=("aac", "ac3", "mp2"),
        shared_suffix=(".ts", b"G"),
    ),
    Container(
        "mpeg",
        (".mpg", ".mpeg"),
        "mpeg2video",
        counts_frames=True,
        audio_codec="mp2",
        playable_audio=("ac3", "mp2"),
    ),
    Container("mjpeg", (".mjpeg", ".mjpg"), "mjpeg", audio_codec=None),
    Container("mov", (".mov",), holds_chapters=True),
    Container("matroska", (".mkv",), holds_ffv1=True, holds_chapters=True),
    Container("webm", (".webm",), "libvpx-vp9", holds_chapters=True, audio_codec="libopus"),
    Container("avi", (".avi",), holds_ffv1=True, counts_frames=True),
    Container("nut", (".nut",), holds_ffv1=True, holds_chapters=True, shared_suffix=(".nut", b"nut/")),
    Container("asf", (".wmv", ".asf"), "wmv2", audio_codec="wmav2"),
    Container("yuv4mpegpipe", (".y4m",), "rawvideo", counts_frames=True, audio_codec=None),
)
CONTAINERS = {suffix: container for container in _ALL for suffix in container.suffixes}
MUXERS = {container.name: container for container in _ALL}


class Encoding(NamedTuple):
    """The user's encoder options. None selects the default."""

    codec: str | None = None
    preset: str | None = None
    quality: int | None = None


class Decoding(NamedTuple):
    """How frames are read, and given to the function."""

    max_pixels: int
    at_once: int
    ycbcr: bool  # whether the function takes `YCbCr`
    threaded: bool = False  # several frames at a time; a damaged one then raises `DamagedOnThreads`


class Frames(NamedTuple):
    """Consecutive frames, turned upright."""

    pixels: list[Any]
    orientation: int = 1  # by which they were turned
    is_panorama: bool = False


class DamagedOnThreads(FileError):
    """The video must be decoded on one thread, because threads conceal damage differently in each run."""


class CutShort(str):
    """A notice that is expected if the stream was ended on purpose."""


def _need_extra() -> None:
    if find_spec("av") is None:
        raise ValueError("video needs an extra: install hazetorch[video]")
    found = import_module("av").__version__
    if int(found.partition(".")[0]) != _PYAV:
        raise ValueError(f"video needs PyAV {_PYAV}, not {found}: install hazetorch[video]")


def transcode(*args: Any) -> list[str]:
    """`transcoding.transcode`."""
    _need_extra()
    from .transcoding import transcode

    return transcode(*args)


def sample_frames(*args: Any) -> Any:
    """`sampling.sample_frames`."""
    _need_extra()
    from .sampling import sample_frames

    return sample_frames(*args)


def creation_time(*args: Any) -> Any:
    """`sampling.creation_time`."""
    _need_extra()
    from .sampling import creation_time

    return creation_time(*args)


def check_encoder(*args: Any) -> None:
    """`encoder.check`."""
    _need_extra()
    from .encoder import check

    check(*args)
