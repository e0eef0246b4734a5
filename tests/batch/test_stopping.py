"""A job that is stopped, run twice at once, or run again after something changed."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from PIL import Image

from hazetorch.batch import dehaze_files
from hazetorch.formats.atomic import atomic, remove_abandoned
from tests import clips
from tests.command import run
from tests.images import contents, fill_folder


@pytest.fixture(params=["attributes", "journal"])
def photos(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "journal":
        monkeypatch.delattr(os, "setxattr", raising=False)
        monkeypatch.delattr(os, "getxattr", raising=False)
    return fill_folder(tmp_path / "in", 6)


def images(folder):
    return {name: data for name, data in contents(folder).items() if not name.startswith(".")}


def edit(path):
    Image.fromarray(np.array(Image.open(path)) // 8 * 7).save(path)


def test_a_stopped_overwrite_says_what_is_stale_and_can_be_finished(photos, tmp_path):
    def stop(report):
        if report.files:
            raise KeyboardInterrupt

    run("dehaze in -o out")
    with pytest.raises(KeyboardInterrupt):
        dehaze_files("in", "out", strength=0.5, overwrite=True, workers=1, progress=stop)
    run("dehaze in -o wanted --strength 0.5")
    stale = sum(data != images(tmp_path / "wanted")[name] for name, data in images(tmp_path / "out").items())
    said = run("dehaze in -o out --strength 0.5 --report r.json").stderr
    assert 3 <= stale < 6 and f"stale outputs: {stale}," in said and "strength was 1.0 and is now 0.5" in said
    files = json.loads((tmp_path / "r.json").read_text())["files"]
    assert "--redo-stale" in said and sum("stale" in "".join(file["notices"]) for file in files) == stale
    assert f"{stale} dehazed" in run("dehaze in -o out --strength 0.5 --redo-stale").stdout
    assert images(tmp_path / "out") == images(tmp_path / "wanted")
    assert not run("dehaze in -o out --strength 0.5").stderr


def test_an_interrupted_report_counts_every_file_that_was_written(photos, tmp_path):
    reports = []

    def stop(report):
        reports.append(report)
        if len(reports) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dehaze_files(fill_folder(tmp_path / "many", 12), "out", workers=3, progress=stop)
    report = reports[0]
    assert 1 < report.count("done") == len(images(tmp_path / "out")) and report.stopped == "interrupted"
    assert all(file.haze > 0 and file.change > 0 for file in report.files)


def test_only_our_own_unedited_outputs_follow_their_sources(photos, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/000.png").write_bytes(b"mine")
    dehaze_files("in", "out", save_depth=True)
    with open("out/001.png", "ab") as edited:
        edited.write(b"retouched")
    before = images(tmp_path / "out")
    for name in ("000.png", "001.png", "002.png"):
        edit(photos / name)

    report = dehaze_files("in", "out", save_depth=True, redo_stale=True)
    dehaze_files("in", "wanted", save_depth=True)
    assert "its source has changed" in report.files[2].notices[0] and report.count("skipped") == 3
    assert images(tmp_path / "out") == images(tmp_path / "wanted") | {
        n: before[n] for n in ("000.png", "001.png")
    }
    again = dehaze_files("in", "out", save_depth=True)
    assert again.count("skipped") == 6 and "was edited" in again.files[1].notices[0]


def test_a_source_with_the_same_size_and_time_counts_as_changed(photos, tmp_path):
    first, second = sorted(fill_folder(tmp_path / "bitmaps", 2, suffix=".bmp").iterdir())
    shutil.copystat(first, second)
    dehaze_files(first, "a.png")
    second.replace(first)
    assert dehaze_files(first, "a.png").count("done") == 1


def test_the_output_of_another_file_is_kept(photos, tmp_path):
    run("dehaze in/000.png -o a.png")
    before = (tmp_path / "a.png").read_bytes()
    assert "another file" in run("dehaze in/001.png -o a.png --redo-stale").stderr
    assert (tmp_path / "a.png").read_bytes() == before


def test_moved_folders_are_not_done_again(photos, tmp_path):
    dehaze_files("in", "out")
    os.rename("in", "in2")
    os.rename("out", "out2")
    with warnings.catch_warnings(action="error"):
        assert dehaze_files("in2", "out2").count("skipped") == 6


def test_a_changed_frame_renews_the_rest_of_its_sequence(photos, tmp_path):
    dehaze_files("in", "out", sequence=True)
    edit(photos / "003.png")
    assert dehaze_files("in", "out", sequence=True).count("done") == 3
    dehaze_files("in", "wanted", sequence=True)
    assert images(tmp_path / "out") == images(tmp_path / "wanted")


def test_a_video_that_was_still_being_copied_is_done_again(photos, tmp_path):
    options = {"cluster_time_limit": "200"}
    whole = clips.encode(clips.pictures(48), "matroska", "libx264", **options)
    (tmp_path / "a.mkv").write_bytes(whole[: len(whole) // 2])
    assert "cut short" in run("dehaze a.mkv -o b.mp4").stderr and len(clips.decode("b.mp4")) < 30
    (tmp_path / "a.mkv").write_bytes(whole)
    said = run("dehaze a.mkv -o b.mp4").stderr
    assert "source has changed" in said and "cut" not in said and len(clips.decode("b.mp4")) == 48


def test_a_folder_of_0_3_0_still_warns_of_other_settings(photos, tmp_path):
    shutil.copytree("in", "out", copy_function=shutil.copyfile)
    stored = {"format": 1, "settings": {"method": "Adaptive", "strength": "1.5"}}
    (tmp_path / "out/.hazetorch.json").write_text(json.dumps(stored))
    (tmp_path / "out/005.png").unlink()
    for _ in range(2):
        with pytest.warns(UserWarning, match="5 of the existing .* strength was 1.5"):
            dehaze_files("in", "out")


def test_two_writers_of_one_file_never_meet(tmp_path):
    abandoned = tmp_path / ".0123456789abcdef.hazetorch-partial"
    abandoned.write_bytes(b"left by a killed job")
    with atomic(tmp_path / "a") as slow:
        slow.write_bytes(b"first half, ")
        remove_abandoned(tmp_path)
        with atomic(tmp_path / "a") as quick:
            quick.write_bytes(b"whole")
        assert (tmp_path / "a").read_bytes() == b"whole"
        with slow.open("ab") as file:
            file.write(b"second half")
    assert contents(tmp_path) == {"a": b"first half, second half"}


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "hazetorch", "dehaze", *map(str, arguments), "--device", "cpu"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.slow
def test_two_jobs_on_one_output_leave_whole_files(tmp_path):
    photos = fill_folder(tmp_path / "in", 40, (400, 300))
    clips.encode(clips.pictures(100, (320, 240)), "mp4", "libx264", target=photos / "clip.mp4")
    for job in [start(photos, "-o", tmp_path / "out") for _ in range(2)]:
        assert "failed" not in job.communicate()[0] and job.returncode == 0
    dehaze_files(photos, tmp_path / "whole", device="cpu")
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("way", ["--workers=1", "--workers=3", "--sequence"])
def test_a_job_stopped_at_random_by_each_signal_continues_to_the_same_bytes(tmp_path, way):
    chance = random.Random(way)
    photos = fill_folder(tmp_path / "in", 120, (400, 300))
    clips.encode(clips.pictures(30), "mp4", "libx264", target=photos / "clip.mp4")
    out = tmp_path / "out"
    options = [way, "--save-transmission", "--report", tmp_path / "r.json"]

    def finished():
        return len(list(out.glob("???.png")))

    for how in chance.sample([signal.SIGINT, signal.SIGTERM, signal.SIGKILL], 3):
        wanted = finished() + chance.randint(1, 20)
        with start(photos, "-o", out, *options) as job:
            while job.poll() is None and finished() < wanted:
                time.sleep(0.002)
            time.sleep(chance.uniform(0, 0.02))
            chance.choice([os.kill, os.killpg])(job.pid, how)
            said = job.communicate()[0]
        if how != signal.SIGKILL:
            report = json.loads((tmp_path / "r.json").read_text())
            assert job.returncode == 128 + how and "interrupted" in said and "Traceback" not in said
            assert report["failed"] == 0 and not list(out.glob(".*"))
            assert sum(file["target"].endswith(".png") for file in report["files"]) == finished()

    settings = {"save_transmission": True, "sequence": way == "--sequence", "device": "cpu"}
    assert 0 < dehaze_files(photos, out, **settings).count("skipped") < 120
    dehaze_files(photos, tmp_path / "whole", **settings)
    assert contents(out) == contents(tmp_path / "whole")
