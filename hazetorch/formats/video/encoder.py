"""Choosing the encoder, its settings and its pixel format, to store the result as its source was."""

import io
from fractions import Fraction
from typing import Any

import av
import numpy as np

from . import MUXERS, Encoding
from .colors import chroma_location_for, colors_for, is_grey, is_rgb
from .side_data import orientation_of, side_data_of

_LOSSLESS = ("ffv1", "rawvideo")
_PLANAR = ("yuv420p", "yuv422p", "yuv444p")
_Y4M_FORMATS = [name + depth for name in (*_PLANAR, "gray") for depth in ("", "10le", "12le", "16le")]
_RAW_FORMATS = [*_Y4M_FORMATS, "rgb24", "bgr24", "rgb48le"]
# These store the pixel aspect ratio themselves. PyAV cannot give it to a container.
_WITH_ASPECT = ("h264", "hevc", "mjpeg", "mpeg2video", "mpeg4", "prores", "wmv2")
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
_PROGRESSIVE = 1  # these two are FFmpeg's field orders
TOP_FIRST = (2, 4)

_HARDWARE = ("_nvenc", "_qsv", "_amf", "_vaapi", "_videotoolbox", "_mf", "_v4l2m2m")
_TRIAL_SIDE = 256
_DEFAULT_QUALITY = 87  # CRF 17
# Without this, x264's output depends on uninitialised memory at some widths, on a CPU with AVX-512.
_X264_REPRODUCIBLE = "cpu-independent=1"
_BY_QUANTISER = ("mpeg2video", "mpeg4", "mjpeg", "wmv2")
# By the suffix of an encoder's name: its constant-quality option, and its options for low latency.
_QUALITY_OPTIONS = {"nvenc": "cq", "qsv": "global_quality"}
_LOW_LATENCY_OPTIONS = {
    "libx264": {"tune": "zerolatency"},
    "libx265": {"tune": "zerolatency"},
    "nvenc": {"zerolatency": "1", "delay": "0", "bf": "0"},
    "libvpx-vp9": {"lag-in-frames": "0", "deadline": "realtime", "cpu-used": "6"},
    "mpeg2video": {"flags": "+low_delay"},
}


def bits_of(format: Any) -> int:
    return int(format.components[0].bits)


def _codec(source: Any, first: Any, container: str) -> str:
    own = source.codec_context.codec.canonical_name
    deep = bits_of(first.format) > 10
    if required := MUXERS[container].codec:
        return required
    if container == "nut" and own == "rawvideo":
        return "rawvideo"
    if container == "mov" and (deep or own == "prores"):
        return "prores_ks"
    if MUXERS[container].holds_ffv1 and deep:
        return "ffv1"
    return "libx264"


def _pixel_formats(codec: Any, container: str) -> list[str]:
    if codec.video_formats:
        return [format.name for format in codec.video_formats]
    return _Y4M_FORMATS if container == "yuv4mpegpipe" else _RAW_FORMATS


def _pixel_format(first: Any, codec: Any, container: str) -> Any:
    """The source's pixel format if it is common for this codec, otherwise the nearest common one."""
    own = first.format.name.replace("yuvj", "yuv")
    bits = bits_of(first.format)
    odd = first.width % 2 or first.height % 2  # H.264 cannot subsample odd sizes
    preferred = []
    if codec.canonical_name in _LOSSLESS:
        preferred.append(own)
        if is_grey(first.format):
            preferred.append("gray16le")
        if is_rgb(first.format):
            preferred.append("gbrp16le" if bits > 8 else "rgb24")
    elif own.startswith(_PLANAR) and not odd:
        preferred.append(own)

    layout = "yuv444p" if odd or (bits > 10 and not own.startswith(_PLANAR[:2])) else "yuv420p"
    if own.startswith("yuv422") and not odd:
        layout = "yuv422p"
    if bits > 10:
        preferred.append(layout + "16le")
    if bits > 8:
        preferred += [layout + "10le", "p010le"]
    preferred += [layout, "yuv420p", "yuv422p10le", "nv12"]

    known = _pixel_formats(codec, container)
    formats = [av.VideoFormat(name) for name in preferred if name in known] or [av.VideoFormat(known[0])]
    if not codec.name.endswith(_HARDWARE):
        return formats[0]
    return next((format for format in formats if _opens(codec, format)), formats[0])


def _opens(codec: Any, format: Any) -> bool:
    """An encoder for a GPU lists formats that only the newest cards have, such as 10 bits in H.264."""
    context = av.CodecContext.create(codec, "w")
    context.width = context.height = _TRIAL_SIDE
    context.format = av.VideoFormat(format.name, _TRIAL_SIDE, _TRIAL_SIDE)
    context.time_base = Fraction(1, 25)
    try:
        context.open()
    except av.FFmpegError:
        return False
    return True


def _options(codec: Any, encoding: Encoding, live: bool) -> dict[str, str]:
    family = codec.name.rpartition("_")[2]
    options = dict(_LOW_LATENCY_OPTIONS.get(family, {})) if live else {}
    if codec.canonical_name in _BY_QUANTISER:
        quantiser = round(2 + 0.29 * (100 - (encoding.quality or 100)))
        options |= {"qmin": str(quantiser), "qmax": str(quantiser)}
    else:
        rate_factor = round(51 - 0.39 * (encoding.quality or _DEFAULT_QUALITY))
        options[_QUALITY_OPTIONS.get(family, "crf")] = str(rate_factor)
    if codec.name == "libx264":
        options["x264-params"] = _X264_REPRODUCIBLE
    if codec.name == "libx265":
        options["x265-params"] = "log-level=error"
    if encoding.preset:
        options["preset"] = encoding.preset
    return options


