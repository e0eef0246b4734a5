"""No job replaces what cannot be made again, or leaves undone what it reports as done."""

import errno
import io
import os
import re
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw, ImageEnhance
from typer.testing import CliRunner

from hazetorch.batch import dehaze_files
from hazetorch.cli import app
from hazetorch.cli.work import report_files
from hazetorch.formats.folders import walk
from tests import clips
from tests.command import run
from tests.images import contents, fill_folder, hazy_pair, photo

FIRST = Image.fromarray(hazy_pair((240, 160))[0])
SECOND = Image.fromarray(photo(size=(240, 160)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def taken(time):
    exif = Image.Exif()
    if time:
        exif.get_ifd(34665)[36867] = f"2020:05:01 {time}"
    return exif


def retouched(image):
    image = ImageEnhance.Brightness(image).enhance(1.2)
    ImageDraw.Draw(image).rectangle((20, 20, 60, 50), "red")
    return image


@pytest.mark.parametrize(
    ("image", "before", "after", "is_another"),
    [
        (SECOND, None, None, True),
        (SECOND, "10:00:00", "10:00:00", True),
        (FIRST, "10:00:00", "11:00:00", True),  # a fixed camera
        (retouched(FIRST), None, None, False),
        (FIRST.crop((10, 8, 230, 156)), "10:00:00", None, False),
        (FIRST.resize((120, 80)), None, None, False),
        (FIRST.rotate(90, expand=True), "10:00:00", "10:00:00", False),
    ],
)
@pytest.mark.parametrize("suffix", ["jpg", "png"])
def test_a_reused_card_fails_and_an_edit_is_done_again(image, before, after, is_another, suffix):
    FIRST.save("in/a.jpg", exif=taken(before))
    Path("in/a.jgw").write_text("first")
    run(f"dehaze in -o out --format {suffix} --save-depth")
    kept = contents(Path("out"))
    image.save("in/a.jpg", exif=taken(after))
    Path("in/a.jgw").write_text("second")
    said = run(f"dehaze in -o out --format {suffix} --save-depth --redo-stale", status=int(is_another)).stderr
    assert (
        (contents(Path("out")) == kept) == is_another == ("another picture" in said and "--overwrite" in said)
    )
    run(f"dehaze in -o out --format {suffix} --overwrite")
    assert contents(Path("out"))[f"a.{suffix}"] != kept[f"a.{suffix}"]


def test_a_reused_card_keeps_videos_and_copied_raw_files():
    for image, status in ((FIRST, 0), (SECOND, 1)):
        clips.encode([np.array(image)] * 3, "mp4", "libx264", target="in/a.mp4")
        Path("in/b.cr2").write_bytes(image.tobytes())
        Path("in/notes.txt").write_text(f"card {status}")
        kept = contents(Path("out"))
        assert (
            run("dehaze in -o out --copy-others", status=status).stderr.count("another picture") == 2 * status
        )
    assert contents(Path("out")) == kept | {"notes.txt": b"card 1"}


def test_a_new_mask_file_renews_the_output():
    FIRST.save("in/a.tif")
    mask = np.repeat(np.array([0, 255], "u1"), 80 * 240).reshape(160, 240)
    for valid in (mask, 255 - mask):
        tifffile.imwrite("in/a.tif.msk", valid)
        assert dehaze_files("in", "out").count("skipped") == 0
        changed = (tifffile.imread("out/a.tif") != np.array(FIRST)).any(-1)
        assert not changed[valid == 0].any() and changed[valid > 0].mean() > 0.5


def test_a_file_that_was_copied_is_dehazed_once_it_is_included():
    fill_folder(Path("in"), 2)
    dehaze_files("in", "out", include="000.png", copy_others=True)
    assert "in place of the copy" in dehaze_files("in", "out", copy_others=True).files[1].notices[0]
    dehaze_files("in", "wanted")
    assert contents(Path("out")) == contents(Path("wanted"))
    with pytest.warns(UserWarning, match="stale outputs: 1"):  # a copy does not replace a result unasked
        dehaze_files("in", "out", include="000.png", copy_others=True)
    assert contents(Path("out")) == contents(Path("wanted"))


def test_redo_stale_finishes_a_stopped_overwrite_of_files_without_records():
    def stop(report):
        if report.files and not report.stopped:
            raise KeyboardInterrupt

    Path("out").mkdir()
    for path in fill_folder(Path("in"), 8).iterdir():
        (Path("out") / path.name).write_text("old")
        os.utime(Path("out") / path.name, (0, time.time() - 5))
    assert "8 of the existing outputs have no record" in run("dehaze in -o out --redo-stale").stderr
    with pytest.raises(KeyboardInterrupt):
        dehaze_files("in", "out", overwrite=True, workers=1, progress=stop)
    assert b"old" in contents(Path("out")).values()
    run("dehaze in -o out --redo-stale")
    assert b"old" not in contents(Path("out")).values()

    Path("out/000.png").unlink()
    Path("out/000.png").write_text("mine")
    os.utime("out/000.png", (0, 0))
    run("dehaze in -o out --redo-stale")
    assert Path("out/000.png").read_text() == "mine"


def test_a_refused_recording_leaves_the_file_that_it_would_replace():
    Path("in/old.wmv").write_text("an earlier recording")
    for width, status in ((63, 1), (64, 0)):
        assert contents(Path("in")) == {"old.wmv": b"an earlier recording"}
        data = clips.encode(clips.pictures(3, (width, 48)), "nut", "rawvideo")
        result = CliRunner().invoke(app, ["dehaze", "-", "-o", "in/old.wmv", "--overwrite"], input=data)
        assert result.exit_code == status
    assert len(clips.decode("in/old.wmv")) == 3 and os.listdir("in") == ["old.wmv"]


def test_a_report_replaces_no_input_and_no_output():
    FIRST.save("in/a.jpg")
    Path("in/report.json").write_text("mine")
    assert "both" in run("dehaze in -o out --copy-others --report out/report.json", status=2).stderr
    assert "is an input" in run("dehaze in -o out --overwrite --report in/report.json", status=2).stderr
    assert Path("in/report.json").read_text() == "mine" and not Path("out").exists()


def test_a_report_on_a_full_disk_does_not_stop_the_others(monkeypatch):
    def write(path, data):
        if path.suffix == ".html":
            raise OSError(errno.ENOSPC, "full")
        path.write_bytes(data)

    monkeypatch.setattr(report_files, "write_bytes", write)
    FIRST.save("in/a.jpg")
    assert "disk is full" in run("dehaze in -o out --report a.html --report b.json", status=1).stderr
    assert Path("b.json").exists()


def test_the_page_names_files_from_within_their_folder(tmp_path):
    fill_folder(Path("in/one"), 1)
    fill_folder(Path("in/two"), 1)
    run("dehaze -o out --report a.html", str(tmp_path / "in"))
    page = re.sub(r'"data:[^"]*"', "", Path("a.html").read_text())
    assert os.path.join("two", "000.png") in page and tmp_path.name not in page


def test_a_flight_log_and_a_camera_model_are_copied():
    clips.encode(clips.pictures(2), "mp4", "libx264", target="in/FLY_0001.MP4")
    FIRST.save("in/scene.tif")
    for name in ("FLY_0001.SRT", "scene_rpc.txt"):
        (Path("in") / name).write_text(name)
    assert (
        not dehaze_files("in", "out").ignored and contents(Path("out")).keys() == contents(Path("in")).keys()
    )
    dehaze_files("in/scene.tif", "other/clear.tif")
    assert Path("other/clear_rpc.txt").read_text() == "scene_rpc.txt"


def test_a_name_of_the_greatest_length():
    FIRST.save(f"in/{'a' * 251}.jpg")
    assert dehaze_files("in", "out").count("done") == 1


def test_a_deep_tree_costs_the_same_for_each_folder(monkeypatch):
    deep = Path("in", *"d" * 100)
    deep.mkdir(parents=True)
    (deep / "a.png").touch()
    calls = []
    for name in ("stat", "lstat"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *a, real=real, **k: calls.append(a) or real(*a, **k))
    assert list(walk(Path("in"))) == [deep / "a.png"] and len(calls) < 400


def test_fit_leaves_out_a_file_that_it_cannot_use():
    fill_folder(Path("in"), 3)
    Path("in/empty.png").touch()
    Image.new("RGBA", (64, 48)).save(buffer := io.BytesIO(), "PNG")
    Path("in/transparent.png").write_bytes(buffer.getvalue())
    said = run("fit --hazy in -o model.safetensors --steps 2").stderr
    assert "empty.png" in said and "transparent.png" in said and Path("model.safetensors").exists()
