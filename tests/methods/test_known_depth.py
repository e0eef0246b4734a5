"""Restoring from measured depth, in Python and on the command line."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch import metrics
from tests.clips import decode, encode
from tests.command import run
from tests.images import as_lidar, decibels, hwc, in_fog, road

CLEAR, DEPTH = road()
HAZY = in_fog(CLEAR, DEPTH, 100)
GROUND = np.s_[..., 48:, :]


def pixels(image):
    return np.rint(hwc(image) * 255).astype(np.uint8)


@pytest.mark.filterwarnings("ignore:most of the depth")
@pytest.mark.parametrize("sensor", [torch.clone, as_lidar])
def test_it_gains_on_the_default(backend, sensor):
    results = (hazetorch.dehaze(HAZY.to(backend), depth=depth).cpu() for depth in (None, sensor(DEPTH)))
    default, found = (float(metrics.psnr(x[GROUND], CLEAR[GROUND])) for x in results)
    assert found > max(default + 5, 30)


def test_known_values_invert_the_model():
    result = hazetorch.dehaze(HAZY, depth=DEPTH, beta=math.log(20) / 100, airlight=0.8)
    torch.testing.assert_close(result[GROUND], CLEAR[GROUND], atol=2e-3, rtol=0)


def test_an_unevenly_lit_sky_is_not_restored_to_black():
    light = torch.linspace(0.74, 0.8, 192)
    hazy = torch.lerp(light, CLEAR, 20 ** (-DEPTH / 100))
    with pytest.warns(UserWarning, match="holes"):
        result = hazetorch.dehaze(hazy, depth=as_lidar(DEPTH))
    assert (result - hazy)[:, :24].abs().max() < 0.15  # with one airlight it is 0.76


def test_colour_noise_in_dense_haze_is_not_amplified():
    noise = torch.randn(CLEAR.shape, generator=torch.Generator().manual_seed(0)) / 255
    depth = torch.full_like(DEPTH, 100)  # t is 0.05, so the noise would be 17 times as strong
    hazy = torch.lerp(torch.tensor(0.8), torch.tensor(0.5), 0.05) + noise
    result = hazetorch.dehaze(hazy, depth=depth, beta=math.log(20) / 100, airlight=0.8)
    assert (result[0] - result[2]).std() < 2.5 * (noise[0] - noise[2]).std()
    assert result.mean() < 0.56


def test_every_kind_of_image_and_one_map_for_a_batch():
    wanted = hazetorch.dehaze(pixels(HAZY), depth=DEPTH[0].numpy())
    assert np.array_equal(hazetorch.dehaze(Image.fromarray(pixels(HAZY)), depth=DEPTH), wanted)
    batch = hazetorch.dehaze(torch.stack([HAZY, in_fog(CLEAR, DEPTH, 60)]), depth=DEPTH)
    assert decibels(pixels(batch[0]), wanted) > 40
    torch.testing.assert_close(hazetorch.dehaze([HAZY], depth=[DEPTH])[0], batch[0])


def test_bad_depth_is_named():
    with pytest.raises(ValueError, match="no valid depth"):
        hazetorch.dehaze(HAZY, depth=torch.zeros_like(DEPTH))
    with pytest.raises(ValueError, match="depth"):
        hazetorch.dehaze(HAZY, depth=DEPTH[..., :50])
    with pytest.raises(TypeError, match="method"):
        hazetorch.dehaze(HAZY, "dark_channel", depth=DEPTH)
    with pytest.warns(UserWarning, match="does not determine"):
        hazetorch.dehaze(HAZY, depth=torch.ones_like(DEPTH))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("hazy", "depth"):
        Path(name).mkdir()
    for visibility in (60, 150):
        Image.fromarray(pixels(in_fog(CLEAR, DEPTH, visibility))).save(f"hazy/{visibility}.png")
        np.save(f"depth/{visibility}.npy", DEPTH[0].numpy())


def files():
    return {Path(x["source"]).stem: x for x in json.loads(Path("r.json").read_text())["files"]}


@pytest.mark.parametrize("depth", ["depth", "depth/60.npy"], ids=["paired", "fixed camera"])
def test_reports_give_each_visibility(folder, depth):
    run(f"dehaze hazy -o out --depth {depth} --depth-unit m --report r.json")
    for name, entry in files().items():
        assert entry["visibility"] == pytest.approx(int(name), rel=0.1)
        assert decibels(np.array(Image.open(entry["target"]))[48:], pixels(CLEAR)[48:]) > 30


def test_an_image_without_a_map_fails_and_maps_are_not_overwritten(folder):
    Path("depth/150.npy").unlink()
    run("dehaze hazy -o out --depth depth --depth-unit m --report r.json", status=1)
    assert "no depth map" in files()["150"]["error"] and files()["60"]["status"] == "done"
    Image.fromarray(np.full((128, 192), 900, np.uint16)).save("map.png")
    before = Path("map.png").read_bytes()
    run("dehaze hazy/60.png -o map.png --depth map.png --depth-unit kitti --overwrite", status=2)
    assert Path("map.png").read_bytes() == before


def test_a_video_from_a_fixed_camera(folder):
    Path("a.mkv").write_bytes(encode([pixels(HAZY)] * 3, "matroska", "ffv1", "bgr0"))
    run("dehaze a.mkv -o b.mkv --depth depth/60.npy --depth-unit m --report r.json")
    assert files()["a"]["visibility"] == pytest.approx(100, rel=0.1)
    assert len(decode("b.mkv")) == 3
