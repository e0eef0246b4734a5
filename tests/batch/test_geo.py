"""Maps and satellite scenes: tags, nodata, bands, depth, and pictures too large to hold."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files
from tests.images import hazy_pair

HAZY = hazy_pair((150, 110))[0]
GEO = [
    (33550, "d", 3, (0.5, 0.5, 0)),
    (33922, "d", 6, (0, 0, 0, 5e5, 1e3, 0)),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32631)),
]


def run(tmp_path, pixels, nodata=None, job=None, **storage):
    tags = GEO if nodata is None else [*GEO, (42113, "s", 0, str(nodata))]
    tifffile.imwrite(
        tmp_path / "a.tif", pixels, extratags=tags, metadata=None, **{"photometric": "rgb"} | storage
    )
    (outcome,) = dehaze_files(tmp_path / "a.tif", tmp_path / "b.tif", overwrite=True, **job or {}).files
    if outcome.error:
        raise ValueError(outcome.error)
    with tifffile.TiffFile(tmp_path / "a.tif") as before, tifffile.TiffFile(tmp_path / "b.tif") as after:
        for tag in (*(tag[0] for tag in tags), 338, 322):
            assert after.pages[0].tags.valueof(tag) == before.pages[0].tags.valueof(tag)
        return after.asarray()


@pytest.mark.parametrize(
    ("dtype", "white", "nodata"),
    [("u1", 255, 0), ("u1", 255, 255), ("u2", 4095, 65535), ("i2", 9000, -9999), ("f4", 1, np.nan)],
)
def test_nodata_is_the_mask_and_no_valid_pixel_becomes_it(tmp_path, dtype, white, nodata):
    pixels = (HAZY * (white / 255)).astype(dtype)
    job = {"strength": 3}
    bare = run(tmp_path, pixels, job=job)
    result = run(tmp_path, np.pad(pixels, ((0, 0), (40, 0), (0, 0)), constant_values=nodata), nodata, job)
    np.testing.assert_equal(result[:, :40], np.dtype(dtype).type(nodata))
    assert (bare == 0).any() and not (result[:, 40:] == nodata).any()
    assert np.abs(result[:, 40:] - bare.astype(float)).max() <= 1.01 * white / 255


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_data_is_dehazed_on_its_own_scale(tmp_path, bits):
    white = 2**bits - 1
    expected = hazetorch.dehaze(HAZY, light_correction=0)
    pixels = np.rint(HAZY * (white / 255)).astype("u2")
    assert np.abs(run(tmp_path, pixels) * (255 / white) - expected).max() < 1.5
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels // 4))
    dehaze_files(tmp_path / "a.png", tmp_path / "b.bmp", bit_depth=bits, strength=0)
    assert np.abs(np.array(Image.open(tmp_path / "b.bmp")) - HAZY / 4).max() < 1


@hazetorch.fused(False)  # as a small job runs
def test_extra_bands_pass_through(tmp_path):
    extra = HAZY[..., :2] // 2 * (HAZY[..., :1] % 2)
    expected = hazetorch.dehaze(HAZY, light_correction=0)
    assert np.array_equal(
        run(tmp_path, np.dstack([HAZY, extra[..., 0]]), extrasamples=[0]),
        np.dstack([expected, extra[..., 0]]),
    )
    five = {
        "pixels": np.dstack([extra, HAZY[..., ::-1]]),
        "photometric": "minisblack",
        "planarconfig": "contig",
    }
    with pytest.raises(ValueError, match="5 bands.*--bands"):
        run(tmp_path, **five)
    assert np.array_equal(
        run(tmp_path, job={"bands": (5, 4, 3)}, **five), np.dstack([extra, expected[..., ::-1]])
    )


def test_what_lies_under_alpha_or_a_mask_file_changes_nothing(tmp_path):
    scene = np.broadcast_to(np.arange(150) >= 60, (110, 150))
    results = []
    Image.fromarray(scene).save(tmp_path / "mask.png")
    for level in (0, 255):
        pixels = np.where(scene[..., None], HAZY, np.uint8(level))
        results += [run(tmp_path, np.dstack([pixels, scene * np.uint8(255)]), extrasamples=[2])[..., :3]]
        results += [run(tmp_path, pixels, job={"mask": tmp_path / "mask.png"})]
        assert (results[-1][~scene] == level).all() and (results[-2][~scene] == level).all()
    assert all(np.array_equal(result[scene], results[0][scene]) for result in results)
    with pytest.raises(ValueError, match="it is 150×9, but the mask is 150×110"):
        run(tmp_path, HAZY[:9], job={"mask": tmp_path / "mask.png"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "storage", "options"),
    [
        ("u1", {"tile": (32, 48), "compression": "zlib", "predictor": True}, {}),
        ("u1", {"tile": (16, 16), "compression": "jpeg"}, {"method": "visibility"}),
        ("u1", {}, {"exposure": "auto"}),
        (
            ">u2",
            {"rowsperstrip": 7, "compression": "lzw", "predictor": True, "bigtiff": True, "nodata": 0},
            {},
        ),
        ("u2", {"tile": (16, 32), "planarconfig": "separate", "nodata": 0}, {}),
    ],
)
def test_streaming_equals_holding_it_whole(tmp_path, dtype, storage, options):
    large = hazy_pair((2300, 2000) if not storage else (150, 110))[0]  # the large one comes in several bands
    pixels = np.pad(large.astype(dtype) * (1 if dtype == "u1" else 16), ((21, 0), (0, 9), (0, 0))).astype(
        dtype
    )
    pixels = np.moveaxis(pixels, -1, 0) if "planarconfig" in storage else pixels
    whole = run(tmp_path, pixels, job=options, **storage).astype(int)
    shares = []
    streamed = run(
        tmp_path,
        pixels,
        job=options | {"max_pixels": 9000, "file_progress": lambda _, x: shares.append(x)},
        **storage,
    )
    assert np.abs(streamed - whole).max() <= 1 and shares == sorted(shares) and shares[-1] == 1


def in_tiles(monkeypatch, pixels, rows):
    def tiles(function, path):
        return ((pixels[top : top + rows].copy(), None) for top in range(0, len(pixels), rows))

    monkeypatch.setattr("hazetorch.datasets.tiled.isolated_items", tiles)


@pytest.mark.parametrize("first_rows", [0, 0.1])
def test_the_bit_depth_is_that_of_the_whole_image_however_dark_the_first_tile(
    tmp_path, monkeypatch, first_rows
):
    pixels = HAZY.astype("u2") * 16
    pixels[:30] = pixels[:30] * first_rows
    whole = run(tmp_path, pixels).astype(int)
    in_tiles(monkeypatch, pixels, 10)
    assert np.abs(run(tmp_path, pixels, job={"max_pixels": 9000}) - whole).max() <= 1


@pytest.mark.parametrize("rows", [1, 2, 3, 7])
def test_thin_tiles_meet_without_a_seam(tmp_path, monkeypatch, rows):
    """Denoising reads the rows around a pixel, which lie in other tiles."""
    noisy = (HAZY + np.random.default_rng(0).integers(-6, 7, HAZY.shape)).clip(0, 255).astype("u1")
    whole = run(tmp_path, noisy).astype(int)
    in_tiles(monkeypatch, noisy, rows)
    assert np.abs(run(tmp_path, noisy, job={"max_pixels": 9000}) - whole).max() <= 1


@pytest.mark.parametrize(
    ("job", "flag"),
    [
        ({"method": "dark_channel"}, "--max-pixels"),
        ({"max_streamed_pixels": 10_000}, "--max-streamed-pixels"),
    ],
)
def test_the_limits_name_their_flags(tmp_path, job, flag):
    with pytest.raises(ValueError, match=f"150×110 is above.*{flag}"):
        run(tmp_path, HAZY, job={"max_pixels": 9000} | job)


def test_world_files_follow_their_image(tmp_path):
    Image.fromarray(HAZY).save(tmp_path / "a.jpg")
    (tmp_path / "a.jgw").write_text("0.5")
    assert (
        dehaze_files(tmp_path / "a.jpg", tmp_path / "b.jpg").ok and (tmp_path / "b.jgw").read_text() == "0.5"
    )


@pytest.mark.parametrize(
    ("before", "format", "after"),
    [
        (["a.tif", "a.tfw"], "png", ["a.pgw", "a.png"]),
        (["a.png", "a.PGW", "a.prj"], "jpg", ["a.jgw", "a.jpg", "a.prj"]),
        (["a.jpg", "a.jpgw"], "tiff", ["a.tfw", "a.tiff"]),
        (["a.tiff", "a.tiffw"], None, ["a.tiff", "a.tiffw"]),
        (["a.bmp", "a.wld", "a.bmp.aux.xml"], "webp", ["a.webp", "a.webp.aux.xml", "a.wld"]),
    ],
)
def test_a_world_file_gets_the_name_that_gdal_looks_for(tmp_path, before, format, after):
    (tmp_path / "in").mkdir()
    Image.fromarray(HAZY).save(tmp_path / "in" / before[0])
    for name in before[1:]:
        (tmp_path / "in" / name).write_text("0.5")
    report = dehaze_files(tmp_path / "in", tmp_path / "out", format=format, copy_others=True)
    assert report.ok and sorted(path.name for path in (tmp_path / "out").iterdir()) == after


def converted(tmp_path, pixels, nodata, **storage):
    if "bitspersample" in storage:
        pytest.importorskip("imagecodecs", "2026.3.6", "older ones read packed samples, but write none")
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, str(nodata))], **storage)
    assert dehaze_files(tmp_path / "a.tif", tmp_path / "b.tif", overwrite=True).ok
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        return file.asarray(), file.pages[0].tags.valueof(42113)


@pytest.mark.parametrize(
    ("storage", "nodata"),
    [
        ({"bitspersample": 12}, 4095),
        ({"bitspersample": 12}, 17),
        ({"bitspersample": 10, "photometric": "miniswhite"}, 0),
        ({"photometric": "miniswhite"}, 65535),
    ],
)
def test_nodata_follows_samples_that_are_converted(tmp_path, storage, nodata):
    scene = HAZY[..., 1].astype("u2") * ((2 ** storage.get("bitspersample", 16) - 1) // 255)
    bare, _ = converted(tmp_path, scene, nodata, **storage)
    result, stated = converted(
        tmp_path, np.pad(scene, ((20, 0), (0, 0)), constant_values=nodata), nodata, **storage
    )
    assert (result[:20] == int(stated)).all() and not (result[20:] == int(stated)).any()
    assert np.abs(result[20:] - bare.astype(int)).max() < 257


def test_nodata_beyond_packed_samples_is_not_taken_for_their_white(tmp_path):
    scene = HAZY[..., 1].astype("u2") * 16
    scene[50, 50] = 4095
    result, stated = converted(tmp_path, scene, 65535, bitspersample=12)
    assert stated is None and result[50, 50] > 60000


def test_a_palettes_nodata_becomes_alpha(tmp_path):
    palette = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
    result, stated = converted(tmp_path, np.pad(HAZY[..., 0], ((20, 0), (0, 0))), 0, colormap=palette)
    assert stated is None and not result[:20, :, 3].any() and result[20:, :, 3].all()
