import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import hazetorch
from hazetorch.export import graphs
from hazetorch.functional.grid import cell_means, whole_box
from tests import clips
from tests.command import run
from tests.images import chw, decibels, hazy_pair

ROOT = Path(__file__).parents[2]
HAZY = hazy_pair((203, 141))[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("size", [(1, 1), (3, 200), (128, 128), (301, 77), (1100, 900)])
def test_the_running_sums_give_the_cell_means(size):
    image = torch.rand(2, 3, *size)
    wanted = cell_means(image.double(), None, whole_box(image), 128)
    assert (graphs._thumbnail(image * 255, 255) - wanted).abs().max() < 2e-4


@pytest.mark.parametrize(
    "layer",
    [
        hazetorch.Adaptive(),
        hazetorch.Adaptive(denoise=0, exposure=1.2, strength=2),
        hazetorch.Adaptive(denoise=0.5, exposure="auto", wrap=True),
        hazetorch.Visibility(denoise=2, t0=0.3),
    ],
)
def test_the_rearranged_restoration_equals_the_layer(layer):
    image = chw(HAZY)[None]
    found = graphs.Restorer(layer, 255.0)(image.float())
    assert (found - 255 * layer(image / 255)).abs().max() < 0.1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-m dark_channel --set refine=matting", "soft matting"),
        ("-m dark_channel --estimator", "only adaptive and visibility"),
        ("--estimator --size 64x64", "always takes 128"),
        ("--estimator --set exposure=1.2", "no exposure"),
        ("--size large", "WIDTHxHEIGHT"),
        ("--size 0x4", "at least 1"),
    ],
)
def test_refusals(line, message):
    assert message in run(f"export -o m.onnx {line}", status=2).stderr and not os.listdir()


def in_each_runtime(image):
    np.save("in.npy", image)
    script = Path(__file__).with_name("run_without_torch.py")
    subprocess.run([sys.executable, script, "m.onnx", "in.npy", "out.npz"], check=True)
    return np.load("out.npz").values()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "dark_channel"])
def test_a_model_of_any_size_runs_in_each_runtime_without_torch(method):
    run(f"export -o m.onnx -m {method}")
    assert os.listdir() == ["m.onnx"] and str(ROOT).encode() not in Path("m.onnx").read_bytes()
    for images in (np.stack([HAZY, HAZY[::-1] // 2, HAZY]), HAZY[None, :9, :20]):
        for result in in_each_runtime(images):
            assert result.dtype == np.uint8
            assert np.abs(result.astype(int) - hazetorch.dehaze(images, method)).max() <= 1


@pytest.mark.slow
def test_a_stored_model_for_floats_of_one_size(method):
    layer = method(t0=0.4, learnable=True)
    hazetorch.save(layer, "mine")
    run("export -o m.onnx --model mine --float --size 203x141")
    image = chw(HAZY / 255)[None]
    for result in in_each_runtime(image.numpy()):
        assert np.abs(result - layer(image).detach().numpy()).max() < 1 / 255
    assert "--overwrite" in run("export -o m.onnx", status=2).stderr


@pytest.mark.slow
def test_a_wrong_model_is_not_written(monkeypatch):
    monkeypatch.setattr(graphs, "_luma", lambda image: image[:, :1])
    with pytest.raises(ValueError, match="levels from the layer"):
        hazetorch.export_onnx("adaptive", "m.onnx", size=(48, 64))
    assert not os.listdir()


@pytest.mark.slow
def test_the_estimator_and_the_formula_of_the_manual_give_the_layers_result():
    import cv2

    layer = hazetorch.Visibility(denoise=0)
    hazetorch.export_onnx(layer, "m.onnx", estimator=True)
    image = hazy_pair((256, 256))[0]
    for maps in in_each_runtime(cv2.resize(image, (128, 128), interpolation=cv2.INTER_AREA)[None]):
        a, b, *light, pivot, slope, level = (cv2.resize(x, (256, 256))[..., None] for x in maps[0])
        weights = np.array([[0.299], [0.587], [0.114]])
        t = np.clip(a * (image / 255 @ weights) + b, 0.1, 1)
        radiance = np.clip(np.dstack(light) + (image / 255 - np.dstack(light)) / t, 0, 1)
        y = radiance @ weights
        span, room = (y > pivot) - pivot, (y > pivot) - level
        rise = (y - pivot) * slope * span
        result = np.clip(radiance + level + rise * room / (rise + room * (span - y + pivot)) - y, 0, 1)
        assert decibels(result * 255, hazetorch.dehaze(image, layer)) > 45


@pytest.mark.slow
def test_the_video_example_needs_no_torch():
    run("export --estimator -o m.onnx")
    frames = [np.roll(hazy_pair((320, 240))[0], i, 1) for i in range(6)]
    clips.encode(frames, "mp4", "libx264", target="a.mp4")
    program = "import runpy, sys; sys.modules['torch'] = None; del sys.argv[0]; "
    program += "runpy.run_path(sys.argv[0], None, '__main__')"
    example = ROOT / "examples/dehaze_video.py"
    subprocess.run([sys.executable, "-c", program, example, "m.onnx", "a.mp4", "b.mp4"], check=True)
    wanted = hazetorch.VideoDehazer()([frame.astype("u1") for frame in clips.decode("a.mp4")])
    assert decibels(clips.decode("b.mp4"), wanted) > 28 > 20 > decibels(frames, wanted)
