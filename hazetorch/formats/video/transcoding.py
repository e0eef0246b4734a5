"""One video from a file or a pipe to a file or a pipe."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, NamedTuple

import av

from ...contract.ycbcr import Frame
from ..atomic import atomic
from ..errors import is_system_error
from ..picture import check_size
from ..pipes import StandardInput, StandardOutput
from . import CONTAINERS, MUXERS, Decoding, Encoding, Frames
from .encoder import add_stream
from .frames import Converter
from .mp4 import Boxes, add_mapping, read_boxes
from .pipeline import run_pipeline
from .recording import Recording
from .side_data import MAPPING, STEREO, is_panorama, lost_names, side_data_of
from .source import ANY_BYTES, contents, open_video, start_of
from .tracks import add_tracks

Target = Path | Recording | StandardOutput

_OWN_TAGS = {"major_brand", "minor_version", "compatible_brands", "encoder", "software"}
_PACKETS_BEFORE_A_FRAME = 100_000  # audio packets, which wait in memory
_SIDE_DATA_EVERY = 61  # frames
# The output container of a pipe without `--format`, by demuxer. Unknown ones become Matroska.
_CONTAINER_OF_DEMUXER = {"mov": "mp4", "jpeg_pipe": "mjpeg"}
_LIVE_OPTIONS = {
    "flush_packets": "1",
    "max_interleave_delta": "100000",  # microseconds that a frame waits for its audio
    "max_delay": "0",
    "cluster_size_limit": "0",
    "write_index": "0",  # an index would grow as long as the stream runs
    "omit_video_pes_length": "0",
}
# Each second of a recording is complete on the disk, and needs no index at the end of the file to play.
_RECORDING_OPTIONS = {
    "flush_packets": "1",
    "max_interleave_delta": "1000000",
    "cluster_time_limit": "1000",
    "frag_duration": "1000000",
}


class _Chunk(NamedTuple):
    """Consecutive frames and packets, and the pixels of those frames."""

    items: list[Any]
    pixels: list[Frame]


class _VideoTrack:
    """Encodes frames. None flushes it."""

    def __init__(self, stream: Any, target: Target) -> None:
        self.stream = stream
        self._target = target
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
            if isinstance(self._target, Recording):
                self._target.has_frames = True

    def _place(self, frame: Any) -> None:
        """Convert the timestamp to the encoder's time base, which may be coarser. No two frames get the same
        one.
        """
        tick = self.stream.codec_context.time_base
        time = round(frame.pts * frame.time_base / tick)
        if self._last is not None:
            time = max(time, self._last + 1)
        self._durations[time] = frame.duration * frame.time_base
        self._last = time
        frame.pts = time
        frame.time_base = tick


def _container_for(target: Target, reader: Any) -> str:
    if target.suffix:
        return CONTAINERS[target.suffix.lower()].name
    demuxer = reader.format.name.partition(",")[0]
    container = _CONTAINER_OF_DEMUXER.get(demuxer, demuxer)
    return container if container in MUXERS else "matroska"


def _muxer_options(target: Target, container: str, tags: dict[str, str]) -> dict[str, str]:
    options = {"fflags": "+bitexact", "movflags": ""}
    if any("." in tag for tag in tags):  # as phones write place, make and model
        options["movflags"] += "+use_metadata_tags"
    if isinstance(target, StandardOutput):
        options |= _LIVE_OPTIONS
        options["movflags"] += "+frag_every_frame+delay_moov+default_base_moof+skip_trailer"
    if isinstance(target, Recording):
        options |= _RECORDING_OPTIONS
        options["movflags"] += "+delay_moov+default_base_moof"
    if target.suffix.lower() in (".mts", ".m2ts"):
        options["mpegts_m2ts_mode"] = "1"
    if container == "yuv4mpegpipe":
        options["strict"] = "unofficial"  # otherwise it accepts only 8 bits
    return {name: value for name, value in options.items() if value}


def _keeps_mapping(target: Target, reader: Any, boxes: Boxes) -> bool:
    return (
        bool(boxes.mapping) and isinstance(target, Path) and _container_for(target, reader) in ("mp4", "mov")
    )


@contextmanager
def _writing(target: Target, reader: Any, boxes: Boxes, notices: list[str]) -> Iterator[Any]:
    """The output, with the tags and the chapters of `reader`."""
    container = _container_for(target, reader)
    tags = {tag: text for tag, text in reader.metadata.items() if tag.lower() not in _OWN_TAGS}
    options = _muxer_options(target, container, tags)

    def opened(where: Any) -> Any:
        writer = av.open(where, "w", container, container_options=options, **ANY_BYTES)
        writer.metadata.update(tags)
        if MUXERS[container].holds_chapters:
            writer.set_chapters(reader.chapters())
        elif reader.chapters():
            notices.append(f"chapters dropped: {container} cannot hold them")
        return writer

    if isinstance(target, StandardOutput):
        with opened(target) as writer:
            yield writer
        return
    if isinstance(target, Recording):
        with target, opened(target) as writer:
            yield writer
        return
    with atomic(target) as partial:
        with opened(f"file:{partial}") as writer:
            yield writer
        if _keeps_mapping(target, reader, boxes):
            add_mapping(partial, boxes)
    if tags:
        with open_video(target) as written:
            lost = {tag.lower() for tag in tags} - {tag.lower() for tag in written.metadata}
        if lost:
            notices.append(f"tags dropped, which {container} cannot hold: {', '.join(sorted(lost))}")


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        if is_system_error(error):
            raise OSError(error.errno, error.strerror) from error
        raise ValueError(
            f"it is damaged, or FFmpeg cannot store it in this container ({error.strerror})"
        ) from error


def _up_to_first_frame(items: Iterator[Any]) -> list[Any]:
    early = []
    for item in islice(items, _PACKETS_BEFORE_A_FRAME):
        early.append(item)
        if isinstance(item, av.VideoFrame):
            return early
    raise ValueError("the video has no frames, or is cut short before the first")


def _noting_side_data(items: Iterable[Any], lost: dict[str, None]) -> Iterator[Any]:
    """Only of some frames: PyAV frees a frame late once its side data was read."""
    numbers = count()
    for item in items:
        if isinstance(item, av.VideoFrame) and next(numbers) % _SIDE_DATA_EVERY < 2:
            lost.update(dict.fromkeys(lost_names(item)))
        yield item


def _chunks(items: Iterable[Any], converter: Converter, at_once: int) -> Iterator[_Chunk]:
    chunk = _Chunk([], [])
    for item in items:
        chunk.items.append(item)
        if isinstance(item, av.VideoFrame):
            chunk.pixels.append(converter.to_array(item))
        if len(chunk.pixels) == at_once or len(chunk.items) == _PACKETS_BEFORE_A_FRAME:
            yield chunk
            chunk = _Chunk([], [])
    yield chunk


def transcode(
    source: Path | StandardInput,
    target: Target,
    encoding: Encoding,
    decoding: Decoding,
    function: Callable[[Frames], list[Frame]],
) -> list[str]:
    """Write `source` to `target`, with its frames through `function`, and return the notices."""
    max_pixels, at_once, ycbcr, threaded = decoding
    notices: list[str] = []
    is_live = isinstance(source, StandardInput) and isinstance(target, StandardOutput)
    with _plain_errors(), open_video(source, hurry=is_live) as reader:
        if not reader.streams.video:
            raise ValueError("the file has no video stream")
        video = reader.streams.video[0]
        check_size(video.width, video.height, max_pixels)
        start = start_of(reader, _container_for(target, reader), isinstance(target, Recording))
        items = contents(reader, notices, threaded, start)
        early = _up_to_first_frame(items)
        first = early[-1]
        check_size(first.width, first.height, max_pixels)  # a live stream may not have stated its size before

        is_mp4 = isinstance(source, Path) and reader.format.name.startswith("mov")
        boxes = read_boxes(source) if is_mp4 else Boxes()  # type: ignore[arg-type]
        lost = dict.fromkeys([*boxes.unknown, *([MAPPING] if boxes.mapping else [])])
        wraps = is_panorama(side_data_of(first))

        with _writing(target, reader, boxes, notices) as writer:
            stream = add_stream(writer, video, first, encoding, isinstance(target, StandardOutput), notices)
            picture = _VideoTrack(stream, target)
            converter = Converter(stream, first, ycbcr, notices)
            tracks = add_tracks(writer, reader, video, notices)

            def process(chunk: _Chunk) -> _Chunk:
                return chunk._replace(pixels=function(Frames(chunk.pixels, converter.orientation, wraps)))

            def write(chunk: _Chunk) -> None:
                pixels = iter(chunk.pixels)
                for item in chunk.items:
                    if isinstance(item, av.VideoFrame):
                        picture.write(converter.to_frame(next(pixels), item))
                    elif item.stream.index in tracks:
                        tracks[item.stream.index](item)
                    if isinstance(target, Recording):
                        target.checkpoint()

            try:
                run_pipeline(
                    _chunks(_noting_side_data(chain(early, items), lost), converter, at_once), process, write
                )
            except BaseException:
                if isinstance(target, Recording):  # the encoder holds some seconds of it
                    with suppress(Exception):
                        picture.write(None)
                raise
            for finish in (picture.write, *tracks.values()):
                finish(None)
        kept = (MAPPING, STEREO) if _keeps_mapping(target, reader, boxes) else ()
    return notices + [f"{name} dropped" for name in lost if name not in kept]
