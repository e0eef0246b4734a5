"""Linear light, masks, stray floats, tiny sizes, JPEG XL, JPEG 2000 and formats that are not read."""

import io
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.datasets.tensors import DEFAULT_READER
from hazetorch.formats.decode import read_picture
from hazetorch.formats.folders import naturally_sorted
from hazetorch.formats.images import FORMATS
from hazetorch.formats.images.boxes import boxes, pack
from hazetorch.formats.images.jpegxl import _codestream
from hazetorch.formats.images.jpegxl_header import read_header, with_transfer
from tests.command import run
from tests.images import decibels, hazy_pair

HAZY = hazy_pair((192, 128))[0]
VALID = np.add.outer(np.arange(128), np.arange(192)) > 90
SUFFIXES = sorted({format.suffixes[0] for format in FORMATS.values()})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def done(source, target, **options):
    (outcome,) = (x for x in dehaze_files(source, target, overwrite=True, **options).files if not x.copied)
    assert outcome.error is None
    return " ".join(outcome.notices)


def profile(gamma):
    primaries = [0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1]
    return imagecodecs.cms_profile("rgb", whitepoint=[0.3127, 0.329, 1], primaries=primaries, gamma=gamma)


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("how", ["profile", "flag", "streamed"])
def test_linear_light_gives_the_result_of_srgb_and_stays_linear(dtype, how):
    white = 65535 if dtype == "u2" else 1
    linear = np.where(HAZY <= 10, HAZY / 255 / 12.92, ((HAZY / 255 + 0.055) / 1.055) ** 2.4)
    icc = None if how == "flag" else profile(1.0)
    tifffile.imwrite(
        "a.tif", (linear * white).astype(dtype), iccprofile=icc, photometric="rgb", rowsperstrip=16
    )
    run("dehaze a.tif -o b.tif " + {"profile": "", "flag": "--linear", "streamed": "--max-pixels 9000"}[how])
    result = tifffile.imread("b.tif") / white
    shown = 255 * np.where(result <= 0.0031308, result * 12.92, 1.055 * result ** (1 / 2.4) - 0.055)
    assert (
        np.abs(shown - hazetorch.dehaze(HAZY, light_correction=0)).max() < 3
        and read_picture(Path("b.tif")).meta.icc == icc
    )


def test_only_a_linear_curve_counts_as_linear():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    options = [{"pnginfo": chunks}, {"icc_profile": profile(1.0)}, {"icc_profile": profile(1.8)}]
    found = []
    for given_options in [*options, {"icc_profile": b"damaged" * 30}, {}]:
        Image.fromarray(HAZY).save("a.png", **given_options)
        found.append(read_picture(Path("a.png")).bands.linear)
    assert found == [True, True, False, False, False]


def with_internal_mask(**layout):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(HAZY * VALID[..., None], compression="zlib", **layout)
        file.write(VALID, photometric="mask", subfiletype=4, compression="zlib", rowsperstrip=37)


def assert_masked(result):
    expected = hazetorch.dehaze(HAZY * VALID[..., None], mask=VALID)
    assert np.abs(result.astype(int) - expected).max() <= 1


@pytest.mark.parametrize("layout", [{"tile": (48, 80)}, {"rowsperstrip": 10}])
@pytest.mark.parametrize("limit", [10**6, 10_000], ids=["whole", "streamed"])
def test_an_internal_mask_is_applied_and_kept(layout, limit):
    with_internal_mask(**layout)
    assert "mask" not in done("a.tif", "b.tif", max_pixels=limit)
    with tifffile.TiffFile("b.tif") as file:
        image, mask = file.pages
        assert mask.is_mask and np.array_equal(mask.asarray(), VALID)
        assert_masked(image.asarray())


def test_other_formats_get_the_internal_mask_as_alpha_or_a_notice():
    with_internal_mask()
    done("a.tif", "b.png")
    assert np.array_equal(np.array(Image.open("b.png"))[..., 3], VALID * 255)
    assert "internal mask dropped" in done("a.tif", "b.jpg")
    assert np.array_equal(DEFAULT_READER.image(Path("a.tif"))[1][0], VALID)


@pytest.mark.parametrize(("name", "limit"), [("a.tif", 10**6), ("a.tif", 10_000), ("a.png", 10**6)])
def test_a_mask_file_is_applied_and_copied(name, limit):
    Image.fromarray(HAZY * VALID[..., None]).save(name, strip_size=5000)
    tifffile.imwrite(f"{name}.msk", VALID * np.uint8(255), compression="zlib", tile=(32, 32))
    done(name, "b.tif", max_pixels=limit)
    assert_masked(tifffile.imread("b.tif"))
    assert Path("b.tif.msk").read_bytes() == Path(f"{name}.msk").read_bytes()


