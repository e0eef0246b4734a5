"""Bands, precision, alpha, label maps and scale mean the same in every format that can hold them."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

from hazetorch.batch import dehaze_files
from hazetorch.formats.images import FORMATS
from tests.formats.metadata import jp2_header, with_jp2_box
from tests.images import hazy_pair, photo

HAZY = hazy_pair((96, 64))[0]
BAND = np.where(np.arange(64)[:, None] < 20, 0, HAZY[..., 1]).astype("u1")  # infrared, or alpha
LOSSLESS = [".tif", ".png", ".jp2", ".jxl", ".webp", ".bmp"]
WITH_ALPHA = [".tif", ".png", ".jp2", ".jxl", ".webp"]
DEEP = [".tif", ".png", ".jp2", ".jxl"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, pixels, *, extra="unassalpha", bits=None):
    """With the format's own library. `extra` is the kind of a band after the colour."""
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    pixels = np.ascontiguousarray(pixels)
    count = np.atleast_3d(pixels).shape[-1]
    if path.suffix == ".tif":
        extras = [extra] if count == 4 else None
        tifffile.imwrite(path, pixels, photometric="rgb" if count > 1 else None, extrasamples=extras)
    elif path.suffix == ".jp2":
        space = "SRGB" if count > 1 else "GRAY"
        data = imagecodecs.jpeg2k_encode(
            pixels, codecformat="jp2", reversible=True, colorspace=space, bitspersample=bits
        )
        last = (1, 0) if extra == "unassalpha" else (65535, 65535)
        definition = struct.pack(">13H", 4, 0, 0, 1, 1, 0, 2, 2, 0, 3, 3, *last)
        path.write_bytes(with_jp2_box(data, b"cdef", definition if count == 4 else None))
    elif path.suffix == ".jxl":
        path.write_bytes(imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=bits))
    elif path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(pixels))
    elif path.suffix == ".heic":
        pillow_heif.from_pillow(Image.fromarray(pixels)).save(path, quality=-1, chroma=444)
    elif path.suffix == ".avif":
        path.write_bytes(imagecodecs.avif_encode(pixels, level=100))
    else:
        Image.fromarray(pixels).save(path, lossless=True, exact=True)


def read(name):
    return tifffile.imread(name) if name.endswith(".tif") else imagecodecs.imread(name)


def dehazed(name, **options):
    (outcome,) = dehaze_files(name, f"out-{name}", overwrite=True, **options).files
    assert outcome.status == "done", outcome.error
    return read(f"out-{name}").astype(int)


def test_these_lists_leave_out_no_format():
    written = {format for format in FORMATS.values() if format.write}
    assert written == {FORMATS[suffix] for suffix in (*LOSSLESS, ".jpg", ".heic", ".avif")}


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_bands_stay_in_their_order(suffix):
    write("rgb.tif", HAZY)
    write(f"bgr{suffix}", HAZY[..., ::-1])
    assert np.abs(dehazed(f"bgr{suffix}", bands=(3, 2, 1))[..., ::-1] - dehazed("rgb.tif")).max() <= 1


@pytest.mark.parametrize("suffix", WITH_ALPHA)
def test_alpha_is_kept_and_masks(suffix):
    write(f"a{suffix}", np.dstack([HAZY, BAND]))
    write("b.tif", HAZY)
    result = dehazed(f"a{suffix}")
    assert np.array_equal(result[..., 3], BAND)
    assert np.abs(result[20:, :, :3] - dehazed("b.tif", mask=BAND > 0)[20:]).max() <= 1


@pytest.mark.parametrize("suffix", [".tif", ".jp2"])
def test_infrared_is_kept_and_masks_nothing(suffix):
    write(f"a{suffix}", np.dstack([HAZY, BAND]), extra="unspecified")
    write("b.tif", HAZY)
    assert np.abs(dehazed(f"a{suffix}") - np.dstack([dehazed("b.tif", light_correction=0), BAND])).max() <= 1
    if suffix == ".jp2":
        assert jp2_header(Path("out-a.jp2").read_bytes())[b"cdef"].endswith(b"\xff" * 4)
    assert "band" in dehaze_files(f"a{suffix}", "c.png").files[0].notices[0] and read("c.png").shape[-1] == 3


@pytest.mark.parametrize("suffix", [".tif", ".jp2", ".jxl"])
def test_bands_without_colours_must_be_chosen(suffix):
    planes = np.stack([BAND, *HAZY.transpose(2, 0, 1), BAND])
    if suffix == ".tif":
        tifffile.imwrite("a.tif", planes, planarconfig="separate", photometric="minisblack")
    elif suffix == ".jp2":
        Path("a.jp2").write_bytes(
            imagecodecs.jpeg2k_encode(np.dstack(planes), codecformat="jp2", reversible=True)
        )
    else:
        Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode(planes, lossless=True, planar=True))
    assert "--bands" in dehaze_files(f"a{suffix}", "b.png").files[0].error
    assert dehaze_files(f"a{suffix}", "b.png", bands=(2, 3, 4), strength=0).ok
    assert np.array_equal(read("b.png"), HAZY)
    (outcome,) = dehaze_files(f"a{suffix}", f"c{suffix}", bands=(2, 3, 4)).files
    assert outcome.error is None
    assert np.atleast_3d(read(f"c{suffix}")).size == planes.size or "band" in outcome.notices[0]


