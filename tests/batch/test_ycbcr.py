"""JPEG and video that stay in YCbCr, against the same pictures dehazed in RGB."""

import io

import av
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageOps, JpegImagePlugin

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.contract.ycbcr import Standard, YCbCr, from_rgb, map_planes, planes_of, to_rgb
from hazetorch.formats.decode import read_picture
from hazetorch.formats.images import jpeg_planes
from hazetorch.functional.ycbcr import ycbcr_maps
from hazetorch.layer import coarse_haze
from tests import clips
from tests.images import SAMPLE, chw, decibels, hazy_pair, photo

BT709 = Standard(0.2126, 0.0722, 16.0, 235.0)
LAYERS = {"adaptive": hazetorch.Adaptive(), "visibility": hazetorch.Visibility()}
SIDES = st.one_of(st.integers(1, 6), st.integers(7, 150))
HAZY = hazy_pair((240, 160))[0]


def to_planes(pixels, standard, factors):
    matrix = from_rgb(standard)
    planes = chw(pixels / 255 @ matrix[:, :3].T + matrix[:, 3])
    chroma = F.avg_pool2d(planes[1:], factors, ceil_mode=True)
    return YCbCr(planes[:1].round().byte().numpy(), chroma.round().byte().numpy(), standard)


def to_pixels(image, factors):
    _, height, width = image.luma.shape
    chroma = F.interpolate(
        torch.from_numpy(image.chroma)[None].float(), scale_factor=factors, mode="bilinear"
    )
    planes = np.concatenate([image.luma, chroma[0, :, :height, :width]]).transpose(1, 2, 0)
    matrix = to_rgb(image.standard)
    return np.rint((planes @ matrix[:, :3].T + matrix[:, 3]).clip(0, 1) * 255).astype(np.uint8)


def dehaze_ycbcr(layer, planes):
    """The result as arrays, and the estimate."""
    image = map_planes(lambda plane: torch.from_numpy(plane)[None], planes)
    haze = layer.estimate(image)
    return map_planes(lambda plane: plane[0].numpy(), haze.restore(image)), haze


@pytest.fixture
def calls(monkeypatch):
    """The number of threads, for each image or frame that was dehazed in YCbCr."""
    log = []

    def noted(maps, standard):
        log.extend([torch.get_num_threads()] * len(maps))
        return ycbcr_maps(maps, standard)

    monkeypatch.setattr(coarse_haze, "ycbcr_maps", noted)
    return log


def run(source, target, **options):
    (outcome,) = dehaze_files(source, target, device="cpu", **options).files
    assert outcome.status == "done", outcome
    return outcome


def test_the_matrices_are_those_of_jpeg_and_of_bt709():
    colors = np.array([[[255, 0, 0], [20, 200, 90], [255, 255, 255]]], np.uint8)
    luma, chroma = planes_of(to_planes(colors * 0.99, Standard(), (1, 1)))
    expected = np.array(Image.fromarray(np.uint8(colors * 0.99)).convert("YCbCr"), int)
    assert np.abs(np.concatenate([luma, chroma]).transpose(1, 2, 0) - expected).max() <= 2
    luma, chroma = planes_of(to_planes(colors, BT709, (1, 1)))
    assert np.concatenate([luma, chroma])[:, 0, ::2].T.tolist() == [[63, 102, 240], [235, 128, 128]]


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
@given(SIDES, SIDES, st.sampled_from([(2, 2), (1, 2)]), st.sampled_from([Standard(), BT709]))
def test_any_size_is_close_to_rgb(layer, fused, height, width, factors, standard):
    hazy = to_planes(HAZY[-height:, :width], standard, factors)
    with hazetorch.fused(fused):
        result, _ = dehaze_ycbcr(layer, hazy)
        expected = hazetorch.dehaze(to_pixels(hazy, factors), layer)
    # A few pixels get the steepest tone curves, which amplify the rounding of the planes.
    assert decibels(to_pixels(result, factors), expected) > (38 if min(height, width) > 6 else 32)


