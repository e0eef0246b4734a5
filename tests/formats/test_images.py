import struct
import zlib

import cv2
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps

from hazetorch.formats.decode import read_picture
from hazetorch.formats.encode import write_picture
from hazetorch.formats.metadata import Metadata
from hazetorch.formats.picture import Picture
from tests.images import decibels, photo

RGB = photo(size=(48, 32))
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def camera_exif(orientation=None):
    exif = Image.Exif()
    exif.update(
        {271: "Maker", ExifTags.IFD.Exif: {36867: "2020:01:02 03:04:05"}, ExifTags.IFD.GPSInfo: {1: "N"}}
    )
    exif.update({274: orientation} if orientation else {})
    return exif


def deep(channels, dtype=np.uint16):
    values = np.random.default_rng(0).random((32, 48, channels))
    return (values * (65535 if dtype == np.uint16 else 1)).astype(dtype)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "avif"])
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    source = tmp_path / f"in.{suffix}"
    Image.fromarray(RGB).save(source, exif=camera_exif(orientation).tobytes())
    write_picture(tmp_path / "out.png", read_picture(source))
    result = Image.open(tmp_path / "out.png")
    assert np.array_equal(result, ImageOps.exif_transpose(Image.open(source)))
    assert result.size == ((48, 32) if orientation < 5 else (32, 48)) and result.getexif().get(274, 1) == 1


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "avif", "heic"])
def test_metadata_survives(tmp_path, suffix, dtype):
    path = tmp_path / f"a.{suffix}"
    write_picture(
        path,
        Picture(
            RGB.astype(dtype) * (257 if dtype == np.uint16 else 1), Metadata(camera_exif().tobytes()[6:], ICC)
        ),
    )
    picture = read_picture(path)
    image = Image.open(path)
    assert image.info["icc_profile"] == picture.meta.icc == ICC
    write_picture(tmp_path / "again.jpg", picture)
    for exif in (image.getexif(), Image.open(tmp_path / "again.jpg").getexif()):
        assert exif[271] == "Maker" and exif.get_ifd(ExifTags.IFD.Exif)[36867] == "2020:01:02 03:04:05"
        assert exif.get_ifd(ExifTags.IFD.GPSInfo)[1] == "N"
    assert decibels(image, RGB) > 30


@pytest.mark.parametrize("pixels", [RGB, RGB[::-1, :3, 0], RGB[:1, :1]])
@pytest.mark.parametrize(("quality", "subsampling"), [(95, 0), (70, 2)])
def test_jpeg_decodes_as_pillows_own(tmp_path, pixels, quality, subsampling):
    long_profile = ICC + bytes(150_000)  # takes three segments
    picture = Picture(np.atleast_3d(pixels), Metadata(icc=long_profile, dpi=(300, 150)))
    write_picture(tmp_path / "a.jpg", picture, quality=quality)
    Image.fromarray(pixels).save(tmp_path / "b.jpg", quality=quality, subsampling=subsampling)
    result = Image.open(tmp_path / "a.jpg")
    assert np.array_equal(result, Image.open(tmp_path / "b.jpg"))
    assert result.info["icc_profile"] == long_profile and result.info["dpi"] == (300, 150)


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"subsampling": 1}, {"keep_rgb": True}])
def test_jpeg_is_read_as_pillow_reads_it(tmp_path, mode, options):
    Image.fromarray(RGB[:31, :45]).convert(mode).save(tmp_path / "a.jpg", **options)
    assert np.array_equal(
        read_picture(tmp_path / "a.jpg").pixels, np.atleast_3d(Image.open(tmp_path / "a.jpg"))
    )


