import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import hazetorch
from benchmarks import reference as ref
from hazetorch.functional.attenuation import depth_moments, explained
from hazetorch.training import synthesize
from hazetorch.training.validation import group_scenes, hold_out, keep_best, signature
from tests.command import run
from tests.images import CLEAR, chw, hwc, photo

WHOLE = photo(CLEAR, (300, 160))
SCENES = [WHOLE[y : y + 80, x : x + 100] for y in (0, 80) for x in (0, 100, 200)]


@given(seed=st.integers(0, 99))
def test_a_scenes_variants_stay_together(seed):
    clear = torch.stack([chw(scene / 255) for scene in SCENES]).repeat(4, 1, 1, 1)
    hazy = synthesize(clear, beta=(0.2, 3), generator=torch.Generator().manual_seed(seed)).hazy
    numbers = group_scenes(torch.stack([signature(image) for image in hazy]))
    assert len(set(numbers)) == 6 and numbers == numbers[:6] * 4


@given(count=st.integers(1, 30), share=st.floats(0.01, 0.9))
def test_some_are_held_out_but_never_all(count, share):
    held = hold_out([*range(count)] * 2, share, torch.Generator())
    assert min(1, count - 1) <= len(held) < count and abs(len(held) - share * count) <= 1


def test_the_best_state_is_kept():
    layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)
    layer.weight.zero_()
    kept = keep_best(
        layer, (layer.weight.add_(1) for _ in range(50)), 50, lambda: -abs(layer.weight.item() - 21)
    )
    assert kept == (-21, -1, 20) and layer.weight.item() == 20


def test_r2_of_given_coefficients_by_the_plain_formula():
    image = chw(SCENES[0] / 255)
    depth = torch.rand(1, 80, 100) * 0.1 + image[:1]
    theta = (0.1, 0.8, -0.2)
    residual = hwc(depth) - ref.attenuation_rows(hwc(image)) @ theta
    expected = 1 - (residual**2).mean() / hwc(depth).var()
    assert explained(depth_moments(image, depth)[0], theta) == pytest.approx(expected, abs=1e-4)


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos").mkdir()
    for i, scene in enumerate(SCENES):
        Image.fromarray(scene).save(f"photos/IMG_{i}.png")
    run("synthesize photos -o made --count 3 --beta 0.3,0.5 --airlight 0.9")


def scores(said):
    return tuple(
        map(float, re.search(r"held-out \w+: (\S+) (?:dB )?before, (\S+) (?:dB )?after", said).groups())
    )


@pytest.mark.parametrize(
    "source", ["--clear made/clear -m dark_channel --steps 20 --lr 0.1", "--transmission made/transmission"]
)
def test_fit_shows_its_gain(made, source):
    said = run(f"fit --hazy made/hazy {source} -o m").stdout
    before, after = scores(said)
    assert "1 of 6 scenes (3 of 18 images)" in said and after > before + 0.1 and "Nothing" not in said


def test_a_fit_that_does_harm_says_so_and_keeps_the_start(made):
    said = run("fit --hazy made/hazy --clear made/clear -m adaptive --steps 3 --lr 0.3 -o m").stdout
    image = chw(SCENES[0] // 2 + 100) / 255
    assert "Nothing was gained" in said
    torch.testing.assert_close(hazetorch.load("m")(image), hazetorch.dehaze(image), atol=1e-4, rtol=0)


def test_clear_photographs_are_held_out_too(made):
    assert "held-out PSNR" in run("fit --clear photos -m adaptive --steps 2 -o m").stdout


def test_one_scene_cannot_be_held_out(made):
    assert "one scene" in run("fit --clear photos/IMG_0.png -o a").stderr
    assert "held" not in run("fit --clear photos --holdout 0 -o b").output
