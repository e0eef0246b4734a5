"""Every command reads a file as `dehaze` does: its bit depth, its alpha and its nodata value."""

import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from typer.testing import CliRunner

import hazetorch
from hazetorch.cli import app
from tests.images import hazy_pair

HAZY, CLEAR = (x.clip(1, None) for x in hazy_pair((64, 48)))


def plain(path, pixels):
    Image.fromarray(pixels).save(path.with_suffix(".png"))


def twelve_bits(path, pixels):
    tifffile.imwrite(path.with_suffix(".tif"), np.rint(pixels * (4095 / 255)).astype("u2"))


def margin(pixels, fill):
    return np.pad(pixels, ((0, 0), (0, 30), (0, 0)), constant_values=fill)


def alpha(path, pixels):
    opaque = margin(np.full_like(pixels[..., :1], 255), 0)
    plain(path, np.dstack([margin(pixels, pixels[-1, -1, 0]), opaque]))


def nodata(path, pixels):
    tifffile.imwrite(
        path.with_suffix(".tif"),
        margin(pixels / np.float32(255), -9999),
        photometric="rgb",
        extratags=[(42113, "s", 0, "-9999")],
    )


each_storage = pytest.mark.parametrize("store", [twelve_bits, alpha, nodata])


def data_set(folder, store, clear=CLEAR):
    for name, pixels in (("hazy", HAZY), ("clear", clear)):
        (folder / store.__name__ / name).mkdir(parents=True)
        store(folder / store.__name__ / name / "a", pixels)
    return folder / store.__name__


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result


def scores(folder, *flags):
    (row,) = json.loads(run("evaluate", folder, "--format", "json", *flags).stdout)["files"]
    return {key: value for key, value in row.items() if isinstance(value, float)}


@each_storage
def test_evaluate_gives_the_scores_of_the_plain_pair(tmp_path, store):
    assert scores(data_set(tmp_path, store)) == pytest.approx(scores(data_set(tmp_path, plain)), rel=0.005)


@each_storage
def test_scores_without_ground_truth(tmp_path, store):
    found, wanted = (scores(data_set(tmp_path, one) / "hazy") for one in (store, plain))
    for key, tolerance in (("contrast", 0.005), ("entropy", 0.005), ("sigma", 0.1), ("r", 0.05)):
        assert found[key] == pytest.approx(wanted[key], rel=tolerance)
    assert found["e"] == pytest.approx(wanted["e"], abs=0.03)  # edges near the mask do not count


def test_a_dark_ground_truth_shares_the_bit_depth_of_its_hazy_image(tmp_path):
    found, wanted = (
        scores(data_set(tmp_path, store, CLEAR // 3), "-m", "none") for store in (twelve_bits, plain)
    )
    assert found == pytest.approx(wanted, rel=0.005)


def test_the_inferred_bit_depth_is_announced_and_can_be_overridden(tmp_path):
    folder = data_set(tmp_path, twelve_bits)
    assert run("evaluate", folder).stderr.count("treated as 12-bit data") == 1
    darker = scores(folder, "-m", "none", "--bit-depth", 16)["psnr"] - scores(folder, "-m", "none")["psnr"]
    assert darker == pytest.approx(20 * np.log10(65535 / 4095), abs=0.01)


@each_storage
def test_fit_learns_what_it_does_from_the_plain_pair(tmp_path, store):
    states = []
    for one in (store, plain):
        folder = data_set(tmp_path, one)
        pairs = "--hazy", folder / "hazy", "--clear", folder / "clear"
        run("fit", "-m", "dark_channel", *pairs, "--steps", 4, "--holdout", 0, "-o", folder / "model")
        states.append(hazetorch.load(folder / "model").state_dict())
    torch.testing.assert_close(*states, atol=1e-3, rtol=0)


@each_storage
def test_synthesize_keeps_the_scale_and_the_mask(tmp_path, store):
    run("synthesize", data_set(tmp_path, store) / "clear", "-o", tmp_path / "out")
    hazy, clear = (np.array(Image.open(tmp_path / "out" / name / "a.png")) for name in ("hazy", "clear"))
    assert np.array_equal(clear[:, :64, :3], CLEAR) and hazy[:, :64, :3].mean() > CLEAR.mean()
    if store is not twelve_bits:
        assert hazy[:, :64, 3].all() and not hazy[:, 64:, 3].any() and not clear[:, 64:, 3].any()


@each_storage
def test_compare_shows_the_result_of_dehaze(tmp_path, store):
    (path,) = (data_set(tmp_path, store) / "hazy").iterdir()
    run("compare", path, "-o", tmp_path / "sheet.png")
    first_method = np.array(Image.open(tmp_path / "sheet.png"))[24:72, 244:308]
    assert np.abs(first_method - hazetorch.dehaze(HAZY).astype(int)).max() <= 1
