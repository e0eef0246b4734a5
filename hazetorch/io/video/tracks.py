"""Sound, subtitles and attachments: copied where the container takes them, else converted or named."""

import io
from collections.abc import Callable
from typing import Any

import av

Copier = Callable[[Any], None]
_SILENT = ("mjpeg", "yuv4mpegpipe")
_MPEG_SOUND = {"mpeg": ("ac3", "mp2"), "mpegts": ("aac", "ac3", "mp2")}
_SOUND = {"webm": "libopus", "mpeg": "mp2", "mp4": "aac", "mpegts": "aac"}  # the others take plain samples


def _fits(stream: Any, container: str) -> bool:
    """Muxers refuse a codec as late as the header, so try one."""
    try:
        with av.open(io.BytesIO(), "w", container) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    # The MPEG muxers take anything, as private data that no player finds again.
    if not container.startswith("mpeg") or stream.container.format.name == container:
        return True
    return stream.name in _MPEG_SOUND[container]


def _copier(output: Any, stream: Any) -> Copier:
    copy = output.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(stream.metadata)

    def write(packet: Any) -> None:
        if packet is not None and packet.size:
            packet.stream = copy
            output.mux(packet)

    return write


def _converter(output: Any, stream: Any, codec: str) -> Copier:
    rates = av.Codec(codec, "w").audio_rates or [stream.rate]
    sound = output.add_stream(
        codec, stream.rate if stream.rate in rates else 48000, layout=f"{stream.channels}c"
    )
    sound.metadata.update(stream.metadata)

    def write(packet: Any) -> None:
        for frame in [None] if packet is None else stream.decode(packet):
            output.mux(sound.encode(frame))

    return write


def add_tracks(output: Any, source: Any, video: Any, notices: list[str]) -> dict[int, Copier]:
    """A function for each stream that is kept, which takes its packets and at last None."""
    tracks = {}
    container = output.format.name
    for stream in source.streams:
        chapter_text = stream.type == "data" and source.chapters() and stream.name == "bin_data"
        if stream.index == video.index or chapter_text:
            continue
        if stream.type in ("audio", "subtitle") and container not in _SILENT and _fits(stream, container):
            tracks[stream.index] = _copier(output, stream)
        elif stream.type == "audio" and container not in _SILENT:
            codec = _SOUND.get(container, "pcm_s16le")
            tracks[stream.index] = _converter(output, stream, codec)
            notices.append(f"its {stream.name} sound was converted to {codec}")
        else:
            notices.append(f"{stream.type} stream {stream.index} dropped")
    return tracks
