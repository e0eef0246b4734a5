import errno
import os
import shutil
import time

import numpy as np
import pytest
import torch
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files
from tests.images import contents, fill_folder


@pytest.fixture
def photos(tmp_path):
    return fill_folder(tmp_path / "in", 6)


def test_tree_is_mirrored_and_equals_the_function(photos, device):
    fill_folder(photos / "sub" / "deep", 1, suffix=".JPG")
    fill_folder(photos / ".cache", 1)
    for name in ("._000.png", "scan"):
        shutil.copy(photos / "000.png", photos / name)
    (photos / "000.xmp").write_text("sidecar")
    (photos / "sub" / "loop").symlink_to(photos)
    for status in ("done", "skipped"):  # the second run must not find the first one's output
        report = dehaze_files(photos, photos / "out", device=device.type)
        assert (report.count(status), report.total, report.ignored) == (8, 8, 1)
    assert sorted(contents(photos / "out")) == [
        *(f"00{i}.png" for i in range(6)),
        "scan.png",
        "sub/deep/000.JPG",
    ]
    expected = np.array(hazetorch.dehaze(Image.open(photos / "002.png")), int)
    assert np.abs(np.array(Image.open(photos / "out" / "002.png")) - expected).max() <= 1


def test_nothing_is_overwritten_unasked(photos, tmp_path):
    out = tmp_path / "out"
    before = contents(photos)
    out.mkdir()
    (out / "000.png").write_bytes(b"mine")
    assert dehaze_files(photos, out, save_depth=True).ok and (out / "000.png").read_bytes() == b"mine"
    assert dehaze_files(photos, out, overwrite=True).count("done") == 6 and Image.open(
        out / "000.png"
    ).size == (96, 64)
    (tmp_path / "link").symlink_to(photos)
    for source, target in (
        (photos, photos),
        (photos, tmp_path / "link"),
        (photos / "000.png", tmp_path / "link"),
    ):
        with pytest.raises(ValueError, match="never overwritten"):
            dehaze_files(source, target, overwrite=True)
    assert contents(photos) == before


@pytest.mark.parametrize(
    ("twin", "options"),
    [("000.jpg", {"format": "png"}), ("000_transmission.png", {"save_transmission": True})],
)
def test_collisions_stop_the_job_before_it_starts(photos, tmp_path, twin, options):
    shutil.copy(photos / "000.png", photos / twin)
    with pytest.raises(ValueError, match="would both be written"):
        dehaze_files(photos, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_broken_files_do_not_stop_the_rest(photos, tmp_path):
    whole = (fill_folder(tmp_path / "jpeg", 1, suffix=".jpg") / "000.jpg").read_bytes()
    for name, data in (
        ("cut.jpg", whole[: len(whole) * 2 // 3]),
        ("empty.png", b""),
        ("text.tif", b"II*\0hello"),
    ):
        (photos / name).write_bytes(data)
    report = dehaze_files(photos, tmp_path / "out")
    assert not report.ok and report.count("done") == len(contents(tmp_path / "out")) == 6
    assert [os.path.basename(f.source) for f in report.files if f.error] == [
        "cut.jpg",
        "empty.png",
        "text.tif",
    ]


def test_full_disk_stops_cleanly(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    report = dehaze_files(fill_folder(tmp_path / "in", 20), tmp_path / "out", workers=2)
    assert (
        report.stopped == "the disk is full" and len(report.files) <= 4 and contents(tmp_path / "out") == {}
    )


class SmallMemory(hazetorch.DarkChannel):
    sizes = None
    error = None

    def forward(self, image):
        self.sizes.append(len(image))
        time.sleep(0.05)  # lets the queue fill
        if len(image) > 2:
            raise self.error
        return super().forward(image)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB)"),
        RuntimeError("Invalid buffer size: 12.00 GB"),
    ],
)
def test_equal_sizes_are_batched_and_shrink_after_running_out_of_memory(tmp_path, monkeypatch, error):
    monkeypatch.setattr(SmallMemory, "error", error)
    monkeypatch.setattr(SmallMemory, "sizes", [])
    photos = fill_folder(tmp_path / "in", 24)
    threads = torch.get_num_threads()
    fill_folder(photos / "other", 3, (50, 40))
    assert dehaze_files(photos, tmp_path / "batched", SmallMemory(), batch_size=8, device="cpu").ok
    assert max(SmallMemory.sizes) > 2 and sum(n for n in SmallMemory.sizes if n <= 2) == 27
    dehaze_files(photos, tmp_path / "single", "dark_channel", device="cpu")
    assert (
        contents(tmp_path / "batched") == contents(tmp_path / "single") and torch.get_num_threads() == threads
    )
