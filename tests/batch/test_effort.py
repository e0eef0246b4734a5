"""What a job spares itself: the compiler, a second encoding, and a network call for each size."""

import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files, effort
from hazetorch.batch.mixed import Batch, mixes_sizes, run_apart, run_together
from hazetorch.io.video.overlap import overlap
from hazetorch.kernels.backends import NUMBA, Kernel
from hazetorch.methods.adaptive.network import HazeNet
from tests.clips import decode, encode
from tests.images import chw, contents, fill_folder, hazy_pair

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
    monkeypatch.setattr(effort, "_FEW_PIXELS", 2 * 96 * 64 - 1)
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


@pytest.mark.slow
@pytest.mark.parametrize("layer", [hazetorch.Adaptive(exposure="auto"), hazetorch.Visibility(wrap=True)])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("in_bands", [False, True])
def test_sizes_that_share_the_network_get_their_own_results(layer, masked, in_bands, monkeypatch):
    monkeypatch.setattr("hazetorch.batch.mixed._BAND_PIXELS", 900)
    batches = []
    for count, size, scale in ((2, (50, 40), 1), (1, (96, 64), 1 / 255), (3, (33, 70), 1)):
        image = chw(hazy_pair(size)[0] * scale)
        images = torch.stack([image.roll(5 * i, -1) for i in range(count)])
        batches.append(Batch(images, torch.rand(count, 1, *image.shape[1:]) > 0.1 if masked else None))
    for together, batch in zip(run_together(layer, batches, True, in_bands), batches, strict=True):
        for found, wanted in zip(together, run_apart(layer, batch, maps=True), strict=True):
            torch.testing.assert_close(found, wanted, atol=1 if found.dtype == torch.uint8 else 1e-4, rtol=0)


def test_other_weights_do_not_share():
    tuned = hazetorch.Adaptive()
    tuned.net.fine.bias += 0.01
    assert mixes_sizes(hazetorch.Adaptive(strength=2))
    assert not any(map(mixes_sizes, (tuned, hazetorch.Adaptive(weights="v2"), hazetorch.DarkChannel())))


@pytest.fixture
def small_card(monkeypatch):
    """A stand-in for a GPU: slow enough for work to queue, with room for three thumbnails."""
    forward = HazeNet.forward
    sizes = []

    def limited(self, small, *rest):
        time.sleep(0.02)
        reading = forward(self, small, *rest)  # first, so that a failure leaves a video's memory spoilt
        if len(small) > 3:
            raise torch.OutOfMemoryError
        sizes.append(len(small))
        return reading

    monkeypatch.setattr(HazeNet, "forward", limited)
    return sizes


def test_a_folder_of_unequal_sizes_is_batched(tmp_path, small_card, device):
    (tmp_path / "in").mkdir()
    pictures = [hazy_pair((60 + i, 40))[0] for i in range(20)]
    for i, picture in enumerate(pictures):
        Image.fromarray(picture).save(tmp_path / "in" / f"{i}.png")
    assert dehaze_files(tmp_path / "in", tmp_path / "out", batch_size=8, device=device.type).ok
    assert max(small_card) > 1 and sum(small_card) == 20
    for i, picture in enumerate(pictures):
        assert (
            np.abs(Image.open(tmp_path / "out" / f"{i}.png") - hazetorch.dehaze(picture).astype(int)).max()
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


def test_overlapping_steps_keep_the_order_and_hold_few_parcels():
    written = []

    def parcels():
        for i in range(30):
            assert i - len(written) <= 3
            yield i

    overlap(parcels(), lambda i: time.sleep(0.002 * (i % 3)) or -i, written.append)
    assert written == [-i for i in range(30)]
    with pytest.raises(ZeroDivisionError):
        overlap(range(10**9), lambda i: 1 // (5 - i), written.append)