@pytest.mark.parametrize("follows_luma", [False, True])
def test_fine_colour_is_noise_unless_it_follows_luma(follows_luma, backend):
    stripes = np.where(np.arange(len(HAZY)) % 2, 1, -1)[:, None, None]
    color = (20, 8, -4) if follows_luma else (14, -8, 4)  # the second has almost no luma
    hazy = to_planes((HAZY + stripes * np.array(color)).clip(0, 255), Standard(), (1, 2))
    result, _ = dehaze_ycbcr(LAYERS["adaptive"], hazy)
    expected = hazetorch.dehaze(to_pixels(hazy, (1, 2)), LAYERS["adaptive"])
    assert decibels(to_pixels(result, (1, 2)), expected) > 42


@pytest.mark.parametrize("standard", [Standard(), BT709])
def test_black_bars_stay_black_and_change_nothing(standard, backend):
    framed = to_planes(np.pad(HAZY, ((20, 20), (0, 30), (0, 0))), standard, (2, 2))
    result, _ = dehaze_ycbcr(LAYERS["adaptive"], framed)
    alone, _ = dehaze_ycbcr(LAYERS["adaptive"], to_planes(HAZY, standard, (2, 2)))
    difference = np.abs(result.luma[0, 20:-20, :-30].astype(int) - alone.luma[0])
    assert difference[2:-2, :-2].max() <= 1 and difference.max() <= 6  # denoising windows reach into the bars
    assert (result.luma[:, :20] == standard.black).all()
    assert np.abs(result.chroma[:, :10].astype(int) - 128).max() <= 1


def test_tiles_give_the_whole_result(monkeypatch, calls):
    hazy = to_planes(HAZY[:151], BT709, (2, 2))
    with hazetorch.fused(False):
        whole, _ = dehaze_ycbcr(LAYERS["visibility"], hazy)
        monkeypatch.setattr(coarse_haze, "_CPU_TILE_PIXELS", 19 * 240)
        tiled, _ = dehaze_ycbcr(LAYERS["visibility"], hazy)
    assert len(calls) == 1 + 9
    assert decibels(whole.luma, tiled.luma) > 70 and decibels(whole.chroma, tiled.chroma) > 70


@pytest.mark.parametrize("method", LAYERS)
@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("subsampling", [1, 2])
def test_a_jpeg_keeps_its_settings_and_is_close_to_rgb(tmp_path, calls, subsampling, progressive, method):
    options = {"quality": 97, "subsampling": subsampling}
    Image.fromarray(photo(SAMPLE, (321, 213))).save(tmp_path / "a.jpg", progressive=progressive, **options)
    outcome = run(tmp_path / "a.jpg", tmp_path / "b.jpg", method=method)
    in_rgb = run(tmp_path / "a.jpg", tmp_path / "b.png", method=method)
    source, result = Image.open(tmp_path / "a.jpg"), Image.open(tmp_path / "b.jpg")
    assert len(calls) == 1 and decibels(result, Image.open(tmp_path / "b.png")) > 42
    assert JpegImagePlugin.get_sampling(result) == subsampling and result.quantization == source.quantization
    assert outcome.haze == pytest.approx(in_rgb.haze, abs=0.01)
    assert outcome.change == pytest.approx(in_rgb.change, abs=0.5)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("subsampling", "width"), [(2, 240), (2, 239), (1, 240)])
def test_a_jpeg_is_rotated_upright(tmp_path, calls, orientation, subsampling, width):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(HAZY[:, :width]).save(tmp_path / "a.jpg", quality=98, subsampling=subsampling, exif=exif)
    run(tmp_path / "a.jpg", tmp_path / "b.jpg")
    expected = hazetorch.dehaze(ImageOps.exif_transpose(Image.open(tmp_path / "a.jpg")))
    assert decibels(Image.open(tmp_path / "b.jpg"), expected) > 38
    assert bool(calls) == (orientation == 1 or (subsampling, width) == (2, 240))


@pytest.mark.parametrize(
    ("saving", "options"),
    [
        ({"subsampling": 0}, {}),
        ({"keep_rgb": True, "subsampling": 0}, {}),
        ({}, {"quality": 95}),
        ({}, {"exposure": "auto"}),
        ({}, {"method": "dark_channel"}),
        ({}, {"mask": np.ones((160, 240), bool)}),
        ({}, {"save_transmission": True}),
        ({}, {"bands": (3, 2, 1)}),
    ],
)
def test_everything_else_is_dehazed_in_rgb(tmp_path, calls, saving, options):
    Image.fromarray(HAZY).save(tmp_path / "a.jpg", **saving)
    assert run(tmp_path / "a.jpg", tmp_path / "b.jpg", **options).change > 5 and not calls


