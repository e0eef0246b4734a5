"""Audio, subtitles and attachments: copied if the container can hold them, else converted or reported."""

import io
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import av

from . import MUXERS

Copier = Callable[[Any], None]
_MAX_LEAD = 0.2  # seconds
_OUT_OF_SYNC = "its sound will play early: AVI cannot hold its pauses; .mkv and .mp4 can"
_HANDLERS = {"GoPro MET": "GoPro telemetry", "DJI": "DJI telemetry", "CameraMetadataMotion": "camera motion"}


def _fits(stream: Any, container: str) -> bool:
    """Whether the container can hold the stream. Muxers may reject a codec only when writing the header."""
    try:
        with av.open(io.BytesIO(), "w", container) as trial:
            trial.add_stream_from_template(stream, opaque=True)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    # The MPEG muxers accept any codec, as private data that players cannot find. So does AVI with LATM.
    playable = MUXERS[container].playable_audio
    if stream.container.format.name == container:
        return True
    return stream.name != "aac_latm" if playable is None else stream.name in playable


def _is_adts(stream: Any) -> bool:
    """AAC with a header in each packet, as in a transport stream. Other containers need that once."""
    return bool(stream.type == "audio" and stream.name == "aac" and not stream.codec_context.extradata)


def _copier(output: Any, stream: Any) -> Copier:
    copy = output.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(stream.metadata)
    # A muxer adds this filter by itself, but not for fragments.
    needs_filter = _is_adts(stream) and output.format.name in ("mp4", "mov")
    unwrap = av.BitStreamFilterContext("aac_adtstoasc", stream) if needs_filter else None

    def write(packet: Any) -> None:
        if packet is not None and packet.size:
            for own in unwrap.filter(packet) if unwrap else [packet]:
                own.stream = copy
                output.mux(own)

    return write


def _converter(output: Any, stream: Any, codec: str) -> Copier:
    rates = av.Codec(codec, "w").audio_rates or [stream.rate]
    audio = output.add_stream(
        codec, stream.rate if stream.rate in rates else 48000, layout=f"{stream.channels}c"
    )
    audio.metadata.update(stream.metadata)
    last = None

    def write(packet: Any) -> None:
        nonlocal last
        for frame in [None] if packet is None else stream.decode(packet):
            for encoded in audio.encode(frame):
                if last is not None and encoded.dts <= last:  # the frames overlapped
                    encoded.pts = encoded.dts = last + max(encoded.duration // 2, 1)
                last = encoded.dts
                output.mux(encoded)

    return write


def _surviving(write: Copier, stream: Any, notices: list[str]) -> Copier:
    """A damaged packet of sound must not cost the video."""
    notice = f"damaged packets of {stream.type} stream {stream.index} were left out"

    def guarded(packet: Any) -> None:
        try:
            write(packet)
        except av.FFmpegError as error:
            if packet is None or isinstance(error, OSError):
                raise
            if notice not in notices:
                notices.append(notice)

    return guarded


def _noting_pauses(write: Copier, notices: list[str]) -> Copier:
    """AVI has no times: it plays sound from 0, and without a pause."""
    played = Fraction(0)

    def noted(packet: Any) -> None:
        nonlocal played
        if packet is not None and packet.size:
            if packet.pts * packet.time_base - played > _MAX_LEAD and _OUT_OF_SYNC not in notices:
                notices.append(_OUT_OF_SYNC)
            played += (packet.duration or 0) * packet.time_base
        write(packet)

    return noted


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
        if stream.type == "audio" and not (stream.codec_context and stream.rate and stream.channels):
            notices.append(f"audio stream {stream.index} dropped: its format was not known at the start")
        elif stream.type in ("audio", "subtitle") and codec and _fits(stream, container):
            tracks[stream.index] = _copier(output, stream)
        elif stream.type == "audio" and codec:
            tracks[stream.index] = _converter(output, stream, codec)
            notices.append(f"its {stream.name} audio was converted to {codec}")
        else:
            notices.append(f"{stream.type} stream {stream.index} dropped{_content_of(stream)}")
        if container == "avi" and stream.type == "audio" and stream.index in tracks:
            tracks[stream.index] = _noting_pauses(tracks[stream.index], notices)
    return {index: _surviving(write, source.streams[index], notices) for index, write in tracks.items()}
