"""Audio, subtitles and attachments: copied if the container can hold them, else converted or reported."""

import io
from collections.abc import Callable
from typing import Any

import av

from . import MUXERS

Copier = Callable[[Any], None]
_HANDLERS = {"GoPro MET": "GoPro telemetry", "DJI": "DJI telemetry", "CameraMetadataMotion": "camera motion"}


def _fits(stream: Any, container: str) -> bool:
    """Whether the container can hold the stream. Muxers may reject a codec only when writing the header."""
    try:
        with av.open(io.BytesIO(), "w", container) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    # The MPEG muxers accept any codec, as private data that players cannot find.
    playable = MUXERS[container].playable_audio
    return playable is None or stream.container.format.name == container or stream.name in playable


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
    audio = output.add_stream(
        codec, stream.rate if stream.rate in rates else 48000, layout=f"{stream.channels}c"
    )
    audio.metadata.update(stream.metadata)

    def write(packet: Any) -> None:
        for frame in [None] if packet is None else stream.decode(packet):
            output.mux(audio.encode(frame))

    return write


def _content_of(stream: Any) -> str:
    """What a stream says of itself, so that people know what they lose."""
    tags = {name.lower(): text.strip(" \t\x0b") for name, text in stream.metadata.items()}
    handler = tags.get("handler_name", "")
    known = next((kind for word, kind in _HANDLERS.items() if word in handler), None)
    names = [
        known,
        "timecode" if "timecode" in tags else None,
        tags.get("title"),
        tags.get("filename"),
        handler,
    ]
    described = ", ".join(dict.fromkeys(filter(None, names))) or getattr(stream, "name", None)
    return f": {described}" if described else ""


def add_tracks(output: Any, source: Any, video: Any, notices: list[str]) -> dict[int, Copier]:
    """A function for each stream that is kept. It takes the stream's packets, and finally None."""
    tracks = {}
    container = output.format.name
    codec = MUXERS[container].audio_codec
    for stream in source.streams:
        chapter_text = stream.type == "data" and source.chapters() and stream.name == "bin_data"
        if stream.index == video.index or chapter_text:
            continue
        if stream.type in ("audio", "subtitle") and codec and _fits(stream, container):
            tracks[stream.index] = _copier(output, stream)
        elif stream.type == "audio" and codec:
            tracks[stream.index] = _converter(output, stream, codec)
            notices.append(f"its {stream.name} audio was converted to {codec}")
        else:
            notices.append(f"{stream.type} stream {stream.index} dropped{_content_of(stream)}")
    return tracks
