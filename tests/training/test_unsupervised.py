import re

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.metrics import haze_removal
from hazetorch.training import fit_hazy, veil_loss
from tests import clips
from tests.command import run
from tests.images import CLEAR, chw, photo

WHOLE = photo(CLEAR, (480, 400))[160:]
CLEARS = [WHOLE[y : y + 120, x : x + 160] for y in (0, 120) for x in (0, 160, 320)]
FOGS = [np.rint(scene * 0.35 + 130).astype(np.uint8) for scene in CLEARS]
FOG = chw(FOGS[1] / 255)


def stretched(image, gain):
    light = image.mean(0).quantile(0.9)
    return ((image - light) * gain + light).clamp(0, 1)


def test_the_loss_prefers_dehazing_to_every_shortcut(device):
    fog = FOG.to(device)
    good = veil_loss(stretched(fog, 2), fog)  # the loss counts more than twice the chroma as a tint
    green = torch.tensor([0.6, 1, 0.6], device=device).view(3, 1, 1)
    blotches = 1 - 0.4 * torch.rand(1, 6, 8).repeat_interleave(20, 1).repeat_interleave(20, 2).to(device)
    for shortcut in (fog, fog * 0, fog * 0.4, fog * green, fog * blotches, stretched(fog, 12)):
        assert good < 0.9 * veil_loss(shortcut, fog)


@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 30, 20), (2, 2, 3, 140, 9)])
@pytest.mark.parametrize("level", [0, 0.5, 1])
def test_the_loss_and_its_gradient_are_finite(shape, level):
    result = torch.rand(shape, requires_grad=True)
    loss = veil_loss(result, torch.full(shape, float(level)))
    assert loss.isfinite() and torch.autograd.grad(loss, result)[0].isfinite().all()


def test_masked_pixels_do_not_affect_the_loss():
    mask = (torch.arange(160) < 100).expand(1, 120, 160)
    results = [stretched(FOG, 2).where(mask, fill) for fill in (0.3, torch.nan)]
    assert veil_loss(results[0], FOG, mask=mask) == veil_loss(results[1], FOG.where(mask, 1), mask=mask) > 0


def test_fitting_lowers_the_veil_of_another_scene():
    layer = hazetorch.Adaptive(strength=0.6, learnable=True)
    before = haze_removal(layer(FOG), FOG)
    fit = fit_hazy(layer, (chw(fog) for fog in FOGS[:1] + FOGS[2:]), steps=10)
    after = haze_removal(layer(FOG), FOG)
    assert fit.held_out == 1 and fit.step > 0 and fit.after.veil < fit.before.veil - 0.02
    assert after.veil < before.veil - 0.02 and after.crushed < 0.02


@pytest.mark.parametrize(
    ("layer", "images", "message"),
    [
        (hazetorch.Adaptive(), [FOG], "learnable=True"),
        (hazetorch.Visibility(learnable=True), [FOG], "only Adaptive"),
        (hazetorch.Adaptive(learnable=True), [], "nothing to fit"),
        (hazetorch.Adaptive(learnable=True), [(FOG, 0)], "without targets"),
        (hazetorch.Adaptive(learnable=True), [FOG, FOG * 255], "image 1 .* divide"),
        (hazetorch.Adaptive(learnable=True), [FOG * 0 + 0.7], "no texture"),
    ],
)
def test_refusals(layer, images, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_hazy(layer, images, steps=1)


@pytest.fixture
def footage(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fog").mkdir()
    for i, fog in enumerate(FOGS[:4]):
        Image.fromarray(fog).save(f"fog/{i}.png")
    clips.encode([FOGS[4]] * 3 + [FOGS[5]] * 3, "mp4", "libx264", target="fog/drive.mp4")


def test_the_command_takes_images_and_videos_and_prints_the_measures(footage):
    hazetorch.save(hazetorch.Adaptive(strength=0.6), "start")
    said = run("fit --model start --hazy fog --steps 10 --holdout 0.5 -o m").stdout
    before, after = map(float, re.search(r"veil left, median: (\S+) before, (\S+) after", said).groups())
    assert after < before and all(word in said for word in ("crushed", "highlights", "tint", "Keeping"))
    layer = hazetorch.load("m")
    assert layer.strength == 0.6 and not torch.equal(layer(FOG), hazetorch.load("start")(FOG))


def test_a_fit_that_does_harm_keeps_the_start(footage):
    assert "Nothing was gained" in run("fit --hazy fog --steps 2 --lr 0.3 -o m").stdout
    assert torch.equal(hazetorch.load("m")(FOG), hazetorch.Adaptive()(FOG))


def test_one_scene_and_clear_images_get_warnings(footage):
    said = run("fit --steps 1 -o m --hazy", str(CLEAR)).stderr
    assert "no scene is held out" in said and "do not look hazy" in said


@pytest.mark.parametrize("count", [1, 7, 50])
def test_frames_are_sampled_from_the_whole_video(tmp_path, count):
    levels = range(20, 220, 5)
    frames = [np.full((48, 64, 3), level, np.uint8) for level in levels]
    clips.encode(frames, "mp4", "libx264", target=tmp_path / "a.mp4")
    found = [255 * float(frame.mean()) for frame in DEFAULT_READER.frames(tmp_path / "a.mp4", count, 32)]
    stride = {1: 64, 7: 8, 50: 1}[count]
    assert found == pytest.approx(list(levels[::stride]), abs=2.5)
