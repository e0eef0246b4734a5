import numpy as np
import pytest
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.batch.cluster import _chunks
from hazetorch.batch.plan import plan
from tests.images import contents, hazy_pair

STILL = hazy_pair((96, 64), 0.75)[0]
FLASH = STILL.copy()
FLASH[4:24, 8:28] = 255
FRAMES = [STILL, FLASH] * 6


@pytest.fixture
def frames(tmp_path):
    """Two cameras, with names that sort wrongly as text."""
    for camera in ("left", "right"):
        (tmp_path / "in" / camera).mkdir(parents=True)
        for i, frame in enumerate(FRAMES):
            exif = Image.Exif()
            exif[270] = f"frame {i}"
            pixels = frame if camera == "left" else frame // 2
            Image.fromarray(pixels).save(tmp_path / "in" / camera / f"f{i}.png", exif=exif)
    return tmp_path / "in"


def results(folder):
    return np.array([Image.open(folder / f"f{i}.png") for i in range(len(FRAMES))], int)


@pytest.mark.parametrize("method", ["adaptive", "dark_channel"])
def test_each_folder_is_a_video_in_natural_order(frames, tmp_path, method):
    report = dehaze_files(frames, tmp_path / "out", method, sequence=True, save_depth=True, device="cpu")
    assert report.ok and all(0 < file.haze < 1 for file in report.files)
    for camera in ("left", "right"):
        video = hazetorch.VideoDehazer(method)
        expected = [video(frame.astype("u1")) for frame in results(frames / camera)]
        assert np.array_equal(results(tmp_path / "out" / camera), expected)
    assert Image.open(tmp_path / "out/left/f10.png").getexif()[270] == "frame 10"
    assert (tmp_path / "out/left/f10_depth.tiff").exists()


def test_it_flickers_a_fifth_as_much(frames, tmp_path):
    flicker = []
    for sequence in (True, False):
        dehaze_files(frames, tmp_path / str(sequence), sequence=sequence)
        flicker.append(np.abs(np.diff(results(tmp_path / str(sequence) / "left")[:, 36:], axis=0)).mean())
    assert flicker[0] < flicker[1] / 5


@pytest.mark.parametrize("missing", [[11], [0], [3, 4, 9], range(5, 12)])
def test_a_stopped_job_continues_to_the_same_bytes(frames, tmp_path, missing):
    out = tmp_path / "out"
    dehaze_files(frames, out, sequence=True)
    whole = contents(out)
    for i in missing:
        (out / "left" / f"f{i}.png").unlink()
    report = dehaze_files(frames, out, sequence=True, workers=1)
    assert report.ok and (report.count("done"), report.count("skipped")) == (len(missing), 24 - len(missing))
    assert contents(out) == whole


def test_a_broken_frame_and_a_mask_stand_aside(frames, tmp_path):
    dehaze_files(frames, tmp_path / "clean", sequence=True)
    (frames / "left" / "f3b.png").write_bytes(b"broken")
    Image.new("L", (96, 64)).save(frames / "left" / "f4_mask.png")
    report = dehaze_files(frames, tmp_path / "out", sequence=True)
    assert report.count("failed") == 1 and sum(file.copied for file in report.files) == 1
    assert contents(tmp_path / "clean").items() <= contents(tmp_path / "out").items()


def test_mixing_it_with_single_frames_is_warned_of(frames, tmp_path):
    dehaze_files(frames, tmp_path / "out")
    with pytest.warns(UserWarning, match="sequence was False and is now True"):
        dehaze_files(frames, tmp_path / "out", sequence=True)


def test_an_actor_gets_a_sequence_whole(frames, tmp_path):
    tasks, *_ = plan([frames], tmp_path / "out", None, transmission=False, depth=False, sequence=True)
    names = [[task.name for task in chunk] for chunk in _chunks(tasks, actors=8)]
    assert names == [[f"{camera}/f{i}.png" for i in range(12)] for camera in ("left", "right")]
