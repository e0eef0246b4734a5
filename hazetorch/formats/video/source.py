"""Reading a video once, from its start to its end, so that it may be a pipe."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av

from . import CutShort, DamagedOnThreads

# Only the video containers: a playlist under a video's name could make FFmpeg open other files or URLs.
_DEMUXERS = "mov,matroska,avi,mpegts,mpeg,mjpeg,jpeg_pipe,nut,yuv4mpegpipe,asf,flv,h264,hevc"
_PROBE_MICROSECONDS = 500_000  # of a live stream; by default FFmpeg watches five seconds before it starts
_STATE_DURATION = ("matroska", "flv")  # for others, FFmpeg estimates it from what is there
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")  # the object that states the file's size
ANY_BYTES: dict[str, Any] = {"metadata_errors": "surrogateescape"}  # keeps tags in any encoding


def open_video(source: Any) -> Any:
    """Open a path, or anything with `read`."""
    options = {"format_whitelist": _DEMUXERS}
    if isinstance(source, Path):
        source = f"file:{source}"
    else:
        options |= {"analyzeduration": str(_PROBE_MICROSECONDS), "fpsprobesize": "5"}
    try:
        return av.open(source, "r", options=options, **ANY_BYTES)
    except av.FFmpegError as error:
        if isinstance(error, PermissionError | FileNotFoundError):
            raise
        raise ValueError("not a supported video, or it is damaged or cut short") from error


def _packets(reader: Any, notices: list[str]) -> Iterator[Any]:
    """Demux. A truncated stream ends like a complete one, with an empty packet that flushes the decoder."""
    try:
        yield from reader.demux()
    except av.InvalidDataError:
        notices.append(CutShort("it is cut short, or damaged from some point on"))
        last = av.Packet()
        last.stream = reader.streams.video[0]
        yield last


def _is_short_asf(reader: Any) -> bool:
    if not reader.name.startswith("file:"):
        return False
    with open(reader.name.removeprefix("file:"), "rb") as file:
        _, _, properties = file.read(2**16).partition(_ASF_PROPERTIES)
    return bool(int.from_bytes(properties[24:32], "little") > reader.size)


def contents(reader: Any, notices: list[str], threaded: bool = False) -> Iterator[Any]:
    """The video's frames and the other streams' packets, in file order.

    Only damaged frames are left out.
    """
    video = reader.streams.video[0]
    if threaded:
        video.thread_type = "AUTO"
    period = round(1 / ((video.guessed_rate or 25) * video.time_base)) or 1
    # AVI keeps no presentation times, and FFmpeg's guesses fail where frames are reordered.
    is_avi = reader.format.name == "avi"
    packets = 0
    damaged = 0
    last = None
    end = 0.0  # of all streams, in seconds
    for packet in _packets(reader, notices):
        if packet.pts is not None and packet.time_base:
            end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index != video.index:
            yield packet
            continue
        packets += packet.size > 0
        try:
            frames = video.decode(packet)
        except (av.InvalidDataError, av.error.ArgumentError):  # the second is for half a raw frame
            damaged += 1
            frames = []
        if threaded and (damaged or any(frame.is_corrupt for frame in frames)):
            raise DamagedOnThreads
        for frame in frames:
            guessed = is_avi and video.codec_context.has_b_frames
            if frame.pts is None or guessed or (last is not None and frame.pts <= last):
                frame.pts = 0 if last is None else last + period
            frame.time_base = video.time_base
            last = frame.pts
            yield frame

    if damaged:
        notices.append(CutShort(f"{damaged} damaged or cut-off frames were left out"))
    stated = (reader.duration or 0) / av.time_base
    lacks_frames = reader.format.name.startswith("mov") and packets < video.frames
    # AVI also counts the empty frames that stand for a pause, so its count is compared with the time.
    if lacks_frames or (is_avi and end < (video.frames - 2) * video.time_base):
        notices.append(CutShort(f"it is cut short: it lists {video.frames} frames, but holds {packets}"))
    elif reader.format.name == "asf" and _is_short_asf(reader):
        notices.append(CutShort("it is cut short: it is smaller than its header states"))
    elif reader.format.name.startswith(_STATE_DURATION) and end < stated - 2 * period * video.time_base - 0.1:
        notices.append(CutShort(f"it is cut short: it states {stated:.1f} s, but holds {end:.1f} s"))
