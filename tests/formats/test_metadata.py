"""Whatever a file carries is kept, or the job says by name that it was not."""

import io
import struct

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, IptcImagePlugin, PngImagePlugin

from hazetorch.batch import dehaze_files
from tests.formats.metadata import IPTC, LENS, NOTE_AT, XMP, exif_block, segment
from tests.images import decibels, hazy_pair

HAZY = hazy_pair((96, 64))[0]


def run(source, suffix=None, **options):
    target = source.with_name(f"out-{source.name}").with_suffix(suffix or source.suffix)
    (outcome,) = dehaze_files(source, target, **options).files
    assert outcome.error is None
    return target, " ".join(outcome.notices)


def jpeg(path, *segments, tail=b"", **options):
    Image.fromarray(HAZY).save(buffer := io.BytesIO(), "JPEG", **options)
    path.write_bytes(buffer.getvalue()[:20] + b"".join(segments) + buffer.getvalue()[20:] + tail)
    return path


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".avif", ".heic", ".tif"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_maker_note_and_xmp_go_to_any_format_and_back(tmp_path, suffix, orientation):
    xmp = XMP.replace(b'n="1"', b'n="%d"' % orientation)
    there, _ = run(jpeg(tmp_path / "a.jpg", exif=b"Exif\0\0" + exif_block(orientation), xmp=xmp), suffix)
    if suffix == ".tif":
        assert run(there)[0].read_bytes()[NOTE_AT + 4 :].startswith(LENS)
    back = Image.open(run(there, ".jpg")[0])
    tags = back.getexif().get_ifd(34665)
    assert back.info["exif"][6 + int.from_bytes(tags[37500][:4], "little") :].startswith(LENS)
    assert (tags[40962], tags[40963]) == back.size == ((96, 64) if orientation == 1 else (64, 96))
    assert back.info["xmp"] == XMP and back.getexif().get(274, 1) == 1


def test_the_exif_thumbnail_is_redrawn_or_its_loss_named(tmp_path):
    target, said = run(jpeg(tmp_path / "a.jpg", exif=b"Exif\0\0" + exif_block(6, bytes(9000))))
    assert (
        not said
        and decibels(Image.open(io.BytesIO(Image.open(target).info["exif"][406:])), Image.open(target)) > 28
    )
    assert (
        "thumbnail dropped" in run(jpeg(tmp_path / "b.jpg", exif=b"Exif\0\0" + exif_block(1, bytes(90))))[1]
    )


def test_iptc_comments_and_an_embedded_clip(tmp_path):
    kept = (
        segment(0xED, b"Photoshop 3.0\08BIM\x04\x04\0\0" + len(IPTC).to_bytes(4) + IPTC),
        segment(0xFE, b"hi"),
        segment(0xE4, b"thermal"),
    )
    source = jpeg(tmp_path / "a.jpg", *kept, tail=(clip := b"\0\0\0\x18ftypmp42\xff\xd9 and so on"))
    data = run(source)[0].read_bytes()
    assert all(part in data for part in kept) and data.endswith(clip)
    tiff, said = run(source, ".tif")
    assert all(f"{name} dropped" in said for name in ("comment", "APP4 segment", "embedded clip"))
    assert IptcImagePlugin.getiptcinfo(Image.open(run(tiff, ".jpg")[0])) == {(2, 120): b"Caption"}
    assert "IPTC dropped" in run(source, ".webp")[1]


def test_a_second_jpeg_image_is_named_and_left_out(tmp_path):
    Image.fromarray(HAZY).save(
        tmp_path / "a.jpg", "MPO", save_all=True, append_images=[Image.fromarray(HAZY)]
    )
    target, said = run(tmp_path / "a.jpg")
    assert "embedded images" in said and target.read_bytes().count(b"\xff\xd8") == 1


@pytest.mark.parametrize(("quality", "sampling"), [(75, 2), (92, 1), (40, 0)])
def test_jpeg_follows_the_sources_quality(tmp_path, quality, sampling):
    source = jpeg(tmp_path / "a.jpg", quality=quality, subsampling=sampling)
    before = Image.open(source)
    after = Image.open(run(source)[0])
    assert (after.quantization, after.layer) == (before.quantization, before.layer)
    assert Image.open(run(source, quality=99, overwrite=True)[0]).quantization != before.quantization


def test_png_chunks(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100000))
    chunks.add_text("Author", "Café")
    Image.fromarray(HAZY).save(tmp_path / "a.png", pnginfo=chunks)
    assert Image.open(run(tmp_path / "a.png")[0]).info == {"gamma": 1, "Author": "Café"}
    assert all(name in run(tmp_path / "a.png", ".jpg", overwrite=True)[1] for name in ("gAMA", "'Author'"))


def tagged(path, primaries, transfer):
    if path.suffix == ".avif":
        path.write_bytes(
            imagecodecs.avif_encode(
                HAZY.astype("u2") * 4, bitspersample=10, primaries=primaries, transfer=transfer, matrix=9
            )
        )
    else:
        tags = {"color_primaries": primaries, "transfer_characteristics": transfer, "matrix_coefficients": 9}
        pillow_heif.encode(
            "RGB", (96, 64), HAZY.tobytes(), path, save_nclx_profile=True, full_range_flag=1, **tags
        )
    return path


@pytest.mark.parametrize("suffix", [".avif", ".heic"])
def test_colour_tags_are_kept_and_hdr_is_refused(tmp_path, suffix):
    source = tagged(tmp_path / f"a{suffix}", 9, 1)
    assert b"nclx\0\x09\0\x01\0\x09" in run(source)[0].read_bytes()
    assert b"cICP\x09\x01" in run(source, ".png")[0].read_bytes()
    assert "colour tags dropped" in run(source, ".jpg")[1]
    for transfer in (16, 18):
        assert "HDR" in dehaze_files(tagged(source, 9, transfer), tmp_path / "hdr").files[0].error


def test_lossless_webp_with_a_profile_stays_lossless(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(HAZY).save(tmp_path / "a.webp", lossless=True, icc_profile=profile)
    assert np.array_equal(Image.open(run(tmp_path / "a.webp", strength=0)[0]), HAZY)


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_animated_avif_gives_its_first_frame(tmp_path, bits):
    frames = np.stack([HAZY, HAZY[::-1], HAZY[::-1]]).astype("u2") << (bits - 8)
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(frames, level=90, bitspersample=bits, speed=10))
    target, said = run(tmp_path / "a.avif", ".png", strength=0)
    assert "first frame" in said and decibels(Image.open(target), HAZY) > 30


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_raw_files_are_refused(tmp_path, name):
    tifffile.imwrite(tmp_path / name, HAZY, extratags=[(50706, "B", 4, (1, 4, 0, 0))])
    assert "developed first" in dehaze_files(tmp_path / name, tmp_path / "out").files[0].error
