"""The notebooks and every Python example in the manual run."""

import os
import re
import shutil
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

from tests.images import chw, fill_folder, hazy_pair

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=path.parent)
    assert "image/jpeg" in notebook.cells[-1].outputs[-1].data
    assert path.stat().st_size < 200_000


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_manual_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(fill_folder(tmp_path / "photos", 2, suffix=".jpg") / "000.jpg", "hazy.jpg")
    hazy, clear = (chw(x / 255).expand(2, -1, -1, -1) for x in hazy_pair((64, 48)))
    given = {"hazy": hazy, "clear": clear, "depth": torch.rand(2, 1, 48, 64), "frames": list(hazy)}
    names = given | {"backbone": torch.nn.Conv2d(3, 4, 3)}
    before = len(names)
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S):
        exec(code, names)
    assert len(names) > before + 1 and not [name for name in os.listdir() if name.endswith("partial")]
