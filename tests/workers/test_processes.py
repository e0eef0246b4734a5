import io
import sys

import numpy as np
import pytest

from hazetorch.formats.decode import read_picture
from hazetorch.workers import messages
from hazetorch.workers.processes import close_idle, isolated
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


@pytest.mark.parametrize("room", [None, 10, 10_000])
def test_arrays_arrive_whole_if_the_shared_file_is_absent_or_full(room):
    class Limited(io.BytesIO):
        def write(self, data):
            return super().write(data[: room - self.tell()])

    pipe = io.BytesIO()
    shared = room and Limited()
    arrays = [np.arange(500), np.ones((3, 7), "f4")]
    messages.send(pipe, arrays, shared)
    assert (pipe.tell() < arrays[0].nbytes) == (room == 10_000)
    pipe.seek(0)
    assert all(map(np.array_equal, messages.receive(pipe, shared), arrays))
