"""Streams as cameras send them: their codecs, and clocks that jitter, jump and restart."""

import io
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from hazetorch.batch import dehaze_files
from hazetorch.cli import app
from hazetorch.formats.video.clock import Clock
from tests import clips

FRAMES = 20  # in two seconds
RATE = 16000
REPAIRED = "timestamps were repaired"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def camera(container="mpegts", video="libx264", audio="aac", *, start=0, sound_from=0, **muxing):
    """Two seconds, with a flash and a beep together at 1.5."""
    buffer = io.BytesIO()
    rate = 48000 if audio in ("libopus", "ac3") else RATE
    pixels = "yuvj420p" if video == "mjpeg" else "yuv420p"
    with av.open(buffer, "w", container, container_options=muxing) as file:
        options = {"tune": "zerolatency", "g": "10", "x265-params": "log-level=none"}
        picture = file.add_stream(video, 10, options=options, width=64, height=48, pix_fmt=pixels)
        sound = file.add_stream(audio, rate, layout="mono")
        for i, array in enumerate(clips.pictures(FRAMES)):
            frame = clips.as_frame(np.full_like(array, 255) if i == 15 else array, pixels)
            frame.pts = round(10 * start) + i
            frame.time_base = Fraction(1, 10)
            file.mux(picture.encode(frame))
            wave = np.sin(np.arange(rate // 10, dtype="f4") * 2800 / rate) * (0.8 if i == 15 else 0.01)
            tone = av.AudioFrame.from_ndarray(wave[None], "fltp", "mono")
            tone.sample_rate = rate
            tone.pts = (round(10 * start) + i) * (rate // 10)
            tone.time_base = Fraction(1, rate)
            if i >= 10 * sound_from:
                file.mux(sound.encode(tone))
        file.mux([*picture.encode(), *sound.encode()])
    return buffer.getvalue()


class Played(NamedTuple):
    times: list
    seconds_of_sound: float
    lags: list  # of the nearest beep after each flash


def play(path):
    times, flashes, beeps = [], [], []
    seconds = 0
    with av.open(path) as file:
        for frame in file.decode():
            if isinstance(frame, av.VideoFrame):
                times.append(frame.time)
                if frame.to_ndarray(format="gray").min() > 200:
                    flashes.append(frame.time)
                continue
            wave = frame.to_ndarray().ravel()
            loud = np.abs(wave / (1 if wave.dtype.kind == "f" else 2**15)) > 0.4
            seconds += frame.samples / frame.sample_rate
            if loud.any():
                beeps.append(frame.time + loud.argmax() / frame.sample_rate)
    return Played(times, seconds, [min((beep - flash for beep in beeps), key=abs) for flash in flashes])


def record(data, name):
    result = CliRunner().invoke(app, ["dehaze", "-", "-o", name, "--strength", "0"], input=data)
    assert result.exit_code == 0, result.output
    return result.stderr


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts", ".mov", ".webm"])
@pytest.mark.parametrize(
    ("container", "video", "audio"),
    [
        ("mpegts", "libx264", "aac"),
        ("mpegts", "libx265", "mp2"),
        ("mpegts", "libx264", "libopus"),
        ("flv", "libx264", "aac"),
        ("nut", "libx264", "pcm_alaw"),
        ("nut", "mjpeg", "pcm_mulaw"),
    ],
)
def test_the_usual_codecs_are_recorded_with_their_sound(container, video, audio, suffix):
    assert REPAIRED not in record(camera(container, video, audio, start=5000), f"a{suffix}")
    played = play(f"a{suffix}")
    assert len(played.times) == FRAMES and played.seconds_of_sound > 1.9
    assert played.lags == [pytest.approx(0, abs=0.08)]
    assert suffix == ".ts" or played.times[0] < 0.2


def test_latm_sound_is_converted():
    assert "converted" in record(camera(mpegts_flags="latm"), "a.avi")
    assert play("a.avi").lags == [pytest.approx(0, abs=0.15)]


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".ts"])
@pytest.mark.parametrize(
    ("first", "second", "seconds", "is_repaired"),
    [(1, 1, 4, True), (5000, 1, 4, True), (1, 5000, 4, True), (1, 6, 7, False), (1, 2.6, 3.6, True)],
    ids=["restart", "back", "jump", "gap", "overlap"],
)
def test_both_clocks_may_change(tmp_path, first, second, seconds, is_repaired, suffix):
    (tmp_path / "a.ts").write_bytes(data := camera(start=first) + camera(start=second))
    said = record(data, f"live{suffix}")
    (outcome,) = dehaze_files("a.ts", f"file{suffix}", strength=0).files
    assert (REPAIRED in said) == (REPAIRED in "".join(outcome.notices)) == is_repaired
    for played in map(play, (f"live{suffix}", f"file{suffix}")):
        assert len(played.times) == 2 * FRAMES and played.seconds_of_sound > 3.9
        assert played.times[-1] - played.times[0] == pytest.approx(seconds - 0.1, abs=0.2)
        assert played.lags == [pytest.approx(0, abs=0.08)] * 2


def test_the_33_bits_of_a_transport_stream_wrap():
    record(camera(start=95442.5), "a.mp4")
    played = play("a.mp4")
    assert len(played.times) == FRAMES and played.seconds_of_sound > 1.9


def test_one_early_packet_of_sound(tmp_path):
    data = bytearray(camera(start=1, pes_payload_size="0"))
    starts = [at for at in range(0, len(data), 188) if data[at + 1 : at + 3] == b"\x41\x01"]
    at = data.index(b"\0\0\1\xc0", starts[len(starts) // 2]) + 9
    marked = int.from_bytes(data[at : at + 5])
    time = ((marked >> 17 & 0x7FFF) << 15 | marked >> 1 & 0x7FFF) - 18000
    data[at + 1 : at + 5] = ((time >> 15 << 1 | 1) << 16 | (time & 0x7FFF) << 1 | 1).to_bytes(4)
    (tmp_path / "a.ts").write_bytes(data)
    assert REPAIRED in dehaze_files("a.ts", "b.mkv", strength=0).files[0].notices[0]
    played = play("b.mkv")
    assert len(played.times) == FRAMES and played.lags == [pytest.approx(0, abs=0.08)]


def test_sound_that_starts_late_is_recorded_and_avi_says_that_it_cannot():
    data = camera(sound_from=1.2)
    assert not record(data, "a.mp4") and play("a.mp4").lags == [pytest.approx(0, abs=0.08)]
    assert "sound will play early" in record(data, "a.avi")


def test_lost_packets_do_not_end_a_recording():
    data = camera()
    at = len(data) // 188 // 3 * 188
    record(data[:at] + data[at + 5 * 188 :], "a.mp4")
    assert play("a.mp4").lags == [pytest.approx(0, abs=0.08)]


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
def test_sound_that_an_edit_list_cut_stays_cut(suffix):
    with av.open(io.BytesIO(camera("nut"))) as source, av.open("trimmed.mp4", "w") as file:
        copies = [file.add_stream_from_template(stream) for stream in source.streams]
        for packet in (packet for packet in source.demux() if packet.size):
            packet.pts = packet.dts = packet.pts - round(Fraction(8, 10) / packet.time_base)
            packet.stream = copies[packet.stream.index]
            file.mux(packet)
    before = play("trimmed.mp4")
    assert dehaze_files("trimmed.mp4", f"b{suffix}", strength=0).ok
    after = play(f"b{suffix}")
    assert len(after.times) == len(before.times) < 15 and after.times[0] < 0.2
    assert after.seconds_of_sound == pytest.approx(before.seconds_of_sound, abs=0.13)
    assert after.lags == [pytest.approx(before.lags[0], abs=0.01)]


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(-(10**6), 10**6)), max_size=40), st.booleans())
def test_the_times_of_a_stream_always_increase(items, closes_gaps):
    clock = Clock(Fraction(0), closes_gaps, [])
    placed = [[], []]
    for index, ticks in items:
        placed[index].append(clock.place(index, ticks, 41, Fraction(1, (1000, 90000)[index])))
    assert all((np.diff(times) > 0).all() for times in placed)


@pytest.mark.parametrize("levels", [1, 2], ids=["limited", "full"])
def test_ycgco(levels):
    picture = clips.pictures(1)[0]
    red, green, blue = picture.transpose(2, 0, 1) / 255
    y, cg, co = (red + 2 * green + blue) / 4, (2 * green - red - blue) / 4, (red - blue) / 2
    luma, black, chroma = (219, 16, 224) if levels == 1 else (255, 0, 255)
    planes = np.rint([y * luma + black, cg * chroma + 128, co * chroma + 128]).astype("u1")
    with av.open("a.mkv", "w") as file:
        stream = file.add_stream("ffv1", 25, width=64, height=48, pix_fmt="yuv444p")
        frame = av.VideoFrame.from_ndarray(planes, "yuv444p")
        frame.colorspace = stream.codec_context.colorspace = 8
        frame.color_range = stream.codec_context.color_range = levels
        file.mux([*stream.encode(frame), *stream.encode()])
    assert dehaze_files("a.mkv", "b.mkv", strength=0, codec="ffv1").ok
    assert np.abs(clips.decode("b.mkv")[0] - picture).max() <= 4  # two 8-bit roundings
