"""The notebooks and every example in the manual run."""

import re
import shutil
from pathlib import Path

import pytest
import torch
from typer.testing import CliRunner

from hazetorch.cli import app
from tests.images import chw, fill_folder, hazy_pair

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text("utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    import nbformat
    from nbclient import NotebookClient

    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=path.parent)
    assert "image/jpeg" in notebook.cells[-1].outputs[-1].data
    assert path.stat().st_size < 200_000


@pytest.fixture
def photos(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    fill_folder(tmp_path / "other_photos", 1)
    shutil.copy(fill_folder(tmp_path / "photos", 2, suffix=".jpg") / "000.jpg", "hazy.jpg")


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_python_examples_run(page, photos):
    hazy, clear = (chw(x / 255).expand(2, -1, -1, -1) for x in hazy_pair((64, 48)))
    names = {"hazy": hazy, "clear": clear, "depth": torch.rand(2, 1, 48, 64), "frames": list(hazy)}
    names["device"] = "cpu"
    names["backbone"] = torch.nn.Conv2d(3, 4, 3)
    for code in re.findall(r"```python\n(.*?)```", PAGES[page], re.S):
        exec(code, names)
    assert all(x.isfinite().all() for x in names.values() if isinstance(x, torch.Tensor))


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```sh\nhazetorch " in text])
def test_shell_examples_run(page, photos):
    for block in re.findall(r"```sh\n(.*?)```", PAGES[page], re.S):
        for arguments in re.findall(r"^hazetorch (.*)", block, re.M):
            result = CliRunner().invoke(app, arguments.split())
            assert result.exit_code == 0, (arguments, result.output)
