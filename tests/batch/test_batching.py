"""Work that a job avoids: compiling kernels, encoding again, and a network call for each size."""

import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files, small_jobs
from hazetorch.formats.video.pipeline import run_pipeline
from hazetorch.kernels.backends import NUMBA, Kernel
from hazetorch.networks.hazenet import HazeNet
from tests.clips import decode, encode
from tests.images import contents, fill_folder, hazy_pair

HAZY = hazy_pair((96, 64))[0]


@pytest.fixture
def kernel_calls(monkeypatch):
    real = NUMBA.kernels["cell_means"]
    calls = []
    monkeypatch.setitem(
        NUMBA.kernels, "cell_means", Kernel(lambda *args: calls.append(1) or real.forward(*args))
    )
    return calls


def test_a_small_job_runs_no_kernel_and_a_long_one_does_however_little_is_left(tmp_path, kernel_calls):
    assert (
        dehaze_files(fill_folder(tmp_path / "few", 3), tmp_path / "a", device="cpu").ok and not kernel_calls
    )
    many = fill_folder(tmp_path / "many", 17)
    dehaze_files(many, tmp_path / "b", device="cpu")
    whole = contents(tmp_path / "b")
    (tmp_path / "b" / "005.png").unlink()
    kernel_calls.clear()
    dehaze_files(many, tmp_path / "b", device="cpu")
    assert kernel_calls and contents(tmp_path / "b") == whole


def test_few_pictures_with_many_pixels_get_the_kernels(tmp_path, kernel_calls, monkeypatch):
    monkeypatch.setattr(small_jobs, "_MAX_PIXELS", 2 * 96 * 64 - 1)
    assert dehaze_files(fill_folder(tmp_path / "in", 2), tmp_path / "out", device="cpu").ok and kernel_calls


@pytest.mark.slow
def test_one_photograph_does_not_import_numba(tmp_path):
    program = (
        "import sys, hazetorch.batch as b; b.dehaze_files(*sys.argv[1:]); sys.exit('numba' in sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", program, fill_folder(tmp_path / "in", 1), tmp_path / "out"], check=True
    )


@pytest.mark.parametrize(
    ("name", "orientation", "options", "copied"),
    [
        ("b.jpeg", 1, {"strength": 0}, True),
        ("b.jpg", 1, {}, False),
        ("b.jpg", 3, {"strength": 0}, False),
        ("b.png", 1, {"strength": 0}, False),
        ("b.jpg", 1, {"strength": 0, "quality": 50}, False),
    ],
)
def test_an_unchanged_picture_keeps_its_bytes(tmp_path, name, orientation, options, copied):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(HAZY).save(tmp_path / "a.jpg", exif=exif, progressive=True)
    (outcome,) = dehaze_files(tmp_path / "a.jpg", tmp_path / name, **options).files
    assert ((tmp_path / name).read_bytes() == (tmp_path / "a.jpg").read_bytes()) == copied
    assert outcome.unchanged == ("strength" in options)


@pytest.fixture
def small_card(monkeypatch):
    """A stand-in for a GPU: slow enough for work to queue, with room for three thumbnails."""
    sizes = []
    monkeypatch.setattr("hazetorch.batch.local.forks_for", lambda *_: 0)  # two forks could always alternate

    def limited(predict):
        def call(self, small, *rest):
            time.sleep(0.02)
            # First, so that a video's averages advance before the failure.
            prediction = predict(self, small, *rest)
            if len(small) > 3:
                raise torch.OutOfMemoryError
            sizes.append(len(small))
            return prediction

        return call

    for name in ("forward", "predict_maps"):
        monkeypatch.setattr(HazeNet, name, limited(getattr(HazeNet, name)))
    return sizes


def fine_tuned():
    layer = hazetorch.Adaptive()
    layer.net.fine.bias += 0.05
    return layer


@pytest.mark.parametrize("make", [hazetorch.Adaptive, fine_tuned])
def test_a_folder_of_unequal_sizes_is_batched_and_seen_by_one_network(tmp_path, small_card, device, make):
    layer = make()
    (tmp_path / "in").mkdir()
    pictures = [hazy_pair((60 + i, 40))[0] for i in range(20)]
    for i, picture in enumerate(pictures):
        Image.fromarray(picture).save(tmp_path / "in" / f"{i}.png")
    assert dehaze_files(tmp_path / "in", tmp_path / "out", layer, batch_size=8, device=device.type).ok
    assert max(small_card) > 1 and sum(small_card) == 20
    for i, picture in enumerate(pictures):
        assert (
            np.abs(
                Image.open(tmp_path / "out" / f"{i}.png") - hazetorch.dehaze(picture, layer).astype(int)
            ).max()
            <= 1
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "visibility", "dark_channel"])
def test_a_video_in_batches_equals_frame_by_frame(tmp_path, small_card, method, device):
    frames = [np.roll(HAZY, i, 1) for i in range(6)] + [np.roll(HAZY[::-1] // 2, i, 1) for i in range(5)]
    encode(frames, "nut", "rawvideo", "rgb24", target=tmp_path / "a.nut")
    assert dehaze_files(tmp_path / "a.nut", tmp_path / "b.nut", method, batch_size=4, device=device.type).ok
    assert method == "dark_channel" or max(small_card) == 2
    video = hazetorch.VideoDehazer(method)
    assert np.abs(decode(tmp_path / "b.nut") - [video(frame) for frame in frames]).max() <= 1


def test_overlapping_steps_keep_the_order_and_hold_few_chunks():
    written = []

    def chunks():
        for i in range(30):
            assert i - len(written) <= 3
            yield i

    run_pipeline(chunks(), lambda i: time.sleep(0.002 * (i % 3)) or -i, written.append)
    assert written == [-i for i in range(30)]
    with pytest.raises(ZeroDivisionError):
        run_pipeline(range(10**9), lambda i: 1 // (5 - i), written.append)


def test_a_sequence_runs_one_network(tmp_path, small_card):
    report = dehaze_files(fill_folder(tmp_path / "in", 4), tmp_path / "out", fine_tuned(), sequence=True)
    assert all(0 < file.haze < 1 for file in report.files) and small_card == [1] * 4


def test_a_forward_hook_runs_in_a_job(tmp_path):
    layer = hazetorch.Adaptive()
    layer.register_forward_hook(lambda module, inputs, output: 255 - output)
    assert dehaze_files(fill_folder(tmp_path / "in", 1), tmp_path / "out", layer).ok
    assert (
        np.abs(Image.open(tmp_path / "out/000.png") - (255 - hazetorch.dehaze(HAZY).astype(int))).max() <= 1
    )
