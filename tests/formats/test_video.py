from fractions import Fraction

import av
import numpy as np
import pytest

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.batch import video as video_job
from hazetorch.formats.video import transcode
from hazetorch.workers.processes import close_idle
from tests import clips
from tests.images import decibels, hazy_pair

STILL = hazy_pair((160, 120), 0.75)[0]


def write_clip(path, frames, *, times=None, pixels="yuv420p", levels=1, rotation=0):
    webm = path.suffix == ".webm"
    with av.open(path, "w") as file:
        video = file.add_stream("libvpx-vp9" if webm else "libx264", 25, options={"crf": "0"})
        video.height, video.width, video.pix_fmt = *frames[0].shape[:2], pixels
        video.codec_context.color_range = levels
        video.codec_context.colorspace = 1
        video.set_display_rotation(rotation)
        audio = file.add_stream("libopus" if webm else "aac", 48000, layout="mono")
        for time, array in zip(times or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(array, "rgb24")
            frame = frame.reformat(format=pixels, dst_colorspace="ITU709", dst_color_range=levels)
            frame.pts = time
            frame.time_base = Fraction(1, 25)
            file.mux(video.encode(frame))
        tone = av.AudioFrame.from_ndarray(np.sin(np.arange(9600, dtype="f4") / 9)[None], "fltp", "mono")
        tone.sample_rate = 48000
        tone.pts = 0
        file.mux([*video.encode(), *audio.encode(tone), *audio.encode()])


def inspect(path):
    with av.open(path) as file:
        frames = list(file.decode(video=0))
        context = file.streams.video[0].codec_context
        facts = (
            [f.time for f in frames],
            file.duration,
            frames[0].rotation,
            context.color_range,
            context.colorspace,
        )
        facts += (frames[0].format.name,)
    with av.open(path) as file:
        sound = [(p.pts, bytes(p)) for p in file.demux(audio=0)]
    return (*facts, sound), np.array([frame.to_ndarray(format="rgb24") for frame in frames], float)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        (".mp4", {"rotation": 90, "times": [0, 1, 2, 5, 6, 11, 12, 13]}),
        (".mov", {"levels": 2}),
        (".mkv", {"pixels": "yuv420p10le"}),
        (".webm", {}),
    ],
)
def test_timing_colour_and_sound_are_kept(tmp_path, suffix, options):
    source = tmp_path / f"a: b{suffix}"
    target = tmp_path / f"out{suffix}"
    write_clip(source, [STILL] * 8, **options)
    assert dehaze_files(source, target, strength=0).ok
    (facts, before) = inspect(source)
    (kept, after) = inspect(target)
    assert kept == facts
    assert decibels(after, before) > 34 and np.abs((after - before).mean((0, 1, 2))).max() < 1


def test_flicker_is_a_fifth_of_frame_by_frame(tmp_path):
    boxed = STILL.copy()
    boxed[8:40, 16:48] = 255
    write_clip(tmp_path / "a.mp4", [STILL, boxed] * 12)
    assert dehaze_files(tmp_path / "a.mp4", tmp_path / "b.mp4", "dark_channel").ok
    alone = np.array(
        [hazetorch.dehaze(f.astype("u1"), "dark_channel") for f in inspect(tmp_path / "a.mp4")[1]], float
    )
    smooth, rough = (
        np.abs(np.diff(x[:, 48:], axis=0)).mean() for x in (inspect(tmp_path / "b.mp4")[1], alone)
    )
    assert smooth < rough / 5


def write_any(path, container, codec, *, pixels="yuv420p", sound=None, prepare=None, options=None, **opening):
    with av.open(path, "w", container, **opening) as file:
        video = file.add_stream(codec, 25, options=options)
        video.width = 160
        video.height = 120
        video.pix_fmt = pixels
        audio = sound and file.add_stream(sound, 8000, layout="mono")
        if prepare:
            prepare(file, video)
        for i in range(10):
            frame = av.VideoFrame.from_ndarray(np.roll(STILL, 2 * i, 1), "rgb24").reformat(format=pixels)
            frame.pts = i
            frame.time_base = Fraction(1, 25)
            file.mux(video.encode(frame))
        file.mux(video.encode())
        if audio:
            tone = av.AudioFrame.from_ndarray(np.sin(np.arange(3200, dtype="f4") / 3)[None], "fltp", "mono")
            tone.sample_rate = 8000
            tone.pts = 0
            file.mux([*audio.encode(tone), *audio.encode()])
    return path


def dehazed(source):
    """The result, opened, and the notices."""
    (outcome,) = dehaze_files(source.parent, source.parent / "out", strength=0).files
    assert outcome.error is None
    return av.open(outcome.target, metadata_errors="surrogateescape"), " ".join(outcome.notices)


