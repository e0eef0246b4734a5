"""Interlacing, chroma siting, pixel aspect, limited grey, a change of size, and tracks that are dropped."""

from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np
import pytest

from hazetorch.formats.video.frames import Scaler
from hazetorch.formats.video.tracks import _content_of
from tests.clips import decode, encode, pictures
from tests.command import run
from tests.images import decibels

GREY = np.full((48, 64), 128, np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, planes, codec="libx264", *, interlaced=False, options=None, **context):
    format = "yuv420p" if len(planes) == 3 else "gray"
    with av.open(name, "w") as file:
        stream = file.add_stream(codec, 25, options={"crf": "1"} | (options or {}), width=64, height=48)
        stream.pix_fmt = format
        for key, value in context.items():
            setattr(stream.codec_context, key, value)
        for i in range(3):
            frame = av.VideoFrame(64, 48, format)
            for plane, values in zip(frame.planes, planes, strict=True):
                np.frombuffer(plane, np.uint8).reshape(len(values), -1)[:, : values.shape[1]] = values
            frame = Scaler().run(frame, ("setfield", "tff")) if interlaced else frame
            frame.pts = i
            frame.time_base = Fraction(1, 25)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def plane(name, index):
    with av.open(name) as file:
        own = next(file.decode(video=0)).planes[index]
        return np.frombuffer(own, np.uint8).reshape(own.height, -1)[:, : own.width].astype(int)


def test_the_fields_of_interlaced_video_keep_their_colours():
    fields = np.tile(np.array([[128], [188]], np.uint8), (12, 32))
    write("a.mp4", [GREY, GREY[::2, ::2], fields], interlaced=True, options={"flags": "+ildct+ilme"})
    run("dehaze a.mp4 -o b.mp4 --strength 0 --quality 100")
    assert np.abs(plane("b.mp4", 2) - fields).max() <= 2


@pytest.mark.parametrize("location", ["left", "center", "topleft"])
@pytest.mark.parametrize("target", ["b.mp4", "b.y4m", "b.mkv --codec ffv1"])
def test_chroma_stays_where_it_was(location, target):
    wave = np.sin(np.add.outer(np.arange(24), np.arange(32)) * 0.7)
    chroma = np.rint(128 + 40 * wave).astype(np.uint8)
    write("a.mp4", [GREY, GREY[::2, ::2], chroma], options={"chroma_sample_location": location})
    run(f"dehaze a.mp4 -o {target} --strength 0 --quality 100")
    name = target.split()[0]
    assert np.abs(plane(name, 2) - chroma)[2:-2, 2:-2].mean() < 1.2  # half a pixel would be 4.5
    assert np.abs(decode(name) - decode("a.mp4")).mean() < 1.2


@pytest.mark.parametrize(
    "target", ["mp4", "mkv", "mov", "wmv", "mjpeg", "webm", "y4m", "nut --codec rawvideo", "mkv --codec ffv1"]
)
def test_the_pixel_aspect_is_kept_or_named(target):
    write("a.mp4", [GREY, GREY[::2, ::2], GREY[::2, ::2]], sample_aspect_ratio=Fraction(64, 45))
    said = run(f"dehaze a.mp4 -o b.{target}").stderr
    with av.open(f"b.{target.split()[0]}") as file:
        kept = file.streams.video[0].sample_aspect_ratio == Fraction(64, 45)
    assert kept != ("aspect ratio of 64:45" in said)


@pytest.mark.parametrize("target", ["b.mp4", "b.y4m", "b.mkv --codec ffv1"])
def test_limited_grey_is_unchanged(target):
    write("a.mkv", [np.full((48, 64), 217, np.uint8)], "ffv1", color_range=1)
    run(f"dehaze a.mkv -o {target} --strength 0")
    assert np.abs(plane(target.split()[0], 0) - 217).max() <= 1


def test_a_frame_of_another_shape_keeps_it():
    wide = pictures(6, (96, 64))
    tall = [np.ascontiguousarray(frame.swapaxes(0, 1)) for frame in wide]
    Path("a.ts").write_bytes(encode(wide, "mpegts", "libx264") + encode(tall, "mpegts", "libx264"))
    assert "size changes from 96×64 to 64×96" in run("dehaze a.ts -o b.mkv --strength 0").stderr
    result = decode("b.mkv")
    lit = (result[-1].mean((0, 2)) > 20).nonzero()[0]
    assert len(result) == 12 and decibels(result[:6], wide) > 28 and lit.tolist() == list(range(26, 69))


@pytest.mark.parametrize(("container", "codec"), [("avi", "mpeg4"), ("asf", "wmv2"), ("matroska", "ffv1")])
def test_half_a_file_gets_a_notice(container, codec):
    whole = encode(pictures(100, (160, 120)), container, codec)
    name = {"matroska": "mkv", "asf": "wmv"}.get(container, container)
    Path(f"a.{name}").write_bytes(whole)
    assert not run(f"dehaze a.{name} -o b.mp4").stderr.count("cut")
    Path(f"a.{name}").write_bytes(whole[: len(whole) // 2])
    assert "cut short" in run(f"dehaze a.{name} -o c.mp4").stderr


def test_a_dropped_track_is_named():
    telemetry = SimpleNamespace(metadata={"handler_name": "\x0bGoPro MET  "}, name="bin_data")
    assert _content_of(telemetry) == ": GoPro telemetry, GoPro MET"
    with av.open("a.mp4", "w") as file:
        stream = file.add_stream("libx264", 25, width=64, height=48)
        stream.metadata["timecode"] = "01:00:00:00"
        file.mux(stream.encode(av.VideoFrame(64, 48, "yuv420p")) + stream.encode())
    assert "data stream 1 dropped: timecode" in run("dehaze a.mp4 -o b.mkv").stderr
