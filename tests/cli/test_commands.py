import csv
import io
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import hazetorch
from benchmarks import reference as ref
from tests.command import run
from tests.images import CLEAR, chw, contents, decibels, fill_folder, hazy_pair, hwc, photo


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fill_folder(tmp_path / "in", 2)


def mean_psnr(options):
    return json.loads(run(f"evaluate {options} --format json").stdout)["means"][0]["psnr"]


@pytest.mark.slow
@hazetorch.fused(False)  # as a small job runs
def test_options_reach_the_layer_and_maps_are_saved():
    run(
        "dehaze in/000.png -o a.png -m dark_channel --omega .8 --radius 5 "
        "--set refine.eps=0.01 --set airlight=.8,.8,.9 --save-transmission --save-depth"
    )
    refine = hazetorch.GuidedFilter(radius=5, eps=0.01)
    scene = hazetorch.DarkChannel(omega=0.8, refine=refine, airlight=(0.8, 0.8, 0.9)).decompose(
        chw(np.array(Image.open("in/000.png")))
    )
    assert np.array_equal(Image.open("a.png"), hwc(scene.radiance))
    assert np.allclose(np.array(Image.open("a_transmission.png")) / 65535, hwc(scene.transmission), atol=1e-5)
    assert np.allclose(tifffile.imread("a_depth.tiff"), -np.log(hwc(scene.transmission)), atol=1e-6)
    run("dehaze in/000.png -o b.png -m dark_channel --refine matting --subsample 2")
    expected = hazetorch.dehaze(
        Image.open("in/000.png"), "dark_channel", refine=hazetorch.SoftMatting(subsample=2)
    )
    assert decibels(Image.open("b.png"), expected) > 55


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dehaze gone -o out", "gone does not exist"),
        ("dehaze in -o out -m dcp", "unknown method"),
        ("dehaze in -o out --omega 0.9", "belongs to method dark_channel"),
        ("dehaze in -o out.png", "give an output folder"),
        ("dehaze in/000.png -o out.gif", "cannot write .gif"),
        ("dehaze in -o out --device cuda:99", "not available"),
        ("dehaze in -o out --model in/000.png", "not a hazetorch model"),
        ("dehaze in -o out --report in/000.png", ".json"),
        ("fit --depth in -o m", "one of --depth"),
        ("fit --hazy in -m dark_channel -o m", "only adaptive"),
        ("fit --hazy in --depth in -o m", "--depth-unit"),
        ("fit --hazy in --depth in --depth-unit m -o m", "--beta"),
        ("synthesize in -o out --beta 2,1", "--beta must be"),
        ("compare in/000.png -o in/000.png --overwrite", "never overwritten"),
        ("compare in/000.png -o in/001.png", "--overwrite"),
    ],
)
def test_mistakes_are_explained_and_write_nothing(line, message):
    assert message in run(line, status=2).stderr
    assert os.listdir() == ["in"]


def test_odd_names_stay_text():
    names = ["=1+1.png", "[bold]é :smile: x.png", "esc\x1b[31m.png"]
    for name in names:
        Path(name).write_bytes(b"broken")
    said = run("dehaze -o out --report r.json", *names, status=1).stderr
    assert all(name in said for name in names[:2]) and "\x1b" not in said
    assert [f["source"] for f in json.loads(Path("r.json").read_text())["files"]] == names
    for name in names:
        Path(name).write_bytes(Path("in/000.png").read_bytes())
    assert "3 dehazed" in run("dehaze -o out --report r.json", *names).stdout
    assert names[1] in run("evaluate .").stdout
    cells = [row["file"] for row in csv.DictReader(io.StringIO(run("evaluate . --format csv").stdout))]
    assert cells[:2] == ["'=1+1.png", names[1]]


def test_evaluate_pairs_crops_and_names_the_rest():
    hazy, clear = hazy_pair((620, 460))
    for name, pixels in (
        ("hazy/1400_1", hazy),
        ("hazy/7_2", hazy[:50, :50]),
        ("clear/1400", np.pad(clear, ((10, 10), (10, 10), (0, 0)))),
    ):
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(f"set/{name}.png")
    assert "7_2.png has no partner" in run("evaluate set -m none -o scores.json").stderr
    paired, blind = json.loads(Path("scores.json").read_text())["files"]
    assert paired["psnr"] == pytest.approx(decibels(hazy, clear), abs=1e-3)
    assert (blind["e"], blind["r"]) == (0, 1) and "psnr" not in blind


@pytest.mark.slow
def test_compare_shows_each_method():
    run("compare in/000.png -o sheet.png")
    tile = np.array(Image.open("sheet.png"))[24:88, 732:828]
    assert decibels(tile, hazetorch.dehaze(Image.open("in/000.png"), "dark_channel")) > 50


def test_fit_recovers_theta_from_millimetres_with_holes():
    os.mkdir("depth")
    for path in Path("in").iterdir():
        depth = ref.attenuation_rows(np.array(Image.open(path)) / 255) @ (5000, 8000, -4000)
        depth[:9] = 0
        Image.fromarray(depth.round().astype(np.uint16)).save(Path("depth", path.name))
    assert "10,560 pixels" in run("fit --hazy in --depth depth --depth-unit mm --beta 0.1 -o m").stdout
    layer = hazetorch.load("m")
    assert layer.theta.tolist() == pytest.approx([5, 8, -4], abs=2e-3) and layer.beta == 0.1


@pytest.fixture
def scenes():
    """Two parts of a photograph under the same kind of haze."""
    whole = photo(CLEAR, (240, 150))
    for name, part in (("train", whole[:, :120]), ("test", whole[:, 120:])):
        Image.fromarray(part).save(f"{name}.png")
        run(f"synthesize {name}.png -o {name} --count 4 --beta 0.3,0.5 --airlight 0.5")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("color_attenuation", "--hazy train/hazy --transmission train/transmission"),
        ("color_attenuation", "--hazy train/hazy --depth train/depth --depth-unit m --beta 0.4"),
        ("color_attenuation", "--hazy train/hazy --clear train/clear --steps 60"),
        ("dark_channel", "--hazy train/hazy --clear train/clear --steps 40 --lr 0.1"),
        ("adaptive", "--hazy train/hazy --clear train/clear --steps 40"),
    ],
)
def test_fitting_helps_on_other_scenes(scenes, name, source):
    run(f"fit -m {name} {source} -o m")
    assert mean_psnr("test --model m") > mean_psnr(f"test -m {name}") + 0.3
    assert "4 dehazed" in run("dehaze test/hazy -o out --model m").stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["color_attenuation", "adaptive", "white_balance"])
def test_fit_on_clear_photographs_is_seeded(name):
    for output, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(f"fit -m {name} --steps 3 --seed {seed} -o {output} --clear", str(CLEAR))
    a, b, c = (hazetorch.load(output)(chw(hazy_pair()[0] / 255)) for output in "abc")
    assert a.equal(b) and not a.equal(c) and not a.requires_grad


def test_synthesize_follows_the_given_disparity():
    np.save("d.npy", np.full((64, 96), 20))
    line = "synthesize in/000.png --depth d.npy --depth-unit disparity --depth-scale 100 "
    line += "--beta 0.2 --airlight 1 --tint 0 -o"
    run(line, "a")
    run(line, "b")
    clear = np.array(Image.open("in/000.png"))
    assert np.abs(np.array(Image.open("a/hazy/000.png")) - (255 + (clear - 255.0) / np.e)).max() <= 0.501
    assert contents(Path("a")) == contents(Path("b"))
