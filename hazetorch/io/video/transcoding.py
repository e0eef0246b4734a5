"""One video from a file or a pipe to a file or a pipe."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from ..atomic import atomic
from ..picture import check_size
from ..pipes import Inlet, Outlet
from . import CONTAINERS, Encoding
from .encoder import add_stream
from .frames import Converter
from .overlap import overlap
from .source import ANY_BYTES, contents, open_video
from .tracks import add_tracks

_HOLD_CHAPTERS = ("mp4", "mov", "matroska", "webm", "nut")
_OWN_TAGS = {"major_brand", "minor_version", "compatible_brands", "encoder", "software"}
_PACKETS_BEFORE_A_FRAME = 100_000  # of sound, which wait in memory
# What a pipe gives back if no format is named, by the first name of the demuxer. The rest become Matroska.
_LIKE = {"mov": "mp4", "jpeg_pipe": "mjpeg"}
_LIVE_OPTIONS = {
    "flush_packets": "1",
    "max_interleave_delta": "100000",  # microseconds that a frame waits for its sound
    "max_delay": "0",
    "cluster_size_limit": "0",
    "write_index": "0",  # which would grow for as long as the stream runs
    "omit_video_pes_length": "0",
}


class _Parcel(NamedTuple):
    """A run of the file's frames and packets, and the pixels of those frames."""

    items: list[Any]
    pixels: list[np.ndarray]


class _PictureTrack:
    """Takes frames, and at last None."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        # Encoders drop durations, and the last one decides the length of the video.
        self._durations: dict[int, Fraction] = {}
        self._last: int | None = None

    def write(self, frame: Any) -> None:
        if frame is not None:
            self._place(frame)
        tick = self.stream.codec_context.time_base
        for packet in self.stream.encode(frame):
            seconds = self._durations.pop(round(packet.pts * packet.time_base / tick), 0)
            packet.duration = round(seconds / packet.time_base) or packet.duration
            self.stream.container.mux(packet)

    def _place(self, frame: Any) -> None:
        """On the encoder's clock. That may be coarser than the source's, but no two frames share a tick."""
        tick = self.stream.codec_context.time_base
        time = round(frame.pts * frame.time_base / tick)
        if self._last is not None:
            time = max(time, self._last + 1)
        self._durations[time] = frame.duration * frame.time_base
        self._last = time
        frame.pts = time
        frame.time_base = tick


def _container_for(target: Path | Outlet, reader: Any) -> str:
    if target.suffix:
        return CONTAINERS[target.suffix.lower()]
    demuxer = reader.format.name.partition(",")[0]
    container = _LIKE.get(demuxer, demuxer)
    return container if container in CONTAINERS.values() else "matroska"


def _muxer_options(target: Path | Outlet, container: str, tags: dict[str, str]) -> dict[str, str]:
    options = {"fflags": "+bitexact", "movflags": ""}
    if any("." in tag for tag in tags):  # as phones write place, make and model
        options["movflags"] += "+use_metadata_tags"
    if isinstance(target, Outlet):
        options |= _LIVE_OPTIONS
        options["movflags"] += "+frag_every_frame+delay_moov+default_base_moof+skip_trailer"
    if target.suffix.lower() in (".mts", ".m2ts"):
        options["mpegts_m2ts_mode"] = "1"
    if container == "yuv4mpegpipe":
        options["strict"] = "unofficial"  # or it takes only 8 bits
    return {name: value for name, value in options.items() if value}


@contextmanager
def _writing(target: Path | Outlet, reader: Any, notices: list[str]) -> Iterator[Any]:
    """The output, with the tags and the chapters of `reader`."""
    container = _container_for(target, reader)
    tags = {tag: text for tag, text in reader.metadata.items() if tag.lower() not in _OWN_TAGS}
    options = _muxer_options(target, container, tags)

    def opened(where: Any) -> Any:
        writer = av.open(where, "w", container, container_options=options, **ANY_BYTES)
        writer.metadata.update(tags)
        if container in _HOLD_CHAPTERS:
            writer.set_chapters(reader.chapters())
        elif reader.chapters():
            notices.append(f"chapters dropped: {container} cannot hold them")
        return writer

    if isinstance(target, Outlet):
        with opened(target) as writer:
            yield writer
        return
    with atomic(target) as partial, opened(f"file:{partial}") as writer:
        yield writer
    if tags:
        with open_video(target) as written:
            lost = {tag.lower() for tag in tags} - {tag.lower() for tag in written.metadata}
        if lost:
            notices.append(f"tags dropped, which {container} cannot hold: {', '.join(sorted(lost))}")


def _up_to_first_frame(items: Iterator[Any]) -> list[Any]:
    early = []
    for item in islice(items, _PACKETS_BEFORE_A_FRAME):
        early.append(item)
        if isinstance(item, av.VideoFrame):
            return early
    raise ValueError("the video has no frames, or is cut short before the first")


def _parcels(items: Iterable[Any], converter: Converter, at_once: int) -> Iterator[_Parcel]:
    parcel = _Parcel([], [])
    for item in items:
        parcel.items.append(item)
        if isinstance(item, av.VideoFrame):
            parcel.pixels.append(converter.to_array(item))
        if len(parcel.pixels) == at_once or len(parcel.items) == _PACKETS_BEFORE_A_FRAME:
            yield parcel
            parcel = _Parcel([], [])
    yield parcel


def transcode(
    source: Path | Inlet,
    target: Path | Outlet,
    encoding: Encoding,
    max_pixels: int,
    at_once: int,
    function: Callable[[list[np.ndarray]], list[np.ndarray]],
) -> list[str]:
    """Write `source` to `target`, with its `(C, H, W)` frames through `function`; return the notices."""
    notices: list[str] = []
    with open_video(source) as reader:
        if not reader.streams.video:
            raise ValueError("the file has no video stream")
        video = reader.streams.video[0]
        check_size(video.width, video.height, max_pixels)
        items = contents(reader, notices)
        early = _up_to_first_frame(items)
        first = early[-1]
        check_size(first.width, first.height, max_pixels)  # a live stream may not have told it before

        with _writing(target, reader, notices) as writer:
            stream = add_stream(writer, video, first, encoding, isinstance(target, Outlet), notices)
            picture = _PictureTrack(stream)
            converter = Converter(stream, first)
            tracks = add_tracks(writer, reader, video, notices)

            def treat(parcel: _Parcel) -> _Parcel:
                return parcel._replace(pixels=function(parcel.pixels))

            def write(parcel: _Parcel) -> None:
                pixels = iter(parcel.pixels)
                for item in parcel.items:
                    if isinstance(item, av.VideoFrame):
                        picture.write(converter.to_frame(next(pixels), item))
                    elif item.stream.index in tracks:
                        tracks[item.stream.index](item)

            overlap(_parcels(chain(early, items), converter, at_once), treat, write)
            for finish in (picture.write, *tracks.values()):
                finish(None)
    return notices
