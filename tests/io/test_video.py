from fractions import Fraction

import av
import numpy as np
import pytest

import hazetorch
from hazetorch.batch import dehaze_files
from tests.images import decibels, hazy_pair

STILL = hazy_pair((160, 120), 0.75)[0]


def write_clip(path, frames, *, times=None, pixels="yuv420p", levels=1, rotation=0):
    webm = path.suffix == ".webm"
    with av.open(path, "w") as file:
        video = file.add_stream("libvpx-vp9" if webm else "libx264", 25, options={"crf": "0"})
        video.height, video.width, video.pix_fmt = *frames[0].shape[:2], pixels
        video.codec_context.color_range, video.codec_context.colorspace = levels, 1
        video.set_display_rotation(rotation)
        audio = file.add_stream("libopus" if webm else "aac", 48000, layout="mono")
        for time, array in zip(times or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(array, "rgb24")
            frame = frame.reformat(format=pixels, dst_colorspace="ITU709", dst_color_range=levels)
            frame.pts, frame.time_base = time, Fraction(1, 25)
            file.mux(video.encode(frame))
        tone = av.AudioFrame.from_ndarray(np.sin(np.arange(9600, dtype="f4") / 9)[None], "fltp", "mono")
        tone.sample_rate, tone.pts = 48000, 0
        file.mux([*video.encode(), *audio.encode(tone), *audio.encode()])


def inspect(path):
    with av.open(path) as file:
        frames, context = list(file.decode(video=0)), file.streams.video[0].codec_context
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
    source, target = tmp_path / f"a: b{suffix}", tmp_path / f"out{suffix}"
    write_clip(source, [STILL] * 8, **options)
    assert dehaze_files(source, target, strength=0).ok
    (facts, before), (kept, after) = inspect(source), inspect(target)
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


def test_broken_video_leaves_nothing(tmp_path):
    (tmp_path / "a.mp4").write_bytes(b"not a video")
    assert dehaze_files(tmp_path / "a.mp4", tmp_path / "b.mp4").count("failed") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["a.mp4"]
