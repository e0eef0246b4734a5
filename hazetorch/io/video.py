"""Streaming a video through a function of RGB frames, keeping its timing, colours and sound."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import atomic

CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm", ".avi": "avi"}
_CRF = "17"
_COLOR_TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
_MATRICES = {1: "ITU709", 4: "FCC", 7: "SMPTE240M", 9: "BT2020", 10: "BT2020"}  # the rest are BT.601
_PQ, _HLG, _FULL_RANGE = 16, 18, 2


def _add_video(output: Any, source: Any, first: Any, notices: list[str]) -> Any:
    """An encoder stream like `source`, whose first frame is `first`."""
    codec = "libvpx-vp9" if output.format.name == "webm" else "libx264"
    stream = output.add_stream(codec, source.guessed_rate or source.average_rate, options={"crf": _CRF})
    context, name = stream.codec_context, first.format.name.replace("yuvj", "yuv")
    stream.width, stream.height, stream.bit_rate = first.width, first.height, 0
    stream.time_base = context.time_base = source.time_base
    odd = first.width % 2 or first.height % 2
    if (
        not name.startswith(("yuv420", "yuv422", "yuv444"))
        or odd
        or name not in [f.name for f in context.codec.video_formats]
    ):
        name = ("yuv444p" if odd else "yuv420p") + ("10le" if first.format.components[0].bits > 8 else "")
    stream.pix_fmt = name
    if not first.format.is_rgb:
        for tag in _COLOR_TAGS:
            setattr(context, tag, getattr(source.codec_context, tag))
    if source.sample_aspect_ratio:
        context.sample_aspect_ratio = source.sample_aspect_ratio
    if (matrix := first.side_data.get("DISPLAYMATRIX")) is not None:  # rotation and mirroring
        stream.set_display_matrix(np.frombuffer(bytes(matrix), np.int32).tolist())
    if any(component.is_alpha for component in first.format.components):
        notices.append("alpha dropped")
    if source.codec_context.color_trc in (_PQ, _HLG):
        notices.append("HDR was dehazed as if it were SDR")
    stream.metadata.update(source.metadata)
    return stream


def _copy_streams(output: Any, source: Any, video: Any, notices: list[str]) -> dict[int, Any]:
    copies = {}
    for stream in source.streams:
        if stream.type in ("audio", "subtitle"):
            try:
                copies[stream.index] = output.add_stream_from_template(stream)
                copies[stream.index].metadata.update(stream.metadata)
            except ValueError as error:
                if stream.type == "audio":
                    raise ValueError(
                        f"the audio does not fit this container; keep the input's ({error})"
                    ) from error
        if stream.index not in copies and stream.index != video.index:
            notices.append(f"{stream.type} stream {stream.index} dropped")
    return copies


def _process(frame: Any, stream: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    import av

    rgb = "rgb48le" if frame.format.components[0].bits > 8 else "rgb24"
    matrix = _MATRICES.get(stream.codec_context.colorspace, "ITU601")
    # swscale's fast default rounds down, which would darken every frame by a level; its bilinear mode
    # garbles 16-bit output.
    flags = av.video.reformatter.Interpolation
    colors: dict[str, Any] = {"src_colorspace": matrix, "dst_colorspace": matrix}
    colors["interpolation"] = flags.BICUBIC | flags.ACCURATE_RND | flags.FULL_CHR_H_INT | flags.FULL_CHR_H_INP
    levels = "JPEG" if stream.codec_context.color_range == _FULL_RANGE else "MPEG"
    pixels = frame.reformat(
        stream.width, stream.height, rgb, src_color_range=levels, dst_color_range="JPEG", **colors
    )
    result = av.VideoFrame.from_ndarray(function(pixels.to_ndarray()), rgb)
    result = result.reformat(format=stream.pix_fmt, src_color_range="JPEG", dst_color_range=levels, **colors)
    result.pts, result.time_base, result.duration = frame.pts, frame.time_base, frame.duration
    return result


def transcode(
    source: Path, target: Path, function: Callable[[np.ndarray], np.ndarray], *, max_pixels: int
) -> list[str]:
    """Write `source` to `target` with `function` applied to each `(H, W, 3)` frame; return the notices."""
    try:
        import av
    except ImportError as error:
        raise ValueError("video needs an extra: install hazetorch[video]") from error
    notices: list[str] = []
    # Only the video containers: a playlist under a video's name could make FFmpeg open other files or URLs.
    only = {"format_whitelist": "mov,matroska,avi"}
    with av.open(f"file:{source}", options=only) as reader:
        if not reader.streams.video:
            raise ValueError("the file has no video stream")
        video = reader.streams.video[0]
        if video.width * video.height > max_pixels:
            raise ValueError(f"{video.width}×{video.height} is above the limit of {max_pixels:,} pixels")
        first = next(reader.decode(video), None)
        if first is None:
            raise ValueError("the video has no frames")
    with (
        atomic(target) as partial,
        av.open(f"file:{source}", options=only) as reader,
        av.open(
            f"file:{partial}",
            "w",
            CONTAINERS[target.suffix.lower()],
            container_options={"fflags": "+bitexact"},
        ) as writer,
    ):
        video = reader.streams.video[0]
        writer.metadata.update(reader.metadata)
        stream, copies = (
            _add_video(writer, video, first, notices),
            _copy_streams(writer, reader, video, notices),
        )
        durations: dict[int | None, int] = {}
        packets = 0

        def write(frame: Any) -> None:
            for packet in stream.encode(frame):
                # Encoders drop durations, and the last one decides the length of the video.
                packet.duration = durations.pop(packet.pts, 0) or packet.duration
                writer.mux(packet)

        for packet in reader.demux():
            if packet.stream.index == video.index:
                packets += packet.size > 0
                for frame in video.decode(packet):
                    durations[frame.pts] = frame.duration
                    write(_process(frame, stream, function))
            elif packet.stream.index in copies and packet.size:
                packet.stream = copies[packet.stream.index]
                writer.mux(packet)
        write(None)
        if reader.format.name.startswith("mov") and packets < video.frames:
            notices.append(f"the file lists {video.frames} frames, but holds {packets}")
    return notices
