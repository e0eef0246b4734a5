"""What the methods would ask of a card, counted on `meta` tensors."""

import pytest
import torch

import hazetorch
from hazetorch import functional as HF

pytest.importorskip("triton")
pytestmark = pytest.mark.slow

import counts  # noqa: E402
import instructions  # noqa: E402
from dry_run import record  # noqa: E402

PAPERS = [hazetorch.DarkChannel, hazetorch.ColorAttenuation, hazetorch.BrightnessMap, hazetorch.WhiteBalance]


def test_the_dark_channel_method():
    layer = hazetorch.DarkChannel()
    as_bytes = counts.of_layer(layer, counts.image(torch.uint8))
    assert len(as_bytes) <= 12 and counts.bytes_per_pixel(as_bytes) <= 45
    assert counts.bytes_per_pixel(counts.of_layer(layer, counts.image(torch.float16))) <= 70
    assert len(counts.of_layer(layer, counts.image().requires_grad_())) <= 50
    assert counts.binaries(layer) <= 20


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float32])
def test_the_colour_attenuation_method(dtype):
    assert len(counts.of_layer(hazetorch.ColorAttenuation().to("meta"), counts.image(dtype))) <= 16


def test_the_default_method():
    layer = hazetorch.Adaptive().to("meta")
    images = (
        counts.image(torch.uint8),
        counts.image(torch.uint8, interleaved=True),
        counts.image(torch.float16),
    )
    for image, most in zip((*images, counts.image()), (11, 11, 20, 38), strict=True):
        launches = counts.of_layer(layer, image)
        assert len(launches) <= 22 and counts.bytes_per_pixel(launches) <= most
    assert len(counts.of_layer(hazetorch.Visibility().to("meta"), counts.image(count=2))) <= 26
    assert len(counts.of_frames(8)) <= 36
    with_backward = counts.of_layer(layer, counts.image().requires_grad_())
    assert len(with_backward) <= 120 and counts.bytes_per_pixel(with_backward) <= 150


@pytest.mark.parametrize("count", [1, 4])
def test_soft_matting(count):
    setup, iteration = counts.of_matting(counts.image(count=count), counts.cost)
    assert setup.launches <= 40 and iteration.launches <= 10 and iteration.bytes / count <= 150


def test_a_batch_of_a_fit():
    batch = counts.of_fit()
    assert len(batch) <= 4 and counts.bytes_per_pixel(batch) <= 20


def test_a_window_minimum_at_any_patch():
    launches = [
        record(lambda size=size: HF.dark_channel(counts.image(), size)) for size in (5, 7, 65, 67, 257)
    ]
    instructions.count(sum(launches, []))  # all in one process
    assert max(sum(instructions.count(each)) for each in launches) / counts.PIXELS <= 300


def test_instructions_are_counted_for_each_trip_through_a_loop():
    """One program adds up one more row for each two pixels of patch, and reads three channels of it."""
    image = torch.empty(3, 16, 128, device="meta")
    small, large = (instructions.count(record(lambda n=n: HF.dark_channel(image, n)))[0] for n in (19, 31))
    assert 3 * 2 < (large - small) / (12 * 256) < 30


@pytest.mark.parametrize("kind", PAPERS)
def test_half_and_interleaved_images_are_read_as_they_are(kind):
    layer = kind().to("meta")
    single, half, last = (
        counts.bytes_per_pixel(counts.of_layer(layer, image))
        for image in (counts.image(), counts.image(torch.float16), counts.image(interleaved=True))
    )
    # Sharpening filters each channel as an image of its own, and so reorders its input and its result.
    assert half < single and last <= single + (2 * 24 if kind is hazetorch.BrightnessMap else 0) + 0.01


def test_a_batch_of_frames_takes_as_many_launches_as_one():
    one, two, eight = (len(counts.of_frames(frames)) for frames in (1, 2, 8))
    assert eight == two <= one + 2  # a slice of one image needs no copy


def test_launches_do_not_grow_with_the_batch(method):
    layer = method().to("meta")
    assert len({len(counts.of_layer(layer, counts.image(count=n).requires_grad_())) for n in (2, 16)}) == 1
