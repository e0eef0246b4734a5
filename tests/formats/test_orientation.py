"""Haze is estimated on the upright picture, whichever way it is stored and however it comes in."""

import io
import re

import av
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import hazetorch
from hazetorch.batch import dehaze_files
from tests import clips
from tests.command import run
from tests.images import decibels, hazy_pair

HAZY = hazy_pair((96, 64))[0]
# What a camera does to the upright picture, by the orientation that undoes it.
STORING = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}
AREA = 'xmlns:a="http://ns.adobe.com/xmp/sType/Area#"'
SIDES = 'xmlns:d="http://ns.adobe.com/xap/1.0/sType/Dimensions#"'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(array, orientation):
    return Image.fromarray(array).transpose(STORING[orientation])


def save(path, orientation, **options):
    exif = Image.Exif()
    exif[274] = orientation
    stored(HAZY, orientation).save(path, exif=exif, **options)


def shown(image):
    return np.array(ImageOps.exif_transpose(image))


@pytest.mark.parametrize("orientation", STORING)
def test_a_pil_image_is_dehazed_upright_and_returned_as_stored(orientation):
    save("a.png", orientation)
    valid = np.broadcast_to(np.arange(96) > 20, (64, 96))
    image = Image.open("a.png")
    for dehaze in (hazetorch.dehaze, lambda *a, **k: hazetorch.VideoDehazer()(*a, **k)):
        result = dehaze(image, mask=np.array(stored(valid, orientation)))
        assert result.size == image.size and result.getexif()[274] == orientation
        assert np.abs(shown(result).astype(int) - dehaze(HAZY, mask=valid)).max() <= 1


def test_the_bgr_flip_of_a_grey_array():
    grey = HAZY[..., :1].copy()
    assert np.array_equal(hazetorch.dehaze(grey[..., ::-1]), hazetorch.dehaze(grey))


