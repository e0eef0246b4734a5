"""`-` as the input and the output."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.cli import app
from tests.clips import decode, encode, pictures
from tests.images import decibels, hazy_pair

HAZY = hazy_pair((64, 48))[0]
FRAMES = [np.roll(HAZY, i, 1) for i in range(8)]
COMMAND = [sys.executable, "-m", "hazetorch", "dehaze", "--device", "cpu"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, data=b"", status=0):
    result = CliRunner().invoke(app, ["dehaze", *line.split()], input=data, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def image_bytes(family, **options):
    Image.fromarray(HAZY).save(buffer := io.BytesIO(), family, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("family", ["JPEG", "PNG", "WEBP", "TIFF", "BMP", "AVIF"])
def test_an_image_gives_the_bytes_of_a_file_job(tmp_path, family):
    source = tmp_path / f"a.{family}"
    source.write_bytes(image_bytes(family))
    dehaze_files(source, f"file.{family}")
    expected = (tmp_path / f"file.{family}").read_bytes()
    piped = run("- -o -", source.read_bytes())
    assert piped.stdout_bytes == expected and "1 dehazed" in piped.stderr
    assert run(f"{source.name} -o -").stdout_bytes == expected
    run(f"- -o out.{family}", source.read_bytes())
    assert (tmp_path / f"out.{family}").read_bytes() == expected


@hazetorch.fused(False)  # as a small job runs
def test_format_maps_and_report(tmp_path):
    result = run("- -o - --format png --report r.json", image_bytes("BMP"))
    assert np.array_equal(
        Image.open(io.BytesIO(result.stdout_bytes), formats=["PNG"]), hazetorch.dehaze(HAZY)
    )
    (file,) = json.loads((tmp_path / "r.json").read_text())["files"]
    assert (file["source"], file["target"]) == ("-", "-") and file["haze"] > 0.2
    run("- -o a.png --save-depth", image_bytes("PPM"))
    assert (tmp_path / "a_depth.tiff").exists()


def test_a_jpeg_with_a_second_image_is_no_video():
    data = image_bytes("MPO", save_all=True, append_images=[Image.fromarray(HAZY)])
    assert "embedded images" in run("- -o a.jpg", data).stderr


@pytest.mark.parametrize(
    ("container", "codec", "pixels", "muxing"),
    [
        ("nut", "rawvideo", "rgb24", {}),
        ("yuv4mpegpipe", "rawvideo", "yuv420p", {}),
        ("matroska", "libx264", "yuv420p", {}),
        ("mpegts", "libx264", "yuv420p", {}),
        ("mjpeg", "mjpeg", "yuvj420p", {}),
        ("h264", "libx264", "yuv420p", {}),
        ("flv", "libx264", "yuv420p", {}),
        ("avi", "mpeg4", "yuv420p", {}),
        ("mp4", "libx264", "yuv420p", {}),  # its index is at its end
        ("mp4", "libx264", "yuv420p", {"movflags": "frag_keyframe+empty_moov"}),
    ],
)
def test_a_video_comes_out_whole_and_dehazed(container, codec, pixels, muxing):
    data = encode(FRAMES, container, codec, pixels, **muxing)
    dehazer = hazetorch.VideoDehazer()
    expected = [dehazer(frame.astype("u1")) for frame in decode(data)]
    result = decode(run("- -o -", data).stdout_bytes)
    assert len(result) == 8 and decibels(result, expected) > 28 > decibels(result, decode(data))


@pytest.mark.parametrize("format", ["mp4", "mov", "mkv", "webm", "ts", "mpg", "avi", "mjpeg", "nut", "y4m"])
def test_any_container_goes_into_a_pipe(format):
    result = run(f"- -o - --strength 0 --format {format}", encode(FRAMES, "nut", "rawvideo"))
    assert decibels(decode(result.stdout_bytes), FRAMES) > 30


def test_a_stream_that_breaks_off_keeps_its_frames():
    data = encode(FRAMES, "nut", "rawvideo")
    run("- -o a.mkv", data[: len(data) * 7 // 10])
    assert len(decode("a.mkv")) == 5


@pytest.mark.parametrize(
    ("line", "data", "status", "message"),
    [
        ("- -o -", b"", 1, "standard input is empty"),
        ("- -o -", b"some text" * 99, 1, "not a supported video"),
        ("- -o -", image_bytes("PNG") * 3, 1, "many images"),
        ("- -o -", image_bytes("PPM") * 3, 1, "many images"),
        ("- -o a.mp4", image_bytes("PNG"), 1, "is for videos"),
        ("- -o a.png", encode(FRAMES, "nut", "rawvideo"), 1, "is for images"),
        ("- -o folder", b"", 2, "give -o a file name"),
        ("- - -o -", b"", 2, "one input"),
        (". -o -", b"", 2, "is a folder"),
        ("- -o - --save-depth", b"", 2, "one image"),
        ("- -o - --format gif", b"", 2, "unknown format"),
        ("rtsp://user:secret@camera.invalid/live -o a.mkv", b"", 2, "ffmpeg -i URL"),
        ("https://example.invalid/a.jpg -o -", b"", 2, "| hazetorch dehaze -"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_explained_and_write_nothing(line, data, status, message):
    result = run(line, data, status)
    assert message in result.stderr and "secret" not in result.stderr
    assert not os.listdir() and (not result.stdout_bytes or "-o -" not in line)


def test_a_stream_is_not_thrown_away_because_its_output_exists(tmp_path):
    (tmp_path / "a.png").write_bytes(b"mine")
    assert "--overwrite" in run("- -o a.png", image_bytes("PNG"), 2).stderr


def test_a_file_can_still_be_called_dash(tmp_path):
    (tmp_path / "-").write_bytes(image_bytes("PNG"))
    assert "1 dehazed" in run("./- -o a.png").stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("stream", ["stdin", "stdout"])
def test_a_terminal_is_refused(monkeypatch, stream):
    ours, theirs = os.openpty()
    with open(ours), open(theirs, "r+b", 0) as raw, monkeypatch.context() as patch:
        patch.setattr(sys, stream, io.TextIOWrapper(raw))
        with pytest.raises(ValueError, match="is a terminal"):
            dehaze_files("-", "-")


@pytest.mark.parametrize("format", ["y4m", "nut", "ts", "mkv", "mp4", "mjpeg", "webm"])
def test_frames_leave_as_they_arrive(monkeypatch, format):
    """Whenever the job asks for more input, all but the last few frames that it had are out."""
    data = encode(pictures(60), "yuv4mpegpipe", "rawvideo")
    step = len(data) // 60
    out = io.BytesIO()
    seen = []

    class Camera(io.BytesIO):
        def read1(self, most):
            seen.append((self.tell() // step, out.getvalue()))
            return super().read1(min(most, step))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(Camera(data)))
        patch.setattr(sys, "stdout", io.TextIOWrapper(out))
        assert dehaze_files("-", "-", format=format).ok
    sent, written = seen[40]
    assert len(decode(written)) >= sent - 5  # two are under way, and a muxer and its reader hold up to three


def start(*arguments, **pipes):
    def hear_interrupts():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0} | pipes
    return subprocess.Popen([*COMMAND, *arguments], preexec_fn=hear_interrupts, **pipes)


def feed_for_ever(process, flowing):
    header, frame = encode(pictures(1, (320, 240)), "yuv4mpegpipe", "rawvideo").split(b"\n", 1)
    try:
        process.stdin.write(header + b"\n")
        for count in range(10**6):
            process.stdin.write(frame)
            if count == 30:
                flowing.set()
    except BrokenPipeError:
        flowing.set()


@pytest.mark.slow
def test_a_closed_pipe_ends_an_endless_stream_quietly():
    with start("-", "-o", "-", stdout=subprocess.PIPE) as process:
        feeder = threading.Thread(target=feed_for_ever, args=(process, threading.Event()))
        feeder.start()
        assert process.stdout.read(9) == b"YUV4MPEG2"
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0
        feeder.join()


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("stalled", [False, True])
def test_a_signal_finishes_a_recording(how, stalled):
    with start("-", "-o", "a.mp4", "--report", "r.json", stdout=subprocess.DEVNULL) as process:
        flowing = threading.Event()
        feeder = threading.Thread(target=feed_for_ever, args=(process, flowing))
        if stalled:
            process.stdin.write(encode(pictures(30, (320, 240)), "yuv4mpegpipe", "rawvideo"))
        else:
            feeder.start()
            flowing.wait()
        time.sleep(1)
        process.send_signal(how)
        assert process.wait(60) == 0, process.stderr.read()
        if not stalled:
            feeder.join()
    with open("r.json") as report:
        assert json.load(report)["done"] == 1 and len(decode("a.mp4")) >= 25


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_second_signal_aborts_with_its_own_status(monkeypatch, how, status):
    def signal_twice(*_):
        signal.raise_signal(how)
        signal.raise_signal(how)

    monkeypatch.setattr("hazetorch.batch.pipe.transcode", signal_twice)
    run("- -o a.mp4", encode(FRAMES, "nut", "rawvideo"), status)


@pytest.mark.slow
def test_a_killed_recording_plays():
    with start("-", "-o", "a.mp4", stdout=subprocess.DEVNULL) as process:
        process.stdin.write(encode(pictures(200, (320, 240)), "yuv4mpegpipe", "rawvideo"))
        time.sleep(3)
        process.kill()
    assert len(decode("a.mp4")) >= 75


class SmallDisk(io.FileIO):
    room = 0

    def write(self, data):
        if self.tell() >= self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data[: self.room - self.tell()])


@pytest.mark.parametrize("format", ["mp4", "mov", "mkv", "ts", "avi", "nut", "y4m", "mjpeg"])
def test_a_recording_that_fills_the_disk_stays_and_plays(monkeypatch, format):
    frames = pictures(150)
    data = encode(frames, "nut", "rawvideo")
    run(f"- -o whole.{format} --strength 0", data)
    monkeypatch.setattr(SmallDisk, "room", os.path.getsize(f"whole.{format}") * 7 // 10)
    opened = Path.open
    monkeypatch.setattr(
        Path,
        "open",
        lambda path, mode="r", *a, **k: (
            SmallDisk(path, mode) if mode == "xb" else opened(path, mode, *a, **k)
        ),
    )
    result = run(f"- -o a.{format} --strength 0", data, status=1)
    kept = decode(f"a.{format}")
    assert (
        "the disk is full" in result.stderr and "is kept" in result.stderr and "continue" not in result.output
    )
    assert 50 <= len(kept) < 150 and decibels(kept[:50], frames[:50]) > 28


@pytest.mark.parametrize("family", ["TIFF", "WEBP", "PNG", "BMP", "PPM", "AVIF", "JPEG2000"])
def test_several_images_are_refused_whatever_their_sizes(family):
    Image.fromarray(HAZY[:30, :20]).save(other := io.BytesIO(), family)
    for second in (image_bytes(family), other.getvalue()):
        assert "many images" in run("- -o a.png", image_bytes(family) + second, 1).stderr
    assert not os.listdir()
    run("- -o a.png", image_bytes(family))


def test_a_tiff_header_in_the_pixels_is_no_second_image():
    pixels = np.frombuffer((b"II*\0\x08\0\0\0" + bytes(range(40))) * 64, np.uint8).reshape(32, 32, 3)
    Image.fromarray(pixels).save(data := io.BytesIO(), "TIFF")
    run("- -o a.png", data.getvalue())