def test_a_damaged_jpeg_is_left_to_rgb(tmp_path):
    Image.fromarray(HAZY).save(tmp_path / "a.jpg")
    data = (tmp_path / "a.jpg").read_bytes()
    (tmp_path / "b.jpg").write_bytes(data[: len(data) // 2] + data[-2:])
    assert read_picture(tmp_path / "a.jpg", subsamplings=("420",)).chroma.shape == (2, 80, 120)
    assert read_picture(tmp_path / "b.jpg", subsamplings=("420",)).chroma is None


def test_a_sequence_may_mix_both_ways(tmp_path, calls):
    (tmp_path / "in").mkdir()
    for i in range(4):
        Image.fromarray(np.roll(HAZY, i, 1)).save(tmp_path / f"in/{i}.jpg", quality=98, subsampling=i % 2 * 2)
    assert dehaze_files(tmp_path / "in", tmp_path / "out", sequence=True, device="cpu").ok and len(calls) == 2
    smoothed = hazetorch.VideoDehazer()
    for i in range(4):
        expected = smoothed(Image.open(tmp_path / f"in/{i}.jpg"))
        assert decibels(Image.open(tmp_path / f"out/{i}.jpg"), expected) > 38


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv422p"])
@pytest.mark.parametrize(("matrix", "levels"), [(1, 1), (6, 2), (9, 1)])
def test_a_video_is_close_to_rgb(tmp_path, calls, pixels, matrix, levels):
    frames = [np.roll(HAZY[:158, :238], 2 * i, 1) for i in range(4)]
    data = clips.encode(frames, "matroska", "ffv1", pixels, matrix=matrix, levels=levels)
    (tmp_path / "a.mkv").write_bytes(data)
    run(tmp_path / "a.mkv", tmp_path / "b.mkv", batch_size=3, codec="ffv1")
    expected = hazetorch.VideoDehazer().batch(clips.decode(data).astype(np.uint8))
    assert len(calls) == 4 and decibels(clips.decode(tmp_path / "b.mkv"), expected) > 40
    with av.open(io.BytesIO((tmp_path / "b.mkv").read_bytes())) as file:
        frame = next(file.decode(video=0))
    assert (frame.format.name, frame.colorspace, frame.color_range) == (pixels, matrix, levels)


@pytest.mark.parametrize("name", LAYERS)
def test_threads_do_not_change_the_result(set_threads, name):
    """A Ray actor has one thread. The maps show a difference in rounding that few pixels would."""
    planes = to_planes(hazy_pair((700, 500))[0], BT709, (2, 2))
    results = []
    for count in (1, 2, 5):
        set_threads(count)
        result, haze = dehaze_ycbcr(LAYERS[name], planes)
        results.append((ycbcr_maps(haze.maps, BT709).numpy(), result.luma, result.chroma))
    assert all(all(map(np.array_equal, results[0], other)) for other in results)


def test_a_video_leaves_half_the_threads_to_the_codecs(tmp_path, calls, set_threads):
    (tmp_path / "a.mkv").write_bytes(clips.encode([HAZY], "matroska", "ffv1"))
    set_threads(4)
    run(tmp_path / "a.mkv", tmp_path / "b.mkv", codec="ffv1")
    assert calls == [2] and torch.get_num_threads() == 4


@given(st.integers(16, 40), st.integers(16, 40), st.sampled_from([(2, 2), (1, 2)]))
def test_the_encoder_reads_nothing_beyond_the_planes(height, width, factors):
    planes = to_planes(HAZY[-height:, :width], Standard(), factors)
    files = set()
    for beyond in (0, 255):
        room = np.full((height + 1, width + 1), beyond, np.uint8)
        room[:height, :width] = planes.luma[0]
        files.add(jpeg_planes.encode(room[:height, :width], planes.chroma, 100))
    (data,) = files
    decoded = jpeg_planes.decode(data[data.index(b"\xff\xdb") :], "420" if factors[0] == 2 else "422")
    assert decibels(decoded.luma, planes.luma) > 50 and decibels(decoded.chroma, planes.chroma) > 50