def write_turned(path, degrees, mirrored=False, pixels="yuv420p"):
    """Players turn it counterclockwise by `degrees`, and then mirror it."""
    with av.open(path, "w") as file:
        stream = file.add_stream("libx264", 25, options={"crf": "0"})
        arrays = [np.rot90(x[:, ::-1] if mirrored else x, -degrees // 90).copy() for x in [HAZY] * 4]
        stream.height, stream.width = arrays[0].shape[:2]
        stream.pix_fmt = pixels
        stream.set_display_rotation(degrees, hflip=mirrored)
        for array in arrays:
            file.mux(stream.encode(clips.as_frame(array, pixels)))
        file.mux(stream.encode())


def played(path, degrees, mirrored=False):
    frames = np.rot90(clips.decode(path), degrees // 90, (1, 2))
    return frames[:, :, ::-1] if mirrored else frames


def matrix_of(path):
    with av.open(path) as file:
        return bytes(next(file.decode(video=0)).side_data["DISPLAYMATRIX"])


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv422p"])
@pytest.mark.parametrize(("degrees", "mirrored"), [(90, False), (180, False), (270, False), (90, True)])
def test_a_rotated_video_gives_the_same_result_and_keeps_its_tag(degrees, mirrored, pixels):
    write_turned("level.mp4", 0, pixels=pixels)
    write_turned("turned.mp4", degrees, mirrored, pixels)
    level, turned = (
        dehaze_files(f"{x}.mp4", f"out/{x}.mp4", quality=100).files[0] for x in ("level", "turned")
    )
    assert level.change > 15 and turned.change == pytest.approx(level.change, rel=0.05) and not turned.notices
    assert decibels(played("out/turned.mp4", degrees, mirrored), played("out/level.mp4", 0)) > 30
    assert matrix_of("out/turned.mp4") == matrix_of("turned.mp4")


def test_the_mask_of_a_rotated_video_is_upright_and_a_lost_rotation_is_named():
    write_turned("a.mp4", 90)
    valid = np.broadcast_to(np.arange(64)[:, None] >= 8, (64, 96))
    for name, mask in (("upright.mp4", valid), ("stored.mp4", np.rot90(valid, -1))):
        assert dehaze_files("a.mp4", name, mask=mask, quality=100).ok
        change = np.abs(played(name, 90) - played("a.mp4", 90))
        assert change[:, :6].mean() < 3 < 10 < change[:, 10:].mean()
    assert "rotation dropped" in dehaze_files("a.mp4", "b.ts").files[0].notices[0]


def xmp_of(path):
    return Image.open(path).info["xmp"].decode()


def test_the_region_of_a_face_turns_with_the_picture():
    region = '<r a:x="0.52" a:y="0.255" a:w="0.24" a:h="0.09"/>'
    xmp = f'<Regions {AREA} {SIDES}><s d:w="64" d:h="96"/>{region}</Regions>'
    save("a.jpg", 6, xmp=xmp.encode())
    assert not dehaze_files("a.jpg", "b.jpg").files[0].notices
    found = dict(re.findall(r'(\w:\w)="([\d.]+)"', xmp_of("b.jpg")))
    assert found == {"d:w": "96", "d:h": "64", "a:x": "0.745", "a:y": "0.52", "a:w": "0.09", "a:h": "0.24"}


@pytest.mark.parametrize("orientation", STORING)
def test_each_kind_of_region_still_covers_its_pixels(orientation):
    marked = np.zeros((64, 96), bool)
    marked[8:24, 60:90] = True
    image = stored(marked, orientation)
    left, top, right, bottom = image.getbbox()
    box = np.array([left, top, right - left, bottom - top])
    x, y, w, h = box / (image.size * 2)
    xmp = (
        f'<Regions {AREA} xmlns:m="http://ns.microsoft.com/photo/1.2/t/Region#" '
        'xmlns:i="http://iptc.org/std/Iptc4xmpExt/2008-02-29/">'
        f"<r><a:x>{x + w / 2}</a:x><a:y>{y + h / 2}</a:y><a:w>{w}</a:w><a:h>{h}</a:h></r>"
        f"<m:Rectangle>{x}, {y}, {w}, {h}</m:Rectangle>"
        "<b i:rbUnit='pixel'><i:rbX>{}</i:rbX><i:rbY>{}</i:rbY><i:rbW>{}</i:rbW><i:rbH>{}</i:rbH></b>".format(
            *box
        )
    )
    exif = Image.Exif()
    exif[274] = orientation
    exif.get_ifd(34665)[37396] = ((left + right) // 2, (top + bottom) // 2, right - left, bottom - top)
    stored(HAZY, orientation).save("a.jpg", exif=exif, xmp=f"{xmp}</Regions>".encode())
    dehaze_files("a.jpg", "b.jpg")

    numbers = list(map(float, re.findall(r"[\d.]+", " ".join(re.findall(">([^<]+)<", xmp_of("b.jpg"))))))
    centred, cornered, in_pixels = np.reshape(numbers, (3, 4))
    assert centred * (96, 64, 96, 64) == pytest.approx([75, 16, 30, 16])
    assert cornered * (96, 64, 96, 64) == pytest.approx([60, 8, 30, 16])
    assert list(in_pixels) == [60, 8, 30, 16]
    assert Image.open("b.jpg").getexif().get_ifd(34665)[37396] == (75, 16, 30, 16)


def test_regions_that_cannot_be_read_are_named():
    save("a.jpg", 6, xmp=b"<Regions><open></Regions>")
    assert "regions were not turned" in dehaze_files("a.jpg", "b.jpg").files[0].notices[0]


@pytest.mark.parametrize("keep", [False, True])
def test_a_mask_file_fits_the_output(tmp_path, keep):
    (tmp_path / "in").mkdir()
    save("in/a.png", 6)
    valid = np.full((64, 96), 255, "u1")
    valid[:20] = 0
    tifffile.imwrite("in/a.png.MSK", np.array(stored(valid, 6)))
    assert dehaze_files("in", "out", keep_orientation=keep).ok
    assert np.array_equal(tifffile.imread("out/a.png.msk"), stored(valid, 6) if keep else valid)
    changed = (shown(Image.open("out/a.png")) != HAZY).any(-1)
    assert not changed[:20].any() and changed[20:].mean() > 0.9


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_keep_orientation_stores_both_files_of_a_survey_alike(tmp_path, suffix):
    (tmp_path / "in").mkdir()
    stored(HAZY, 6).save("in/level.jpg", quality=98)
    save("in/turned.jpg", 6, quality=98)
    run(f"dehaze in -o kept --format {suffix} --keep-orientation --save-transmission")
    run(f"dehaze in -o upright --format {suffix}")
    data = (tmp_path / f"kept/turned{suffix}").read_bytes()
    assert Image.open(io.BytesIO(data)).getexif()[274] == 6
    for path in (tmp_path / "kept").glob("[!.]*"):
        pixels = tifffile.imread(path) if ".tif" in path.suffix else np.array(Image.open(path))
        assert pixels.shape[:2] == (96, 64), path
    assert decibels(shown(Image.open(io.BytesIO(data))), Image.open(f"upright/turned{suffix}")) > 30
    assert "keep_orientation was True" in run(f"dehaze in -o kept --format {suffix}").stderr


def test_a_format_without_the_tag_says_so():
    save("a.jpg", 6)
    assert "turned upright" in run("dehaze a.jpg -o b.bmp --keep-orientation").stderr
    assert Image.open("b.bmp").size == (96, 64)


def test_a_world_file_keeps_its_image_as_stored(tmp_path):
    save("a.jpg", 6)
    (tmp_path / "a.jgw").write_text("1\n0\n0\n-1\n100\n200\n")
    dehaze_files("a.jpg", "b.jpg")
    assert Image.open("b.jpg").size == (64, 96) and Image.open("b.jpg").getexif()[274] == 6
