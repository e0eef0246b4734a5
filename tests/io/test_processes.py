import sys

import pytest

from hazetorch.io.decode import read_picture
from hazetorch.io.processes import close_idle, isolated
from tests.images import fill_folder


@pytest.mark.parametrize("entry", ["", "."])
def test_a_helper_runs_nothing_from_the_working_folder(tmp_path, monkeypatch, entry):
    fill_folder(tmp_path, 1)
    for module in ("types", "pickle", "signal", "numpy", "tifffile", "sitecustomize"):
        (tmp_path / f"{module}.py").write_text("open('ran', 'w')")
    close_idle()
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        patch.setattr(sys, "path", [entry, str(tmp_path), *sys.path])  # as under `python -m` and in notebooks
        picture = isolated(read_picture, tmp_path / "000.png")
    close_idle()
    assert picture.pixels.shape == (64, 96, 3) and not (tmp_path / "ran").exists()
