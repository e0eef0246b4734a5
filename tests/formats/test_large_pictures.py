"""Pictures at the limits of their formats and encoders."""

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from hazetorch import DarkChannel
from hazetorch.batch import dehaze_files
from hazetorch.formats.decode import read_picture
from hazetorch.formats.encode import write_picture
from hazetorch.formats.picture import Picture
from tests.images import decibels, hazy_pair

HAZY = hazy_pair((48, 32))[0]


class NeverRun(DarkChannel):
    def forward(self, image, mask=None):
        raise AssertionError("the work was begun")


def strip(width, channels=3):
    return np.full((16, width, channels), 150, np.uint8)


@pytest.mark.parametrize(("suffix", "longest"), [(".jpg", 65_500), (".webp", 16_383)])
def test_the_longest_side_of_a_format_is_written_and_read(tmp_path, suffix, longest):
    write_picture(tmp_path / f"a{suffix}", Picture(strip(longest)))
    assert decibels(read_picture(tmp_path / f"a{suffix}").pixels, strip(longest)) > 40


@pytest.mark.parametrize(
    ("format", "width", "channels"),
    [("jpg", 65_501, 3), ("webp", 16_384, 3), ("avif", 65_537, 3), ("heic", 262_145, 1), ("heic", 16_889, 4)],
)
def test_a_picture_too_large_for_its_format_is_refused_before_the_work(tmp_path, format, width, channels):
    write_picture(tmp_path / "a.png", Picture(strip(width, channels)))
    (outcome,) = dehaze_files(tmp_path / "a.png", tmp_path / f"a.{format}", NeverRun()).files
    assert "cannot hold" in outcome.error and "--format" in outcome.error


@pytest.mark.slow
def test_a_wide_heic_with_alpha_is_written_as_far_as_the_encoder_goes(tmp_path):
    write_picture(tmp_path / "a.heic", Picture(np.tile(strip(16_800, 4), (4, 1, 1))))
    assert read_picture(tmp_path / "a.heic").pixels.shape == (64, 16_800, 4)
    with pytest.raises(ValueError, match="--format"):
        write_picture(tmp_path / "a.heic", Picture(strip(16_888, 4)))


def test_a_wide_heic_is_a_grid(tmp_path):
    wide = np.tile(HAZY, (2, 171, 1))
    write_picture(tmp_path / "a.heic", Picture(wide))
    assert b"grid" in (tmp_path / "a.heic").read_bytes()
    assert decibels(read_picture(tmp_path / "a.heic").pixels, wide) > 35


@pytest.mark.slow
def test_a_phones_200_megapixels_are_written_as_heic(tmp_path):
    pixels = np.asarray(Image.fromarray(HAZY).resize((16_320, 12_240), Image.Resampling.BILINEAR))
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(pixels, 90))
    assert dehaze_files(tmp_path / "a.jpg", tmp_path / "a.heic", strength=0).ok
    result = read_picture(tmp_path / "a.heic").pixels
    assert result.shape == pixels.shape and decibels(result[::7, ::7], pixels[::7, ::7]) > 38


def test_deep_avif_is_encoded_at_the_effort_of_eight_bits(tmp_path):
    """The effort shows in the bytes. Speed 0, the default of some versions, takes fifty times as long."""
    deep = HAZY.astype("u2") * 257
    write_picture(tmp_path / "a.avif", Picture(deep), quality=80)
    at_pillows_speed = imagecodecs.avif_encode(deep >> 6, 80, bitspersample=10, speed=6, numthreads=1)
    at_lowest_speed = imagecodecs.avif_encode(deep >> 6, 80, bitspersample=10, speed=0, numthreads=1)
    assert (tmp_path / "a.avif").read_bytes() == at_pillows_speed != at_lowest_speed
    assert read_picture(tmp_path / "a.avif").bits == 10
