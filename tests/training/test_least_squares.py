"""Whether a fit of θ can be trusted: unobservable pixels, its interval, a measured β, and its plot."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch import functional as HF
from tests.command import run
from tests.images import hwc, in_fog, road

THETA = torch.tensor([0.9, 0.9, -0.7])


def scene(offset=0.0):
    image = torch.rand(3, 24, 32)
    return image, HF.attenuation_depth(image, THETA + offset)


def test_pixels_beyond_the_visibility_do_not_count():
    image, depth = scene()
    depth[:, :3] = 15_000
    report = hazetorch.ColorAttenuation().fit([(image, depth)])
    assert report.theta == pytest.approx(THETA.tolist(), abs=1e-4)
    assert report.pixels == 21 * 32 and report.interval is None


def test_the_interval_covers_the_truth_about_as_often_as_it_says():
    covered = []
    for _ in range(20):
        report = hazetorch.ColorAttenuation().fit([scene(0.05 * torch.randn(3)) for _ in range(6)])
        low, high = torch.tensor(report.interval).T
        covered.append((low < THETA) & (high > THETA))
        assert (high - low).max() < 0.3
    assert 0.85 <= torch.stack(covered).float().mean() <= 1


@pytest.fixture
def roads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("hazy", "clear", "depth"):
        Path(name).mkdir()
    for i in range(5):
        clear, depth = road(seed=i)
        # Large shapes, or all would count as one scene.
        clear = clear * torch.nn.functional.interpolate(torch.rand(1, 1, 6, 8), (128, 192))[0]
        for name, image in (("clear", clear), ("hazy", in_fog(clear, depth, 60 + 20 * i))):
            Image.fromarray(np.rint(hwc(image) * 255).astype(np.uint8)).save(f"{name}/{i}.png")
        np.save(f"depth/{i}.npy", depth[0].numpy())


def test_auto_gives_the_fit_of_a_sensor_log(roads):
    Path("log.csv").write_text("image,visibility\n" + "".join(f"{i},{60 + 20 * i}\n" for i in range(5)))
    run("fit --hazy hazy --depth depth --depth-unit m --beta log.csv -o logged")
    said = run(
        "fit --hazy hazy --depth depth --clear clear --depth-unit m --beta auto -o auto --plot p.png"
    ).output
    logged, auto = (hazetorch.load(name) for name in ("logged", "auto"))
    assert auto.beta == pytest.approx(logged.beta, rel=0.1)
    torch.testing.assert_close(auto.theta * auto.beta, logged.theta * logged.beta, atol=0.12, rtol=0)
    before, after = map(float, re.search(r"PSNR: (\S+) dB before, (\S+) dB", said).groups())
    assert ("grew" in said) == (after < before) and "95% interval" in said
    assert len(Image.open("p.png").getcolors(10**6)) > 20


def test_auto_leaves_out_what_it_cannot_measure(roads):
    np.save("depth/0.npy", np.ones((128, 192)))
    said = run("fit --hazy hazy --depth depth --depth-unit m --beta auto -o m").stderr
    assert "0.png: left out" in said and "1.png: left out" not in said