@pytest.mark.parametrize("value", [1.3, 40, -0.4, np.nan, np.inf])
@pytest.mark.parametrize("limit", [10**6, 10_000], ids=["whole", "streamed"])
def test_stray_floats_pass_through(value, limit):
    floats = (HAZY / 255).astype("f4")
    floats[40:42, 50:52, 1] = value
    tifffile.imwrite("a.tif", floats, photometric="rgb", rowsperstrip=16)
    said = done("a.tif", "b.tif", max_pixels=limit)
    result = tifffile.imread("b.tif")
    assert np.array_equal(result[40:42, 50:52], floats[40:42, 50:52], equal_nan=True)
    assert decibels(result[50:] * 255, hazetorch.dehaze(HAZY, light_correction=0)[50:]) > 40
    assert ("4 pixels" in said) == np.isfinite(value)


@pytest.mark.parametrize(
    ("pixels", "flags", "advice"),
    [
        (HAZY.astype("f4") * ~VALID[..., None], "", "--bit-depth 8"),
        ((HAZY.astype("f4") - 170) / 30, "", "scale"),
        (HAZY.astype("u2") * 16, "--bit-depth 10", "--bit-depth 12"),
    ],
)
def test_another_scale_is_refused_with_advice_for_the_command(pixels, flags, advice):
    tifffile.imwrite("a.tif", pixels, photometric="rgb")
    said = run(f"dehaze a.tif -o b.tif {flags}", status=1).stderr
    assert advice in said and "torch" not in said


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 1), (1, 3), (3, 1, 3), (1, 4, 4)])
def test_the_smallest_images(suffix, shape):
    Image.fromarray(np.full(shape, 200, np.uint8)).save("a.png")
    done("a.png", f"b{suffix}", quality=95, strength=0)
    pixels = read_picture(Path(f"b{suffix}")).pixels
    assert pixels.shape[:2] == shape[:2] and np.abs(pixels[..., 0].astype(int) - 200).max() <= 2


