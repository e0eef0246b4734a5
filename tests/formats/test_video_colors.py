"""At strength 0, any video that we read comes out with its frames and its colours, in any that we write."""

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hazetorch.batch import dehaze_files
from hazetorch.formats.video import CONTAINERS
from tests.clips import decode, encode, pictures

SUFFIXES = {container.name: suffix for suffix, container in reversed(CONTAINERS.items())}
# Container, codec, pixel format, and FFmpeg's tags for the matrix and the range.
SOURCES = {
    "bt709": ("mp4", "libx264", "yuv420p", 1, 1),
    "full range": ("mp4", "libx264", "yuv420p", 2, 2),
    "10 bits": ("mpegts", "libx264", "yuv422p10le", 9, 1),
    "12 bits": ("matroska", "ffv1", "yuv444p12le", 1, 2),
    "prores": ("mov", "prores_ks", "yuv444p10le", 1, 1),
    "grey": ("mov", "png", "gray", 2, 0),
    "rgb": ("avi", "png", "rgb24", 2, 0),
    "vp9": ("webm", "libvpx-vp9", "yuv420p", 1, 2),
    "mpeg2": ("mpeg", "mpeg2video", "yuv420p", 1, 1),
    "jpeg": ("mjpeg", "mjpeg", "yuvj422p", 2, 2),
    "wmv": ("asf", "wmv2", "yuv420p", 2, 0),
    "raw": ("nut", "rawvideo", "bgr24", 2, 0),
    "y4m": ("yuv4mpegpipe", "rawvideo", "yuv444p", 2, 2),
}


def write(folder, name, size=(64, 48), rate=25):
    container, codec, pixels, matrix, levels = SOURCES[name]
    path = folder / f"in{SUFFIXES[container]}"
    encode(pictures(5, size), container, codec, pixels, matrix=matrix, levels=levels, rate=rate, target=path)
    return path


def convert(source, suffix, **options):
    target = source.with_name(f"out{suffix}")
    (outcome,) = dehaze_files(source, target, strength=0, overwrite=True, **options).files
    if outcome.error:
        raise ValueError(outcome.error)
    return target, " ".join(outcome.notices)


def assert_same_colors(source, target):
    """Over each quarter of the height, so that the codecs' noise cancels and a wrong matrix does not."""
    before = decode(source)
    after = decode(target)
    assert before.shape == after.shape
    for band in np.array_split(after - before, 4, 1):
        assert np.abs(band.mean((0, 1, 2))).max() < 2
    assert np.abs(after - before).mean() < 5


def test_the_sources_cover_every_container():
    assert {container for container, *_ in SOURCES.values()} == set(SUFFIXES)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOURCES)
def test_every_input_to_every_output(tmp_path, name):
    source = write(tmp_path, name)
    for suffix in SUFFIXES.values():
        assert_same_colors(source, convert(source, suffix)[0])


@given(
    name=st.sampled_from(["grey", "rgb", "12 bits", "vp9", "raw"]),
    suffix=st.sampled_from(sorted(CONTAINERS)),
    size=st.tuples(st.integers(48, 67), st.integers(48, 51)),
    rate=st.sampled_from([24, 25, 30, 60]),
)
def test_odd_sizes_and_other_rates(tmp_path_factory, name, suffix, size, rate):
    source = write(tmp_path_factory.mktemp("clip"), name, size, rate)
    if suffix in (".asf", ".wmv") and size[0] % 2:
        with pytest.raises(ValueError, match="odd width"):
            convert(source, suffix)
        return
    assert_same_colors(source, convert(source, suffix)[0])


def stream_facts(path):
    with av.open(path) as file:
        frame = next(file.decode(video=0))
        return file.streams.video[0].codec_context.name, frame.colorspace


def test_prores_stays_prores_and_lost_bits_are_named(tmp_path):
    target, said = convert(write(tmp_path, "prores"), ".mov")
    assert stream_facts(target) == ("prores", 1) and "10 of its 12 bits" in said


def test_rgb_is_tagged_with_the_matrix_that_players_expect_of_720p(tmp_path):
    source = write(tmp_path, "raw", (1280, 720))
    target, _ = convert(source, ".mp4", encoder_preset="ultrafast")
    assert stream_facts(target) == ("h264", 1)
    assert_same_colors(source, target)


def test_a_rate_that_mpeg_lacks_is_named(tmp_path):
    source = write(tmp_path, "bt709", rate=7)
    with pytest.raises(ValueError, match=r"cannot hold 7 frames a second; write \.ts"):
        convert(source, ".mpg")
    assert_same_colors(source, convert(source, ".ts")[0])


def test_codec_preset_and_quality_reach_the_encoder(tmp_path):
    source = write(tmp_path, "bt709")
    assert b"crf=17.0" in convert(source, ".mp4")[0].read_bytes()
    settings = convert(source, ".mp4", quality=28, encoder_preset="ultrafast")[0].read_bytes()
    assert b"crf=40.0" in settings and b"subme=0" in settings
    for codec, name in (("libx265", "hevc"), ("ffv1", "ffv1"), ("mpeg4", "mpeg4")):
        target, _ = convert(source, ".mkv", codec=codec)
        assert stream_facts(target)[0] == name
        assert_same_colors(source, target)
    assert "--preset was not used" in convert(source, ".webm", encoder_preset="fast")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"codec": "h999"}, "no encoder 'h999'"),
        ({"codec": "aac"}, "encodes audio"),
        ({"codec": "libx264", "encoder_preset": "warp"}, "does not start with the preset 'warp'"),
        ({"codec": "prores_ks"}, "mp4 cannot hold"),
    ],
)
def test_an_encoder_that_cannot_work_is_named_before_the_start(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        dehaze_files(write(tmp_path, "bt709"), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
