"""Plain, wrapped and hooked layers give the same picture on every route."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files, route
from tests import clips
from tests.images import decibels, hazy_pair
from tests.layers import Wrapped

HAZY = hazy_pair((160, 112))[0]
FRAMES = [(HAZY * gain).astype(np.uint8) for gain in (0.96, 1, 0.98)]
MIN_DECIBELS_IN_YCBCR = 39  # the worst that the manual states


def hooked(layer):
    """Each hook mirrors the picture. So does the layer's result, if only one of them runs."""
    layer.register_forward_pre_hook(lambda module, args: args[0].flip(-1))
    layer.register_forward_hook(lambda module, args, result: result.flip(-1))
    return layer


def inverted(layer):
    layer.register_forward_hook(lambda module, args, result: 255 - result)
    return layer


def images(suffix, **options):
    def run(folder, layer):
        (folder / "in").mkdir()
        for i, frame in enumerate(FRAMES):
            if suffix == "tif":
                tifffile.imwrite(folder / f"in/{i}.tif", frame, tile=(32, 32))
            else:
                Image.fromarray(frame).save(folder / f"in/{i}.{suffix}", quality=100, subsampling=2)
        report = dehaze_files(folder / "in", folder / "out", layer, device="cpu", **options)
        given, results = (
            [np.array(Image.open(folder / f"{x}/{i}.{suffix}")) for i in range(3)] for x in ("in", "out")
        )
        return report, given, results

    return run


def video(pixels):
    def run(folder, layer):
        clips.encode(FRAMES, "matroska", "ffv1", pixels, target=folder / "a.mkv")
        report = dehaze_files(
            folder / "a.mkv", folder / "b.mkv", layer, device="cpu", codec="ffv1", batch_size=2
        )
        return report, list(clips.decode(folder / "a.mkv").astype(np.uint8)), clips.decode(folder / "b.mkv")

    return run


def piped(folder, layer):
    with pytest.MonkeyPatch.context() as patch, (folder / "a.nut").open("w+b") as file:
        file.write(clips.encode(FRAMES, "nut", "rawvideo", "rgb24"))
        file.seek(0)
        patch.setattr(sys, "stdin", io.TextIOWrapper(file))
        report = dehaze_files("-", folder / "b.nut", layer, device="cpu")
    return report, FRAMES, clips.decode(folder / "b.nut")


# How to run it, its name for the plain default, and its name for any other layer.
ROUTES = {
    "image": (images("png"), "image", "image"),
    "batched": (images("png", batch_size=3), "image", "image"),
    "with maps": (images("png", save_transmission=True, save_depth=True), "image", "image"),
    "jpeg": (images("jpg"), "image_ycbcr", "image"),
    "tiles": (images("tif"), "tiles", "image"),
    "sequence": (images("png", sequence=True), "sequence", "sequence"),
    "jpeg sequence": (images("jpg", sequence=True), "sequence_ycbcr", "sequence"),
    "video": (video("bgr0"), "video", "video"),
    "yuv video": (video("yuv420p"), "video_ycbcr", "video"),
    "pipe": (piped, "video", "video"),
}


@pytest.mark.parametrize("way", ROUTES)
@pytest.mark.parametrize("change", [None, Wrapped, hooked, inverted])
@pytest.mark.parametrize("kind", [hazetorch.Adaptive, hazetorch.WhiteBalance])
def test_every_route_gives_the_same_picture(tmp_path, monkeypatch, kind, change, way):
    monkeypatch.setattr(route, "_TILES_ABOVE", 1000)
    run, plain_name, other_name = ROUTES[way]
    report, given, results = run(tmp_path, change(kind()) if change else kind())
    assert report.ok, report.files
    name = plain_name if (kind, change) == (hazetorch.Adaptive, None) else other_name
    assert {file["route"] for file in json.loads(report.to_json())["files"]} == {name}

    is_smoothed = name.startswith(("sequence", "video"))
    wanted = np.array(
        hazetorch.VideoDehazer(kind())(given) if is_smoothed else hazetorch.dehaze(given, kind()), int
    )
    if change is inverted:
        wanted = 255 - wanted
    if "jpeg" in way or "yuv" in way:
        assert decibels(results, wanted) > MIN_DECIBELS_IN_YCBCR
    else:
        assert np.abs(np.array(results) - wanted).max() <= 1


def test_a_wrapped_method_saves_the_same_maps_and_score(tmp_path):
    Image.fromarray(HAZY).save(tmp_path / "a.png")
    layers = {"plain": hazetorch.Visibility(), "wrapped": Wrapped(hazetorch.Visibility())}
    scores = [
        dehaze_files(tmp_path / "a.png", tmp_path / name, layer, save_depth=True).files[0].haze
        for name, layer in layers.items()
    ]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)
    np.testing.assert_allclose(
        *(tifffile.imread(tmp_path / name / "a_depth.tiff") for name in layers), atol=1e-4
    )


def test_a_forward_without_a_mask_is_skipped_with_a_warning():
    class Negative(hazetorch.DarkChannel):
        def forward(self, image):
            return 255 - super().forward(image)

    mask = np.ones(HAZY.shape[:2], bool)
    assert np.array_equal(
        hazetorch.VideoDehazer(Negative())(HAZY), 255 - hazetorch.dehaze(HAZY, "dark_channel")
    )
    with pytest.warns(UserWarning, match="takes no mask"):
        found = hazetorch.VideoDehazer(Negative(), mask=mask)(HAZY)
    assert np.array_equal(found, hazetorch.dehaze(HAZY, "dark_channel", mask=mask))


@pytest.mark.slow
def test_a_jpeg_gives_the_same_bytes_without_pyav(tmp_path):
    Image.fromarray(HAZY).save(tmp_path / "a.jpg")
    (tmp_path / "av.py").write_text("raise ImportError")
    program = "import sys, hazetorch.batch as b; assert b.dehaze_files(*sys.argv[1:]).ok"
    command = [sys.executable, "-c", program, tmp_path / "a.jpg"]
    subprocess.run([*command, tmp_path / "with.jpg"], check=True)
    subprocess.run(
        [*command, tmp_path / "without.jpg"], check=True, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert (tmp_path / "with.jpg").read_bytes() == (tmp_path / "without.jpg").read_bytes()
