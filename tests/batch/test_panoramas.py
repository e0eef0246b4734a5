import numpy as np
import pytest
import tifffile
from PIL import Image

import hazetorch
from hazetorch.batch import dehaze_files
from hazetorch.formats.metadata.xmp import is_full_panorama
from tests.images import CLEAR, chw, decibels, photo

FULL = b'GPano:ProjectionType="equirectangular" GPano:FullPanoWidthPixels="8000" '
WHOLE = FULL + b'GPano:CroppedAreaImageWidthPixels="8000"'


def panorama():
    """Its two outer columns are equal, while the scene and the haze beside them are not."""
    clear = photo(CLEAR, (256, 128)).astype(float)
    clear[:, :40] *= 0.4
    clear[:, :4] = clear[:, -4:] = clear[:, -1:]
    t = 0.5 + 0.2 * np.sin(np.linspace(-0.1, 2 * np.pi + 0.1, 256).clip(0, 2 * np.pi))[:, None]
    return np.rint(clear * t + 215 * (1 - t)).astype("u1")


def seam(image):
    pixels = np.asarray(image, float)
    return np.abs(pixels[:, 0] - pixels[:, -1]).max()


@pytest.mark.parametrize("method", ["adaptive", "visibility"])
@pytest.mark.parametrize("sequence", [False, True])
def test_the_ends_meet_if_the_xmp_says_so(tmp_path, method, sequence):
    (tmp_path / "in").mkdir()
    Image.fromarray(panorama()).save(tmp_path / "in/round.webp", lossless=True, xmp=WHOLE)
    Image.fromarray(panorama()).save(tmp_path / "in/flat.webp", lossless=True)
    assert dehaze_files(tmp_path / "in", tmp_path / "out", method, sequence=sequence).ok
    joined, flat = (Image.open(tmp_path / "out" / name) for name in ("round.webp", "flat.webp"))
    assert seam(joined) <= 1 and seam(flat) > 3 and joined.info["xmp"] == WHOLE
    assert decibels(joined, flat) > 25


def test_a_streamed_one_too(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", panorama(), rowsperstrip=8, extratags=[(700, "B", len(WHOLE), WHOLE)]
    )
    dehaze_files(tmp_path / "a.tif", tmp_path / "b.tif", max_pixels=9000)
    assert (
        np.abs(
            tifffile.imread(tmp_path / "b.tif") - hazetorch.dehaze(panorama(), wrap=True).astype(int)
        ).max()
        <= 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["v1", "v2", "v3"])
def test_it_hardly_matters_which_way_the_camera_faces(weights):
    layer = hazetorch.Adaptive(wrap=True, weights=weights, denoise=0)
    image = chw(panorama() / 255)
    assert (layer(image.roll(128, -1)).roll(128, -1) - layer(image)).abs().mean() < 1 / 255


def test_other_methods_warn(tmp_path):
    Image.fromarray(panorama()).save(tmp_path / "a.jpg", xmp=WHOLE)
    (outcome,) = dehaze_files(tmp_path / "a.jpg", tmp_path / "b.jpg", "dark_channel").files
    assert "may not meet" in outcome.notices[0]


@pytest.mark.parametrize(
    ("xmp", "width", "expected"),
    [
        (WHOLE, 300, True),  # a band around the horizon
        (FULL + b'GPano:CroppedAreaImageWidthPixels="4000"', 200, False),
        (b"<p:ProjectionType>equirectangular</p:ProjectionType>", 200, True),
        (b"<p:ProjectionType>equirectangular</p:ProjectionType>", 300, False),
        (WHOLE.replace(b"equirectangular", b"cylindrical"), 200, False),
        (None, 200, False),
    ],
)
def test_telling_a_full_panorama(xmp, width, expected):
    assert is_full_panorama(xmp, width, 100) == expected