@pytest.mark.parametrize("suffix", DEEP)
def test_samples_that_use_14_of_16_bits_keep_their_scale(suffix):
    write(f"a{suffix}", HAZY.astype("u2") * 64, bits=16)
    write("b.tif", HAZY.astype("u2") * 64)
    linear = suffix == ".jxl"  # as imagecodecs tags it, and then white is the full scale
    wanted = dehazed("b.tif", linear=linear, bit_depth=16 if linear else None)
    assert np.abs(dehazed(f"a{suffix}") - wanted).max() <= 1
    if suffix == ".jp2":
        assert jp2_header(Path("out-a.jp2").read_bytes())[b"ihdr"][10] == 15


@pytest.mark.parametrize("suffix", [".jp2", ".jxl"])
@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("bits", [5, 10, 12])
def test_a_stated_precision_is_kept(suffix, bits, count):
    pixels = np.rint(np.dstack([HAZY, BAND])[..., :count] / 255 * (2**bits - 1))
    write(f"a{suffix}", pixels.astype("u2" if bits > 8 else "u1"), bits=bits)
    result = dehazed(f"a{suffix}", method="dark_channel")
    assert 2 ** (bits - 1) < result.max() < 2**bits and np.array_equal(result[..., 3:], pixels[..., 3:])
    assert not np.array_equal(result, pixels)
    if suffix == ".jp2":
        assert jp2_header(Path("out-a.jp2").read_bytes())[b"ihdr"][10] == bits - 1


@pytest.mark.parametrize("suffix", [*LOSSLESS, ".avif", ".heic"])
def test_a_label_map_is_copied(suffix):
    small = np.digitize(photo(size=(12, 8))[..., 1], [110, 140, 170, 200]) * 40 + 90
    write(f"in/mask{suffix}", np.kron(small, np.ones((16, 16))).astype("u1"))
    write(f"in/photo{suffix}", HAZY)
    assert [file.copied for file in dehaze_files("in", "out").files] == [True, False]
    assert Path(f"out/mask{suffix}").read_bytes() == Path(f"in/mask{suffix}").read_bytes()


def write_reflectance(name, offset, size=(96, 64), where="tag", **options):
    samples = np.rint((hazy_pair(size)[0] / 255) ** 2.2 * 3000 + offset).astype("u2")
    items = "".join(
        f'<Item name="OFFSET" sample="{band}" role="offset">{-offset / 1e4}</Item>'
        f'<Item name="SCALE" sample="{band}" role="scale">0.0001</Item>'
        for band in range(3)
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")] if where == "tag" else []
    tifffile.imwrite(name, samples, photometric="rgb", extratags=[*tags, (42113, "s", 0, "0")], **options)
    if where == "sidecar":
        band = f"<Offset>{-offset / 1e4}</Offset><Scale>0.0001</Scale></PAMRasterBand>"
        bands = "".join(f'<PAMRasterBand band="{i}">{band}' for i in (1, 2, 3))
        Path(f"{name}.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    return samples


@pytest.mark.parametrize("where", ["tag", "sidecar"])
@pytest.mark.parametrize("linear", [False, True])
def test_gdals_scale_and_offset_are_applied(where, linear):
    samples = write_reflectance("plain.tif", 0)
    write_reflectance("offset.tif", 1000, where=where)
    options = {"linear": linear, "method": "dark_channel", "overwrite": True}
    for name in ("plain", "offset"):
        assert dehaze_files(f"{name}.tif", f"out/{name}.tif", **options).ok
        assert dehaze_files(f"{name}.tif", f"out/{name}.jpg", **options).ok
    plain = read("out/plain.tif").astype(int)
    assert np.abs(read("out/offset.tif") - 1000 - plain).max() <= 1 and np.abs(plain - samples).mean() > 50
    assert np.abs(read("out/offset.jpg").astype(int) - read("out/plain.jpg")).mean() < 0.5
    if where == "sidecar":  # the JPEG has them applied
        assert "<Scale>" in Path("out/offset.tif.aux.xml").read_text()
        assert "<Scale>" not in Path("out/offset.jpg.aux.xml").read_text()


def test_a_streamed_file_is_scaled_alike():
    write_reflectance("a.tif", 1000, (1600, 1400), tile=(256, 256))
    assert (
        np.abs(dehazed("a.tif", linear=True, max_pixels=2_000_000) - dehazed("a.tif", linear=True)).max() <= 4
    )


def test_outliers_are_counted_over_the_whole_streamed_file():
    values = np.array(Image.fromarray(HAZY).convert("L").resize((1600, 3000)), "f4") / 255
    for rows, status in ((150, "done"), (450, "failed")):
        values[-rows:] = -9999
        tifffile.imwrite("a.tif", values, tile=(256, 256))
        (outcome,) = dehaze_files("a.tif", f"{rows}.tif", max_pixels=4_500_000).files
        assert outcome.status == status and Path(f"{rows}.tif").exists() == (status == "done")