def _field_options(codec: Any, order: int, notices: list[str]) -> dict[str, str]:
    if order <= _PROGRESSIVE or codec.canonical_name in _LOSSLESS:
        return {}
    if codec.name == "prores_ks":
        return {"flags": "+ildct"}
    if codec.name in ("libx264", "mpeg2video"):
        first_field = "tff=1" if order in TOP_FIRST else "bff=1"
        return {"flags": "+ildct+ilme", "x264-params": f"{_X264_REPRODUCIBLE}:{first_field}"}
    notices.append(f"field order dropped: {codec.name} cannot hold it")
    return {}


def _rate(source: Any, codec: Any) -> Fraction:
    rate = source.guessed_rate or source.average_rate or Fraction(25)
    if not codec.frame_rates:
        return rate
    nearest = min(codec.frame_rates, key=lambda other: abs(other - rate))
    if abs(nearest / rate - 1) > 1e-4:
        raise ValueError(f"{codec.name} cannot hold {float(rate):.4g} frames a second; write .ts or .mp4")
    return nearest


def _report_losses(source: Any, first: Any, format: Any, notices: list[str]) -> None:
    if bits_of(format) < bits_of(first.format):
        kept = f"{bits_of(format)} of its {bits_of(first.format)} bits"
        notices.append(f"stored with {kept}; .mkv would keep them")
    if any(part.is_alpha for part in first.format.components):
        notices.append("alpha dropped")
    if source.codec_context.color_trc in _HDR_TRANSFERS:
        notices.append("HDR was dehazed as if it were SDR")


def add_stream(
    output: Any, source: Any, first: Any, encoding: Encoding, live: bool, notices: list[str]
) -> Any:
    """Add a stream like `source`, whose first frame is `first`. If `live`, the encoder buffers no frames."""
    container = output.format.name
    codec = av.Codec(encoding.codec or _codec(source, first, container), "w")
    if codec.name == "wmv2" and first.width % 2:
        raise ValueError("WMV cannot hold an odd width; write .mkv or .mp4")
    format = _pixel_format(first, codec, container)
    order = source.codec_context.field_order
    options = _options(codec, encoding, live) | _field_options(codec, order, notices)
    if container == "avi":  # AVI has no presentation times, so reordered frames would lag the audio
        options["bf"] = "0"
    options["chroma_sample_location"] = chroma_location_for(first, codec.canonical_name, container)
    _report_losses(source, first, format, notices)
    aspect = source.sample_aspect_ratio
    if (
        aspect
        and aspect != 1
        and codec.canonical_name not in _WITH_ASPECT
        and container not in ("mp4", "mov")
    ):
        notices.append(
            f"its pixel aspect ratio of {aspect.numerator}:{aspect.denominator} was dropped, so it will play "
            "stretched; H.264 and ProRes keep it"
        )

    stream = output.add_stream(codec.name, _rate(source, codec), options=options)
    stream.width = first.width
    stream.height = first.height
    stream.pix_fmt = format.name
    stream.bit_rate = 0
    stream.metadata.update(source.metadata)
    if matrix := side_data_of(first).get("DISPLAYMATRIX"):  # rotation and mirroring
        stream.set_display_matrix(np.frombuffer(matrix, np.int32).tolist())
        if not MUXERS[container].holds_rotation and orientation_of(side_data_of(first)) != 1:
            notices.append(f"rotation dropped: {container} cannot hold it, so it will play as it is stored")

    context = stream.codec_context
    context.field_order = order
    context.colorspace, context.color_range = colors_for(
        first, format, codec.canonical_name, container, notices
    )
    context.color_primaries = source.codec_context.color_primaries
    context.color_trc = source.codec_context.color_trc
    if aspect:
        context.sample_aspect_ratio = aspect
    if not MUXERS[container].counts_frames:
        stream.time_base = context.time_base = source.time_base
    # Frame threading delays the output by one frame per thread.
    context.thread_type = "SLICE" if live else "AUTO"

    context.open()
    if "preset" in context.options:  # FFmpeg leaves unknown options in the dict
        notices.append(f"--preset was not used: {codec.name} has none")
    return stream


def check(encoding: Encoding, containers: list[str]) -> None:
    """Raise if the requested encoder is missing, does not start, or does not fit one of the `containers`."""
    for container in containers:
        name = encoding.codec or MUXERS[container].codec or "libx264"
        try:
            codec = av.Codec(name, "w")
        except ValueError:
            raise ValueError(f"PyAV's FFmpeg has no encoder {name!r}; try libx264, libx265 or ffv1") from None
        if codec.type != "video":
            raise ValueError(f"{name} encodes {codec.type}, not video")
        _try_encoder(codec, encoding, container)


def _try_encoder(codec: Any, encoding: Encoding, container: str) -> None:
    """An encoder for a GPU is listed on any machine, and fails only when it is opened."""
    frame = av.VideoFrame(_TRIAL_SIDE, _TRIAL_SIDE, "yuv420p")
    with av.open(io.BytesIO(), "w", container) as trial:
        try:
            stream = trial.add_stream(codec.name, 25, options=_options(codec, encoding, live=False))
        except ValueError:
            raise ValueError(f"{container} cannot hold what {codec.name} writes") from None
        stream.width = frame.width
        stream.height = frame.height
        stream.pix_fmt = _pixel_format(frame, codec, container).name
        stream.codec_context.color_range = 2 if codec.name == "mjpeg" else 1
        try:
            stream.codec_context.open()
        except av.FFmpegError as error:
            preset = f" with the preset {encoding.preset!r}" if encoding.preset else ""
            raise ValueError(f"the encoder {codec.name} does not start{preset}") from error
        try:
            trial.start_encoding()
        except av.FFmpegError:
            raise ValueError(f"{container} cannot hold what {codec.name} writes") from None
