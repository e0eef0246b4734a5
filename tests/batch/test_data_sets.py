"""Data sets, resumed jobs, and files that kill their decoder."""

import os
import warnings

import numpy as np
import pytest
from PIL import Image

from hazetorch.batch import dehaze_files
from tests.batch import crash
from tests.images import contents, fill_folder, hazy_pair


@pytest.fixture
def data_set(tmp_path):
    root = tmp_path / "in"
    classes = np.repeat(np.uint8([7, 11, 21, 23]), 16)[:, None].repeat(96, 1)
    fill_folder(root / "images", 2)
    fill_folder(root / "previews", 1)
    (root / "gt").mkdir()
    Image.fromarray(classes).save(root / "gt" / "000.png")
    Image.fromarray(classes).convert("P").save(root / "gt" / "001.png")
    Image.fromarray(hazy_pair()[0][..., 0].astype("u2") * 50).save(root / "gt" / "000_depth.png")
    Image.fromarray(hazy_pair()[0][..., 0]).save(root / "images" / "grey.png")
    (root / "boxes.json").write_text("{}")
    return root


@pytest.mark.parametrize(
    ("options", "changed", "ignored"),
    [
        ({}, 4, ["boxes.json"]),
        ({"copy_others": True}, 4, []),
        ({"copy_others": True, "include": "images/*"}, 3, []),
        (
            {"exclude": ["previews", "*1.png"]},
            2,
            ["boxes.json", "gt/001.png", "images/001.png", "previews/000.png"],
        ),
    ],
)
def test_labels_stay_byte_for_byte_and_the_ignored_are_named(data_set, tmp_path, options, changed, ignored):
    report = dehaze_files(data_set, tmp_path / "out", **options)
    before = contents(data_set)
    after = contents(tmp_path / "out")
    assert report.ok and sorted(before.keys() - after.keys()) == ignored
    assert sorted(report.ignored_files) == [str(data_set / name) for name in ignored]
    different = [name for name in after if after[name] != before[name]]
    assert len(different) == changed and not [name for name in different if name.startswith("gt")]


@pytest.mark.parametrize("attributes", [True, False])
def test_a_resumed_job_names_what_changed(tmp_path, monkeypatch, attributes):
    if not attributes:
        monkeypatch.delattr(os, "setxattr", raising=False)
    photos = fill_folder(tmp_path / "in", 2)
    out = tmp_path / "out"
    dehaze_files(photos / "000.png", out, "dark_channel")
    for options, message in (
        ({}, "method was DarkChannel"),
        ({"method": "dark_channel", "omega": 0.5}, "omega was 0.95 and is now 0.5"),
    ):
        with pytest.warns(UserWarning, match=message):
            dehaze_files(photos, out, **options)
    with warnings.catch_warnings(action="error"):
        for options in ({"overwrite": True}, {}):
            dehaze_files(photos, out, **options)


def test_a_decoder_that_dies_fails_only_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("hazetorch.batch.still.read_picture", crash.dies_on_one)
    report = dehaze_files(fill_folder(tmp_path / "in", 6), tmp_path / "out")
    assert [(file.source[-7:], file.error) for file in report.files if file.error] == [
        ("002.png", "its decoder crashed (Killed)")
    ]
    assert report.count("done") == len(contents(tmp_path / "out")) == 5
