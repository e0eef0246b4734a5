"""Metadata that cannot be read costs a notice, and never the picture."""

import io
import struct
import zlib

import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin

from hazetorch.formats.decode import read_picture
from hazetorch.formats.encode import write_picture
from hazetorch.formats.metadata import Metadata
from hazetorch.formats.picture import Picture
from tests.formats.metadata import IPTC, XMP, exif_block, segment
from tests.images import hazy_pair

HAZY = hazy_pair((48, 32))[0]
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
EXIF = exif_block(1, bytes(1500))
SUFFIXES = [".jpg", ".png", ".webp", ".tif", ".avif", ".heic"]


def passes(source, suffix):
    """The notices, once the picture has come through."""
    picture = read_picture(source)
    notices = picture.notices + write_picture(target := source.with_name(f"out{suffix}"), picture)
    result = read_picture(target).pixels
    assert result.size == HAZY.size and abs(result.mean() - HAZY.mean()) < 2  # it may have been turned
    return " ".join(notices)


def chunk(kind, content):
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


def saved(format_name, at, inserted):
    Image.fromarray(HAZY).save(buffer := io.BytesIO(), format_name)
    return buffer.getvalue()[:at] + inserted + buffer.getvalue()[at:]


@settings(max_examples=150)
@given(
    suffix=st.sampled_from(SUFFIXES),
    output=st.sampled_from(SUFFIXES),
    changes=st.lists(st.tuples(st.integers(0, 3) | st.integers(0, 240), st.integers(0, 255)), max_size=6),
)
def test_any_bytes_of_the_exif_may_be_wrong(tmp_path_factory, suffix, output, changes):
    source = tmp_path_factory.mktemp("damaged") / f"in{'.png' if suffix == '.tif' else suffix}"
    write_picture(source, Picture(HAZY, Metadata(EXIF, ICC, XMP, IPTC)))
    data = bytearray(source.read_bytes())
    start = data.index(EXIF[:8])
    for place, value in changes:
        data[start + place] = value
    if source.suffix == ".png":
        data[start - 8 : start + len(EXIF) + 4] = chunk(b"eXIf", bytes(data[start : start + len(EXIF)]))
    source.write_bytes(data)
    passes(source, output)


@pytest.mark.parametrize(
    "inserted",
    [
        chunk(b"iCCP", b"name\0\0not deflated"),
        chunk(b"iCCP", b"name\0\7"),
        chunk(b"pHYs", b"short"),
        chunk(b"cICP", b"\1"),
        chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0not deflated"),
        chunk(b"tEXt", b"Raw profile type exif\0\nexif\n      99\nzz"),
        chunk(b"tEXt", b"Title\0checksum")[:-1] + b"?",
    ],
)
def test_a_damaged_png_chunk_is_named(tmp_path, inserted):
    (tmp_path / "a.png").write_bytes(saved("PNG", 33, inserted))
    assert f"{inserted[4:8].decode()} chunk dropped: it is damaged" in passes(tmp_path / "a.png", ".png")


def test_png_text_that_pillow_refuses_is_copied(tmp_path):
    large = chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(5_000_000)))
    (tmp_path / "a.png").write_bytes(saved("PNG", 33, large))
    assert not passes(tmp_path / "a.png", ".png") and large in (tmp_path / "out.png").read_bytes()


def test_exif_as_png_text_may_have_a_tail(tmp_path):
    exif = Image.Exif()
    exif[271] = "Example"
    text = PngImagePlugin.PngInfo()
    text.add_text("Raw profile type exif", f"\nexif\n{len(exif.tobytes()):8}\n{exif.tobytes().hex()}\n#!")
    Image.fromarray(HAZY).save(tmp_path / "a.png", pnginfo=text)
    assert not passes(tmp_path / "a.png", ".png")
    assert Image.open(tmp_path / "out.png").getexif()[271] == "Example"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "inserted",
    [
        segment(0xE0, b"JFIF\0"),
        segment(0xEE, b"Adobe"),
        segment(0xE2, b"ICC_PROFILE\0"),
        segment(0xE2, b"ICC_PROFILE\0\1\1tiny"),
        segment(0xE2, b"MPF\0nonsense"),
        segment(0xED, b"Photoshop 3.0\08BIM\x04"),
        segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0\xff\xfe<"),
    ],
    ids=lambda data: data[4:9].decode("latin-1"),
)
def test_a_damaged_jpeg_segment(tmp_path, inserted, suffix):
    (tmp_path / "a.jpg").write_bytes(saved("JPEG", 20, inserted))
    passes(tmp_path / "a.jpg", suffix)


def test_half_a_jpeg_profile_is_named(tmp_path):
    (tmp_path / "a.jpg").write_bytes(saved("JPEG", 20, segment(0xE2, b"ICC_PROFILE\0\1\2" + ICC[:200])))
    assert "ICC profile dropped: it is damaged" in passes(tmp_path / "a.jpg", ".jpg")


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg"])
@pytest.mark.parametrize("resolution", [(0, 0), (72, 0), (2**32 - 1, 1)])
def test_tiff_with_a_senseless_resolution_and_nodata(tmp_path, suffix, resolution):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, HAZY, resolution=(72, 72), extratags=[(42113, "s", 0, "none")])
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["XResolution"].overwrite(resolution)
    assert "nodata value is no number" in passes(path, suffix)
