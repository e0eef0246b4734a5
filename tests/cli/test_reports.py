"""What a job shows of its work: the numbers, the web page, and the contact sheet."""

import base64
import html
import io
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from hazetorch.batch import Outcome, Report, dehaze_files
from hazetorch.cli.work import html_report
from tests import clips
from tests.command import run
from tests.images import decibels, fill_folder, hazy_pair

NASTY = "<img src=x onerror=alert(1)>\"'&.png"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fill_folder(tmp_path / "in", 2)
    Image.fromarray(hazy_pair((96, 64), 0.7)[1]).save(Path("in", NASTY))


@pytest.mark.parametrize("size", [(96, 64), (900, 600)])
@pytest.mark.parametrize(("airlight", "kind"), [(1.0, "black"), (0.6, "white")])
def test_the_numbers_and_the_notice_for_clipping(size, airlight, kind):
    before = hazy_pair(size, 0.95)[0].astype(int)
    Image.fromarray(before.astype("u1")).save("a.png")
    if kind == "black":
        options = {"omega": 1, "airlight": 1.0, "patch_size": 1, "refine": None, "exposure": 0.2}
    else:
        options = {"airlight": airlight}
    (outcome,) = dehaze_files("a.png", "b.png", "dark_channel", **options).files
    after = np.array(Image.open("b.png"), int)
    assert outcome.change == pytest.approx(np.abs(after - before).mean(), abs=0.5)
    assert outcome.black == pytest.approx(((before.max(2) > 24) & (after.max(2) < 12)).mean(), abs=0.01)
    assert outcome.white == pytest.approx(((before.min(2) < 243) & (after.min(2) > 252)).mean(), abs=0.01)
    assert f"{getattr(outcome, kind):.0%} {kind}" in outcome.notices[0]


def test_a_rerun_reports_the_numbers_of_the_files_that_it_skips():
    clips.encode([hazy_pair((64, 48))[0]] * 3, "mp4", "libx264", target="in/clip.mp4")
    first, second = (dehaze_files("in", "out").files for _ in range(2))
    assert not any(file.notices for file in first) and first[-1].change > 5
    assert [(x.haze, x.change, x.black, x.white) for x in first] == [
        (x.haze, x.change, x.black, x.white) for x in second
    ]


def embedded(page):
    found = re.findall(r'src="data:image/jpeg;base64,([^"]+)"', page)
    return [np.array(Image.open(io.BytesIO(base64.b64decode(data)))) for data in found]


def test_the_page_holds_the_images_the_failures_and_names_as_text():
    Path("in/broken.jpg").write_bytes(b"<script>")
    clips.encode([hazy_pair((96, 64))[0]] * 3, "mp4", "libx264", target="in/clip.mp4")
    for _ in range(2):  # the second run skips all, and replaces its own reports
        run("dehaze in -o out --report r.html --report r.json", status=1)
        page = Path("r.html").read_text("utf-8")
        assert NASTY not in page and html.escape(NASTY) in page and "broken.jpg: not a supported" in page
        assert len(embedded(page)) == 8 and not re.search("https?:", page)
        for name in ("in/000.png", "out/000.png"):
            assert max(decibels(image, Image.open(name)) for image in embedded(page)) > 24
        change = json.loads(Path("r.json").read_text())["files"][0]["change"]
        assert f'data-change="{change}"' in page
    Path("mine.html").write_text("<p>mine")
    assert "--overwrite" in run("dehaze in -o out --report mine.html", status=2).stderr


def test_a_huge_job_shows_the_few_that_most_need_a_look():
    generator = np.random.default_rng(0)
    files = [
        Outcome(
            f"{i}.jpg", "", "done", notices=(f"notice {i}",), haze=haze, change=20 * haze, black=0, white=0
        )
        for i, haze in enumerate(generator.uniform(0, 0.9, 100_000).tolist())
    ]
    files[7] = Outcome("dark.jpg", "", "done", haze=0.5, change=10, black=0.3, white=0)
    files[8] = Outcome("missed.jpg", "", "done", haze=0.9, change=0, black=0, white=0)
    files[9:2000] = [Outcome(f"{i}.png", "", "failed", "it is damaged") for i in range(9, 2000)]
    report = Report(len(files), files=files)
    shown = html_report.shown(report)
    assert 200 <= len(shown) <= 300 and {"dark.jpg", "missed.jpg"} <= {x.source for x in shown[:8]}
    assert len(html_report.render(report, shown, {})) < 200_000


HARNESS = """<iframe src="r.html" width="900" height="900"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, result = {};
  const change = (element, value, type) => {
    element.value = value;
    element.dispatchEvent(new Event(type, {bubbles: true}));
  };
  for (const order of ["change -1", "haze 1", "name 1"]) {
    change(page.getElementById("sort"), order, "change");
    result[order] = [...page.querySelectorAll(".name")].map((name) => name.textContent);
  }
  change(page.querySelector("input"), 20, "input");
  result.clip = frames[0].getComputedStyle(page.querySelector(".before")).clipPath;
  result.widths = [...page.images].map((image) => image.naturalWidth);
  document.querySelector("pre").textContent = JSON.stringify(result);
};</script>"""


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_page_sorts_and_slides_in_a_browser(tmp_path):
    run("dehaze in -o out --report r.html --report r.json")
    Path("harness.html").write_text(HARNESS)
    flags = (
        "--headless --no-sandbox --allow-file-access-from-files --disable-background-networking --dump-dom"
    )
    command = [
        BROWSER,
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        (tmp_path / "harness.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))
    files = json.loads(Path("r.json").read_text())["files"]
    for order, key in (("change -1", lambda x: -x["change"]), ("haze 1", lambda x: x["haze"])):
        assert found[order] == [file["source"] for file in sorted(files, key=key)]
    assert found["name 1"] == [file["source"] for file in files]
    assert "80%" in found["clip"] and found["widths"] == [96] * 6


def tile(row, column):
    return np.array(Image.open("s.png"))[88 * row + 24 : 88 * (row + 1), 244 * column :][:, :96]


def test_compare_shows_strengths_for_a_folder():
    run("compare in -o s.png --strength 0.5,1,2")
    assert Image.open("s.png").size == (4 * 244 - 4, 3 * 88)
    assert np.array_equal(tile(1, 0), Image.open("in/001.png"))
    for column, strength in enumerate((0.5, 1, 2), 1):
        dehaze_files("in/001.png", f"{column}.png", strength=strength)
        assert decibels(tile(1, column), Image.open(f"{column}.png")) > 45


def test_compare_takes_several_images_and_goes_on_after_a_broken_one():
    Path("broken.png").write_bytes(b"no")
    Image.fromarray(hazy_pair((1200, 1600))[0]).save("tall.jpg")
    said = run("compare in/000.png broken.png tall.jpg -o s.png -m adaptive -m dark_channel", status=1).stderr
    assert "broken.png" in said and Image.open("s.png").size == (3 * 364 - 4, 88 + 504)
    assert "no strength" in run("compare in -o t.png -m dark_channel --strength 1", status=2).stderr
    assert "1,1.5,2" in run("compare in -o t.png --strength high", status=2).stderr