@pytest.mark.parametrize("suffix", [".jxl", ".jp2"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_jpeg_xl_and_2000_equal_png(suffix, channels, dtype):
    pixels = np.dstack([HAZY, VALID * np.uint8(255)])[
        ..., [[0], [0, 3], [0, 1, 2], [0, 1, 2, 3]][channels - 1]
    ]
    pixels = np.ascontiguousarray(pixels.astype(dtype) * (257 if dtype == "u2" else 1))
    Path("a.png").write_bytes(imagecodecs.png_encode(pixels.squeeze()))
    done("a.png", f"a{suffix}", strength=0)
    done(f"a{suffix}", f"b{suffix}")
    done("a.png", "b.png")
    assert np.array_equal(imagecodecs.imread(f"b{suffix}"), imagecodecs.imread("b.png"))


@pytest.mark.parametrize("suffix", [".jxl", ".jp2"])
def test_jpeg_xl_and_2000_keep_exif_and_xmp(suffix):
    exif = Image.Exif()
    exif[270] = "a description"
    Image.fromarray(HAZY).save("a.jpg", exif=exif, xmp=b"<x>tags</x>", icc_profile=profile(2.2))
    assert ("ICC profile dropped" in done("a.jpg", f"a{suffix}", strength=0)) == (suffix == ".jxl")
    done(f"a{suffix}", "b.png")
    result = Image.open("b.png")
    assert result.getexif()[270] == "a description" and result.info["xmp"] == b"<x>tags</x>"
    assert decibels(result, hazetorch.dehaze(Image.open("a.jpg"))) > 32 and (
        "icc_profile" in result.info
    ) == (suffix == ".jp2")


def test_jpeg_xl_of_12_bits():
    Path("a.jxl").write_bytes(
        imagecodecs.jpegxl_encode(HAZY.astype("u2") * 16, bitspersample=12, lossless=True)
    )
    done("a.jxl", "b.png", strength=0)
    assert decibels(imagecodecs.imread("b.png") / 257, HAZY) > 45


def test_jpeg_2000_keeps_its_georeferencing_and_states_its_bits():
    geo = pack(b"uuid", bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03") + b"coordinates")
    data = imagecodecs.jpeg2k_encode(HAZY.astype("u2") * 16, codecformat="jp2", bitspersample=12)
    Path("a.jp2").write_bytes(bytes(data) + geo)
    assert not done("a.jp2", "b.jp2") and geo in Path("b.jp2").read_bytes()
    assert decibels(imagecodecs.imread("b.jp2") / 16, hazetorch.dehaze(HAZY, light_correction=0)) > 40
    assert "georeferencing dropped" in done("a.jp2", "b.png")


@given(
    st.integers(1, 700), st.sampled_from([1, 8, 48, 64, 99, 600]), st.sampled_from([1, 3, 4]), st.booleans()
)
def test_the_jpeg_xl_header(width, height, channels, lossless):
    pixels = np.full((1, height, width, channels), 30_000, np.uint16)
    data = imagecodecs.jpegxl_encode(pixels, lossless=lossless, effort=1, usecontainer=True)
    codestream = _codestream(list(boxes(bytes(data))))
    header = read_header(codestream)
    assert (header.width, header.height, header.bits, header.is_xyb) == (width, height, 16, not lossless)
    assert header.cicp[:2] == (1, 8)  # imagecodecs tags 16 bits as linear
    if lossless:
        tagged = with_transfer(codestream, 13)
        assert read_header(tagged).cicp.is_default
        assert np.array_equal(imagecodecs.jpegxl_decode(tagged), imagecodecs.jpegxl_decode(data))


@pytest.mark.parametrize(
    ("name", "start", "advice"),
    [("a.exr", b"v/1\x01", "tone-map"), ("a.dng", b"II*\0", "darktable"), ("a.mxf", b"", "ffmpeg")],
)
def test_a_known_format_is_named_with_a_way_round(name, start, advice):
    Path("in").mkdir()
    Path("in", name).write_bytes(start + bytes(99))
    assert advice in run(f"dehaze in/{name} -o out", status=1).stderr
    assert advice in run("dehaze in -o out", status=2).stderr
    Image.fromarray(HAZY).save("in/b.png")
    said = run("dehaze in -o out").stderr
    assert advice in said and name in said
    assert not run("dehaze in -o out --include b.png").stderr


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_file_gets_our_words(suffix, capfd):
    Image.fromarray(HAZY).save("a.png")
    done("a.png", f"whole{suffix}")
    data = Path(f"whole{suffix}").read_bytes()
    for part in (data[:20], data[: len(data) // 2]):
        Path(f"cut{suffix}").write_bytes(part)
        (outcome,) = dehaze_files(f"cut{suffix}", "b.png").files
        assert "damaged" in outcome.error and "(" not in outcome.error
    assert capfd.readouterr().err == ""


def test_errors_of_the_system_name_the_users_path():
    Image.fromarray(HAZY).save("a.png")
    said = run("dehaze a.png -o a.png/b/c.png", status=1).stderr
    assert "not a directory: a.png/b" in said and "Errno" not in said


def jpeg_with_attachments(clip):
    item = '<rdf:li rdf:parseType="Resource"><C:Item I:Semantic="{}" I:Mime="{}"/></rdf:li>'
    items = [("Primary", "image/jpeg"), ("GainMap", "image/jpeg"), ("MotionPhoto", "video/mp4")][: 2 + clip]
    xmp = (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        '<rdf:Description xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0" '
        'xmlns:C="http://ns.google.com/photos/1.0/container/" xmlns:dc="urn:dc" dc:title="Névé" '
        'xmlns:I="http://ns.google.com/photos/1.0/container/item/"><C:Directory><rdf:Seq>'
        + "".join(item.format(*one) for one in items)
        + "</rdf:Seq></C:Directory></rdf:Description></rdf:RDF></x:xmpmeta>"
    )
    gain = Image.new("L", (48, 32), 128)
    Image.fromarray(HAZY).save(
        data := io.BytesIO(), "MPO", save_all=True, append_images=[gain], xmp=xmp.encode()
    )
    Path("a.jpg").write_bytes(data.getvalue() + b"\0\0\0\x10ftypmp42 clip" * clip)


@pytest.mark.parametrize("clip", [False, True])
@pytest.mark.parametrize("target", ["b.jpg", "b.png"])
def test_the_xmp_describes_the_file_that_was_written(clip, target):
    jpeg_with_attachments(clip)
    assert "gain map" in done("a.jpg", target)
    xmp = Image.open(target).info["xmp"]
    ElementTree.fromstring(xmp)
    assert "Névé".encode() in xmp and b"hdrgm" not in xmp and b"GainMap" not in xmp
    assert (b"MotionPhoto" in xmp) == (b"Directory" in xmp) == (b"mp42" in Path(target).read_bytes())


@pytest.mark.parametrize(
    "names",
    [
        "1.05 1.1 1.15 1.2 2 10.0",
        "f2 f10 g1",
        "cam1.2 cam1.9 cam1.10 cam1.11",
        "t0.050 t0.100 t1.000",
        "9_2 9_10",
    ],
)
def test_frames_sort_as_people_number_them(names):
    paths = [Path(f"{name}.png") for name in names.split()]
    assert naturally_sorted(paths[::-1]) == paths
