"""Reading a video once, from its start to its end, so that it may be a pipe."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from . import CutShort, DamagedOnThreads
from .clock import Clock

# Only the video containers: a playlist under a video's name could make FFmpeg open other files or URLs.
_DEMUXERS = "mov,matroska,avi,mpegts,mpeg,mjpeg,jpeg_pipe,nut,yuv4mpegpipe,asf,flv,h264,hevc"
_PROBE_MICROSECONDS = 500_000  # of a live stream; by default FFmpeg watches five seconds before it starts
_STATE_DURATION = ("matroska", "flv")  # for others, FFmpeg estimates it from what is there
_WITHOUT_PAUSES = ("mpegts", "mpeg", "flv")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")  # the object that states the file's size
ANY_BYTES: dict[str, Any] = {"metadata_errors": "surrogateescape"}  # keeps tags in any encoding


def open_video(source: Any, hurry: bool = False) -> Any:
    """Open a path, or anything with `read`. In a `hurry`, sound that starts late is missed."""
    options = {"format_whitelist": _DEMUXERS}
    if isinstance(source, Path):
        source = f"file:{source}"
    else:
        options["fpsprobesize"] = "5"
    if hurry:
        options["analyzeduration"] = str(_PROBE_MICROSECONDS)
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
    except IndexError:  # PyAV's, after it has flushed the streams that it knows
        notices.append("a stream that began after the start was dropped")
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


def start_of(reader: Any, container: str, is_recorded: bool) -> Fraction:
    """The time that becomes 0. A camera's clock starts anywhere, which only the MPEG containers expect."""
    has_any_clock = is_recorded or reader.format.name in _WITHOUT_PAUSES
    if not has_any_clock or container in _WITHOUT_PAUSES:
        return Fraction(0)
    return Fraction(reader.start_time or 0, av.time_base)


def _fill_times(packet: Any, ends: dict[int, int]) -> None:
    """The first packets of sound in a pipe come without times. `ends` has each stream's latest end."""
    context = packet.stream.codec_context
    if not packet.duration and context and context.sample_rate:
        packet.duration = round(context.frame_size / (context.sample_rate * packet.time_base))
    if packet.pts is None:
        packet.pts = ends.get(packet.stream.index, packet.stream.start_time or 0)
    ends[packet.stream.index] = packet.pts + (packet.duration or 0)


def _retime(packet: Any, clock: Clock, ends: dict[int, int]) -> bool:
    """Repair the times of a packet of another stream. False if an edit list has cut it out."""
    is_sound = packet.stream.type == "audio"
    if is_sound and packet.size:
        _fill_times(packet, ends)
    if packet.pts is None or not packet.size:
        return True
    # The packet that ends at 0 primes the decoder.
    if packet.is_discard and packet.pts + (packet.duration or 0) != 0:
        return False
    time = clock.place(packet.stream.index, packet.pts, packet.duration or 0, packet.time_base, not is_sound)
    packet.dts = packet.pts = time
    return True


def contents(
    reader: Any, notices: list[str], threaded: bool = False, start: Fraction = Fraction(0)
) -> Iterator[Any]:
    """The video's frames and the other streams' packets, in file order, and timed from `start`.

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
    clock = Clock(start, reader.format.name in _WITHOUT_PAUSES, notices)
    ends: dict[int, int] = {}
    for packet in _packets(reader, notices):
        if packet.pts is not None and packet.time_base:
            end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.stream.index != video.index:
            if _retime(packet, clock, ends):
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
            if frame.pts is None or guessed:
                frame.pts = 0 if last is None else last + period
            last = frame.pts
            frame.pts = clock.place(video.index, frame.pts, period, video.time_base)
            frame.time_base = video.time_base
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
