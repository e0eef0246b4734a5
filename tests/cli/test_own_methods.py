"""`--import`, `--set` and several `--model`s."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hazetorch
from tests.command import run
from tests.images import decibels, photo

SOURCE = """
import hazetorch

@hazetorch.register_method("uniform")
class Uniform(hazetorch.Dehazer):
    t = hazetorch.Option(0.1, 1)

    def __init__(self, t=0.9, learnable=False):
        super().__init__(learnable=learnable)
        self.t = t

    def estimate(self, image, *, mask=None):
        return hazetorch.Haze(self.t * image.new_ones(1, 1, 1), 0.8)
"""
CLEAR = photo(size=(64, 48))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(SOURCE)
    for name, pixels in (("clear", CLEAR), ("hazy", np.rint(CLEAR * 0.5 + 102).astype(np.uint8))):
        Path(name).mkdir()
        Image.fromarray(pixels).save(f"{name}/a.png")


def scores(options):
    result = run(f"evaluate hazy --clear clear --format json {options}")
    return {row["method"]: row["psnr"] for row in json.loads(result.stdout)["means"]}


@pytest.mark.parametrize("name", ["mine", "mine.py", "package.methods"])
def test_a_method_of_ones_own_is_scored_and_used(name):
    Path("package").mkdir()
    Path("package/methods.py").write_text(SOURCE)
    assert scores(f"--import {name} -m uniform --set t=0.5")["uniform"] > 48
    run(f"dehaze hazy -o out --import {name} -m uniform --set t=0.5")
    assert decibels(Image.open("out/a.png"), CLEAR) > 48


def test_it_is_fitted_and_its_model_is_compared():
    run("fit --import mine -m uniform --hazy hazy --clear clear --holdout 0 --steps 60 --lr 0.2 -o fitted")
    found = scores("--import mine -m all --model fitted")
    assert found["fitted"] == max(found.values()) > 30 > found["uniform"]
    run("compare hazy -o sheet.png --import mine -m uniform --model fitted")


def test_every_model_is_scored_under_a_name_of_its_own():
    for path, omega in (("a/m", 0.3), ("b/m", 0.6), ("other", 0.9)):
        hazetorch.save(hazetorch.DarkChannel(omega=omega), path)
    found = scores("--model a/m --model b/m --model other")
    assert list(found) == [str(Path("a/m").absolute()), str(Path("b/m").absolute()), "other"]
    assert list(found.values()) == [
        scores(f"-m dark_channel --set omega={x}")["dark_channel"] for x in (0.3, 0.6, 0.9)
    ]
    assert len(set(scores("--model a/m --model other --set omega=0.5").values())) == 1
    assert "one --model" in run("dehaze hazy -o out --model a/m --model other", status=2).stderr


def test_a_setting_applies_to_the_methods_that_have_it():
    both = "-m adaptive -m dark_channel --set omega=0"
    assert "applies to dark_channel" in run(f"evaluate hazy {both}").stderr
    assert list(scores(both).values()) == pytest.approx([scores("")["adaptive"], scores("-m none")["none"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--import missing", "--import missing failed: ModuleNotFoundError"),
        ("--import missing.py", "--import missing.py failed: FileNotFoundError"),
        ("-m uniform", "import the module that registers it"),
        ("--import mine -m uniform --set t=5", "t must be a number in"),
        ("--import mine -m uniform --set u=1", "'u'"),
        ("--set omgea=1", "no option 'omgea'"),
    ],
)
@pytest.mark.parametrize("command", ["evaluate hazy", "dehaze hazy -o out"])
def test_mistakes_are_named(command, options, message):
    assert message in run(f"{command} {options}", status=2).stderr
