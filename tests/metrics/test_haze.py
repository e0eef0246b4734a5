import json

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image
from typer.testing import CliRunner

from hazetorch import functional as HF
from hazetorch.cli import app
from hazetorch.metrics import haze
from tests.images import CLEAR, chw, fill_folder, photo

SCENE = chw(photo(CLEAR, (160, 120)) / 255)


@given(level=st.floats(0.6, 1))
@example(level=1.0)
def test_it_rises_with_the_density(level):
    t = torch.tensor([1, 0.7, 0.55, 0.4, 0.25, 0.1]).view(-1, 1, 1, 1)
    amounts = haze(SCENE * t + level * (1 - t))
    assert (amounts.diff() > 0).all() and amounts[0] < 0.1 and 0.5 < amounts[-1] <= 1


@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 9, 7), (2, 2, 3, 20, 30)])
@pytest.mark.parametrize("fill", [0, 1, None])
def test_one_number_from_0_to_1_for_any_image(shape, fill):
    amounts = haze(torch.rand(shape) if fill is None else torch.full(shape, float(fill)))
    assert amounts.shape == shape[:-3] and ((amounts >= 0) & (amounts <= 1)).all()


def test_what_is_masked_does_not_count():
    veiled = HF.add_haze(SCENE, torch.full((1, 120, 160), 0.5), torch.full((3, 1, 1), 0.9))
    padded = torch.nn.functional.pad(veiled, (0, 80), value=torch.nan)
    assert abs(haze(padded, mask=padded[:1].isfinite()) - haze(veiled)) < 1e-4


def test_the_report_and_evaluate_give_the_same_number(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = [
        float(haze(chw(np.array(Image.open(p))))) for p in sorted(fill_folder(tmp_path / "in", 3).iterdir())
    ]
    for line in (
        "-o a",
        "-o b -m dark_channel",
        "-o c --strength 0",
        "-o c --strength 0",
    ):  # the last skips all
        CliRunner().invoke(app, f"dehaze in --report r.json {line}".split())
        files = json.loads((tmp_path / "r.json").read_text())["files"]
        assert [file["haze"] for file in files] == pytest.approx(expected, abs=1e-6)
    files = json.loads(CliRunner().invoke(app, ["evaluate", "in", "--format", "json"]).stdout)["files"]
    assert [file["haze"] for file in files] == pytest.approx(expected, abs=1e-5)