@pytest.mark.parametrize(
    ("name", "container", "codec", "options"),
    [
        ("a.avi", "avi", "libx264", {}),
        ("a.avi", "avi", "mjpeg", {"pixels": "yuvj420p", "sound": "pcm_s16le"}),
        ("a.mp4", "mpegts", "libx264", {}),
        ("a.MTS", "mpegts", "libx264", {}),
        ("a.mpg", "mpeg", "mpeg2video", {}),
        ("a.mjpeg", "mjpeg", "mjpeg", {"pixels": "yuvj420p"}),
        ("a.mkv", "avi", "mpeg4", {"sound": "pcm_alaw"}),
        ("a.mov", "avi", "mpeg4", {"sound": "adpcm_ms"}),
    ],
)
def test_ordinary_files_keep_all_frames_in_order_and_their_sound(tmp_path, name, container, codec, options):
    file, _ = dehazed(write_any(tmp_path / name, container, codec, **options))
    frames = list(file.decode())
    pictures = [x.to_ndarray(format="rgb24") for x in frames if isinstance(x, av.VideoFrame)]
    assert (
        len(pictures) == 10
        and min(decibels(x, np.roll(STILL, 2 * i, 1)) for i, x in enumerate(pictures)) > 28
    )
    if "sound" in options:
        assert sum(x.samples for x in frames if isinstance(x, av.AudioFrame)) >= 3200
    if name == "a.avi":  # where reordering would delay the picture
        assert not file.streams.video[0].codec_context.has_b_frames


def test_phone_tags_chapters_and_foreign_text(tmp_path):
    tags = {"com.apple.quicktime.make": "Example", "title": "Caf\udce9"}

    def prepare(file, _):
        file.metadata.update(tags)
        file.set_chapters(
            [{"id": 0, "start": 0, "end": 200, "time_base": Fraction(1, 1000), "metadata": {"title": "One"}}]
        )

    opening = {"container_options": {"movflags": "use_metadata_tags"}, "metadata_errors": "surrogateescape"}
    file, said = dehazed(write_any(tmp_path / "a.mov", "mov", "libx264", prepare=prepare, **opening))
    assert (
        tags.items() <= file.metadata.items()
        and file.chapters()[0]["metadata"]["title"] == "One"
        and not said
    )


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_field_order(tmp_path, order):
    source = write_any(tmp_path / "a.mp4", "mp4", "libx264", options={"x264-params": f"{order}=1"})
    file = dehazed(source)[0]
    before = av.open(source).streams.video[0].codec_context.field_order
    assert (
        file.streams.video[0].codec_context.field_order == before > 1 and next(file.decode()).interlaced_frame
    )


def test_h264_does_not_depend_on_uninitialised_memory(tmp_path, monkeypatch):
    """glibc fills new memory with the complement of `MALLOC_PERTURB_`."""
    source = tmp_path / "a.mp4"
    clips.encode(clips.pictures(12, (320, 240)), "mp4", "libx264", target=source)
    files = set()
    for byte in ("1", "130"):
        monkeypatch.setenv("MALLOC_PERTURB_", byte)
        close_idle()
        assert dehaze_files(source, tmp_path / "b.mp4", overwrite=True).ok
        files.add((tmp_path / "b.mp4").read_bytes())
    close_idle()
    assert len(files) == 1


def test_sixteen_bits_stay(tmp_path):
    source = write_any(tmp_path / "a.mkv", "matroska", "ffv1", pixels="gray16le")
    assert np.array_equal(
        *(next(file.decode()).to_ndarray() for file in (dehazed(source)[0], av.open(source)))
    )


def test_a_cut_file_gives_the_frames_that_it_has(tmp_path):
    source = write_any(
        tmp_path / "a.mp4", "mp4", "libx264", options={"g": "1"}, container_options={"movflags": "faststart"}
    )
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 3 // 4])
    file, said = dehazed(source)
    assert "cut short" in said and 4 < len(list(file.decode())) < 10


def test_broken_video_leaves_nothing(tmp_path):
    (tmp_path / "a.mp4").write_bytes(b"not a video")
    assert dehaze_files(tmp_path / "a.mp4", tmp_path / "b.mp4").count("failed") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.mp4"]


def test_a_damaged_video_is_decoded_again_on_one_thread(tmp_path, monkeypatch):
    data = clips.encode(clips.pictures(30, (160, 120)), "mpegts", "libx264")
    (tmp_path / "whole.ts").write_bytes(data)
    middle = len(data) // 376 * 188
    (tmp_path / "damaged.ts").write_bytes(data[:middle] + data[middle + 188 * 3 :])
    attempts = []
    real = video_job.isolated

    def isolated(*args, **options):
        attempts.append(args[-1].threaded)
        return real(*args, **options)

    monkeypatch.setattr(video_job, "isolated", isolated)
    for name in ("whole", "damaged"):
        assert dehaze_files(tmp_path / f"{name}.ts", tmp_path / f"{name}.mp4").ok
    assert attempts == [True, True, False] and len(clips.decode(tmp_path / "damaged.mp4")) >= 29


@pytest.mark.parametrize("version", ["17.0.1", "19.1.0"])
def test_another_version_of_pyav_is_named(monkeypatch, version):
    monkeypatch.setattr(av, "__version__", version)
    with pytest.raises(ValueError, match=f"needs PyAV 18, not {version}"):
        transcode()
