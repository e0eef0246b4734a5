"""`estimate` and `restore`, and the drivers for mixed sizes and tiles that are built on them."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import hazetorch
from hazetorch.layer.coarse import estimate_from_thumbnails, thumbnail_of_tiles
from hazetorch.layer.context import Context
from hazetorch.layer.tiles import restore_tiles
from hazetorch.networks.hazenet import HazeNet
from tests.images import chw, decibels, hazy_pair

HAZY = chw(hazy_pair((96, 64))[0])
coarse = pytest.mark.parametrize("kind", [hazetorch.Adaptive, hazetorch.Visibility])


@pytest.mark.parametrize("image", [HAZY, HAZY[None] / 255], ids=["uint8", "float"])
@pytest.mark.parametrize("mask", [None, HAZY[:1] % 7 > 0], ids=["plain", "masked"])
def test_forward_is_the_two_halves(backend, method, image, mask):
    layer = method().to(backend)
    image = image.to(backend)
    mask = None if mask is None else mask.to(backend)
    haze = layer.estimate(image, mask=mask)
    assert isinstance(haze, hazetorch.Haze)
    assert torch.equal(layer.restore(image, haze, mask=mask), layer(image, mask=mask))


def test_an_estimate_restores_the_image_that_it_is_given(method):
    layer = method()
    haze = layer.estimate(HAZY)
    frames = torch.stack([HAZY, HAZY.flip(-1)])
    first, second = layer.restore(frames, haze)
    assert torch.equal(first, layer(HAZY)) and torch.equal(second, layer.restore(frames[1], haze))
    assert decibels(second.flip(-1), first) > decibels(second, first)


def test_any_method_restores_a_plain_haze_by_the_scattering_model(method):
    clear = torch.rand(2, 3, 8, 9)
    t = torch.rand(2, 1, 8, 9) * 0.8 + 0.2
    light = torch.tensor([0.7, 0.8, 0.9])
    hazy = clear * t + light[:, None, None] * (1 - t)
    torch.testing.assert_close(method().restore(hazy, hazetorch.Haze(t, light)), clear)


@coarse
def test_a_coarse_estimate_does_not_grow_with_the_image(kind):
    def size(image):
        tensors = [x for x in vars(kind().estimate(image)).values() if isinstance(x, torch.Tensor)]
        return sum({x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}.values())

    assert size(HAZY) == size(chw(hazy_pair((900, 600))[0])) < 48_000


@coarse
@pytest.mark.parametrize("bars", [0, 80])
@pytest.mark.parametrize("size", [(200, 250), (224, 224)])
def test_an_estimate_from_a_preview_restores_the_full_image(kind, bars, size):
    image = F.pad(chw(hazy_pair((1000, 800 - 2 * bars))[0] / 255), (0, 0, bars, bars))
    preview = F.interpolate(image[None], size, mode="area")[0]
    layer = kind()
    found = layer.restore(image, layer.estimate(preview))
    assert decibels(found * 255, layer(image) * 255) > 34 > 22 > decibels(image * 255, layer(image) * 255)


@pytest.mark.parametrize(
    ("layer", "image", "haze", "message"),
    [
        (hazetorch.Adaptive(), HAZY[:1], lambda layer: layer.estimate(HAZY), r"estimated for \(3,\)"),
        (
            hazetorch.Adaptive(),
            HAZY,
            lambda layer: layer.estimate(HAZY.expand(2, -1, -1, -1)),
            r"for \(2, 3\)",
        ),
        (hazetorch.DarkChannel(), HAZY[:, :9], lambda layer: layer.estimate(HAZY), "transmission has shape"),
        (hazetorch.DarkChannel(), HAZY, lambda layer: layer.decompose(HAZY), "must be a hazetorch.Haze"),
    ],
)
def test_an_estimate_that_does_not_fit_is_refused(layer, image, haze, message):
    with pytest.raises((TypeError, ValueError), match=message):
        layer.restore(image, haze(layer))


@pytest.mark.parametrize("layer", [hazetorch.Adaptive(exposure="auto"), hazetorch.Visibility(wrap=True)])
@pytest.mark.parametrize("masked", [False, True])
def test_a_list_of_sizes_shares_one_network_call(layer, masked, monkeypatch):
    images = []
    for count, size, scale in ((2, (50, 40), 1), (1, (96, 64), 1 / 255), (3, (33, 70), 1)):
        image = chw(hazy_pair(size)[0] * scale)
        images.append(torch.stack([image.roll(5 * i, -1) for i in range(count)]))
    masks = [torch.rand(len(x), 1, *x.shape[2:]) > 0.1 if masked else None for x in images]
    wanted = [layer(image, mask=mask) for image, mask in zip(images, masks, strict=True)]

    sizes = []

    def counted(call):
        return lambda net, x, *rest: sizes.append(len(x)) or call(net, x, *rest)

    for name in ("forward", "predict_maps"):
        monkeypatch.setattr(HazeNet, name, counted(getattr(HazeNet, name)))
    for found, alone in zip(layer(images, mask=masks), wanted, strict=True):
        torch.testing.assert_close(found, alone, atol=1 if found.dtype == torch.uint8 else 1e-4, rtol=0)
    assert sizes == [6] * (1 + layer.wrap)


@given(st.sets(st.integers(1, 73), max_size=12), st.booleans(), st.booleans())
def test_any_tiling_gives_the_whole_result(cuts, masked, bars):
    noisy = (HAZY / 255 + torch.randn(HAZY.shape) * 0.01).clamp(0, 1)
    image = F.pad(noisy, (3, 0, 4, 6), value=0 if bars else 0.5)
    mask = torch.ones_like(image[:1], dtype=torch.bool)
    mask[:, 20:30, 10:50] = not masked
    parts = zip(image.tensor_split(sorted(cuts), 1), mask.tensor_split(sorted(cuts), 1), strict=True)
    tiles = [(rows, None if valid.all() else valid) for rows, valid in parts]

    layer = hazetorch.Visibility()
    (haze,) = estimate_from_thumbnails(layer, [thumbnail_of_tiles(lambda: tiles, image.shape[1:])], Context())
    results = list(restore_tiles(haze, tiles))
    assert [x.shape for x in results] == [rows.shape for rows, _ in tiles]
    torch.testing.assert_close(torch.cat(results, 1), layer(image, mask=mask), atol=2e-4, rtol=0)
