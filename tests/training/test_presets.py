"""Synthetic fog, smog, aerial haze and night haze."""

import json
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torchvision import tv_tensors

from hazetorch import training
from hazetorch.training.synthesis.presets import PRESETS
from hazetorch.training.synthesis.sampler import enlarge
from hazetorch.transforms import RandomHaze
from tests.command import run
from tests.images import CLEAR as PATH
from tests.images import chw, photo, road

CLEAR = chw(photo(PATH, (160, 120))) / 255
MANY = CLEAR.expand(12, -1, -1, -1)


@pytest.mark.parametrize("preset", PRESETS)
def test_haze_grows_with_severity(preset):
    means = [training.synthesize(MANY, preset=preset, severity=s).transmission.mean() for s in (1, 3, 5)]
    assert means[0] > means[1] > means[2]


@given(st.sampled_from(list(PRESETS)), st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 3]))
def test_any_size_is_valid_and_follows_its_generator(preset, height, width, channels):
    clear = torch.randint(256, (2, channels, height, width), dtype=torch.uint8)
    before = clear.clone()
    a, b = (
        training.synthesize(clear, preset=preset, generator=torch.Generator().manual_seed(1)) for _ in "ab"
    )
    assert (a.hazy.shape, a.hazy.dtype) == (clear.shape, clear.dtype) and torch.equal(clear, before)
    assert torch.equal(a.hazy, b.hazy) and a.transmission.isfinite().all()


def test_in_fog_the_sky_vanishes_and_the_near_ground_stays(device):
    t = training.synthesize(MANY.to(device), preset="fog", severity=3).transmission
    assert t[..., :6, :].median() < 0.03 and t[..., -6:, :].median() > 0.5


@pytest.mark.parametrize(("rows", "is_lamp"), [(slice(70, 74), True), (slice(40, 128), False)])
def test_a_small_highlight_becomes_a_lamp_and_a_road_marking_does_not(rows, is_lamp):
    scene = torch.full((3, 128, 128), 0.2)
    scene[:, rows, 60:64] = 0.9
    depth = torch.full((1, 128, 128), 30.0)
    generator = torch.Generator().manual_seed(0)
    hazy = training.synthesize(scene, depth, preset="night", severity=3, generator=generator).hazy
    assert (hazy.max() > 0.8) == is_lamp


@given(*[st.integers(1, 40)] * 4)
def test_maps_are_enlarged_bilinearly(rows, columns, height, width):
    maps = torch.rand(2, 3, rows, columns)
    expected = torch.nn.functional.interpolate(maps, (height, width), mode="bilinear")
    torch.testing.assert_close(enlarge(maps, (height, width)), expected)


def test_aerial_haze_has_no_up():
    t = training.synthesize(torch.rand(64, 3, 32, 32), preset="aerial", severity=4).transmission
    assert float(t[..., :16, :].mean()) == pytest.approx(float(t[..., 16:, :].mean()), abs=0.02)


def test_measured_depth_is_in_metres():
    clear, depth = road()
    t = training.synthesize(clear, depth, preset="fog", severity=5).transmission
    assert float((t.log() / depth)[:, 40:].median()) == pytest.approx(-3 / 40, rel=0.2)


def test_boxes_stay_visible_and_unchanged():
    clear = CLEAR.clone()
    clear[:, 10:26, 60:84] = (torch.arange(24) // 6 % 2).float()
    boxes = tv_tensors.BoundingBoxes([[60, 10, 24, 16]], format="XYWH", canvas_size=(120, 160))
    transform = RandomHaze(preset="fog", severity=5)
    batch = clear.expand(8, -1, -1, -1)
    hazy, after = transform(batch, boxes)
    kept, erased = (x[..., 10:26, 60:84].mean(1).std((1, 2)) for x in (hazy, transform(batch)))
    assert kept.min() > 3 / 255 and erased.median() < 2 / 255 and torch.equal(after, boxes)


def test_p_for_each_image():
    batch = torch.rand(100, 3, 8, 8)
    unchanged = (RandomHaze(preset="fog", p=0.3, per_image=True)(batch) == batch).flatten(1).all(1)
    assert 55 < unchanged.sum() < 85


def test_beta_for_each_channel():
    depth = torch.rand(1, 120, 160) + 0.1
    made = training.synthesize(CLEAR, depth, beta=(0.5, 1, 2), airlight=0.8, tint=0)
    t = torch.exp(-torch.tensor([0.5, 1, 2]).view(3, 1, 1) * depth)
    torch.testing.assert_close(made.hazy, CLEAR * t + 0.8 * (1 - t))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "mist"}, "fog, smog"),
        ({"severity": 2}, "preset"),
        ({"preset": "fog", "severity": 6}, "severity"),
        ({"preset": "fog", "severity": 2, "beta": 1}, "beta"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        RandomHaze(**options)


def test_a_preset_is_pickled():
    transform = RandomHaze(preset="night", severity=(2, 3))
    results = []
    for one in (transform, pickle.loads(pickle.dumps(transform))):
        torch.manual_seed(0)
        results.append(one(CLEAR))
    assert torch.equal(*results)


def test_the_command_takes_a_preset(tmp_path):
    Image.fromarray(photo(PATH)).save(tmp_path / "a.png")
    run(f"synthesize {tmp_path}/a.png -o {tmp_path}/out --preset night --severity 2,3")
    assert max(json.loads((tmp_path / "out/haze.json").read_text())["images"]["a"]["airlight"]) < 0.6