def test_too_wide_for_jpeg(tmp_path):
    with pytest.raises(ValueError, match="65,500 pixels a side"):
        write_picture(tmp_path / "a.jpg", Picture(np.zeros((1, 70_000, 3), np.uint8)))


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_eight_bit_files_are_exact(tmp_path, suffix, channels):
    path = tmp_path / f"a.{suffix}"
    pixels = (deep(channels) >> 8).astype(np.uint8)[:4, :3]
    write_picture(path, Picture(pixels))
    assert np.array_equal(np.atleast_3d(Image.open(path)), pixels)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(("suffix", "dtype"), [("png", np.uint16), ("tif", np.uint16), ("tif", np.float32)])
def test_deep_files_are_exact(tmp_path, suffix, dtype, channels):
    path = tmp_path / f"a.{suffix}"
    pixels = deep(channels, dtype)
    assert write_picture(path, Picture(pixels, Metadata(camera_exif().tobytes()[6:]))) == []
    assert np.array_equal(read_picture(path).pixels, pixels)
    if channels % 2:
        assert np.array_equal(np.atleast_3d(cv2.imread(str(path), cv2.IMREAD_UNCHANGED))[..., ::-1], pixels)


@pytest.mark.parametrize("suffix", ["avif", "heic"])
def test_ten_bit_files_stay_deep(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    pixels = RGB.astype(np.uint16) * 257
    assert "10 bits" in write_picture(path, Picture(pixels))[0]
    result = read_picture(path).pixels
    assert result.dtype == np.uint16 and decibels(result / 257, RGB) > 30


def test_losses_are_announced(tmp_path):
    picture = Picture(deep(4), Metadata(camera_exif().tobytes()[6:], ICC))
    assert [n.split()[0] for n in write_picture(tmp_path / "a.bmp", picture)] == [
        "alpha",
        "stored",
        "ICC",
        "EXIF",
    ]
    assert [n.split()[0] for n in write_picture(tmp_path / "a.jpg", picture)] == ["alpha", "stored"]


@pytest.mark.parametrize(
    ("mode", "suffix", "read_as"),
    [
        ("P", "png", "RGB"),
        ("P", "tif", "RGB"),
        ("1", "png", "L"),
        ("1", "tif", "L"),
        ("LA", "png", "LA"),
        ("CMYK", "jpg", "RGB"),
        ("CMYK", "tif", "RGB"),
        ("RGBA", "tif", "RGBA"),
        ("P", "bmp", "RGB"),
    ],
)
def test_colour_modes_under_a_wrong_extension(tmp_path, mode, suffix, read_as):
    Image.fromarray(RGB).convert(mode).save(tmp_path / f"a.{suffix}")
    path = (tmp_path / f"a.{suffix}").rename(tmp_path / "a.JPEG")
    assert np.array_equal(read_picture(path).pixels, np.atleast_3d(Image.open(path).convert(read_as)))


def test_tiff_variants(tmp_path):
    path = tmp_path / "a.tif"
    pixels = deep(3)
    tifffile.imwrite(
        path,
        pixels.transpose(2, 0, 1),
        photometric="rgb",
        planarconfig="separate",
        byteorder=">",
        compression="lzw",
    )
    assert np.array_equal(read_picture(path).pixels, pixels)
    tifffile.imwrite(path, pixels[..., 0], photometric="miniswhite")
    assert np.array_equal(read_picture(path).pixels, 65535 - pixels[..., :1])
    tifffile.imwrite(path, np.full((2, 2, 4), (20, 30, 40, 51), np.uint8), extrasamples=["assocalpha"])
    write_picture(tmp_path / "a.png", read_picture(path))
    assert np.array(Image.open(tmp_path / "a.png"))[0, 0].tolist() == [100, 150, 200, 51]
    tifffile.imwrite(path, np.stack([RGB, RGB]), photometric="rgb")
    assert read_picture(path).notices == ["only the first page was read"]


def test_huge_image_is_refused_from_its_header(tmp_path):
    path = tmp_path / "a.png"
    Image.fromarray(RGB).save(path)
    data = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + data[24:29]
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(ValueError, match="50000×50000 is above the limit.*--max-pixels"):
        read_picture(path)
