import numpy as np
import pytest
import torch

import hazetorch
from benchmarks import reference as ref
from tests.images import chw, decibels, hazy_pair, hwc, photo

SIZE = (600, 400)  # where the default sizes are the papers' own
IMAGES = {"real": photo(size=SIZE), "synthetic": hazy_pair(SIZE)[0], "grey": photo(size=SIZE)[..., 1:2]}
EXACT = hazetorch.GuidedFilter(subsample=1)
CASES = {
    "dark_channel": (hazetorch.DarkChannel(refine=EXACT), lambda x: ref.dark_channel_method(x, 15, 60)),
    "zhu2014": (
        hazetorch.ColorAttenuation(preset="zhu2014"),
        lambda x: ref.color_attenuation_method(x, (0.1893, 1.0267, -1.2966), 0.95),
    ),
    "zhu2015": (
        hazetorch.ColorAttenuation(refine=EXACT),
        lambda x: ref.color_attenuation_method(x, (0.121779, 0.959710, -0.780245), 1, 15, 60),
    ),
    "brightness_map": (
        hazetorch.BrightnessMap(subsample=1),
        lambda x: ref.brightness_map_method(x, 15, 3)[0],
    ),
    "white_balance": (hazetorch.WhiteBalance(subsample=1), lambda x: ref.white_balance_method(x, 11, 40)),
}


@pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES)
@pytest.mark.parametrize(("layer", "equations"), CASES.values(), ids=CASES)
def test_within_one_grey_level_of_float64(backend, layer, equations, image):
    result = np.atleast_3d(hwc(layer.to(backend)(chw(image, backend))))
    assert np.abs(result - equations(image / 255) * 255).max() < 0.6


def test_sky_mask(backend):
    image = IMAGES["real"]
    expected = ref.brightness_map_method(image / 255, 15, 3)[1]
    assert expected[:40].mean() > 0.5
    assert np.array_equal(hwc(hazetorch.BrightnessMap().sky_mask(chw(image, backend))), expected)


@pytest.mark.parametrize(("side", "share"), [(7, (1e-4, 1e-3)), (16, (1e-3, 1e-2))])
def test_a_speck_of_sky_does_not_set_the_airlight(backend, side, share):
    image = torch.linspace(0, 0.75, 300).expand(3, 300, 300).clone()
    image[:, 50 : 50 + side, 270 : 270 + side] = torch.tensor([1, 0.9, 0.8]).view(3, 1, 1)
    image = image.to(backend)
    layer = hazetorch.BrightnessMap(patch_size=3)
    sky = layer.sky_mask(image)[0]
    assert share[0] < sky.float().mean() < share[1]
    first = hazetorch.DarkChannel(patch_size=3).decompose(image).airlight.flatten()
    expected = first if side == 7 else image[:, sky].mean(1)
    torch.testing.assert_close(layer.decompose(image).airlight.flatten(), expected)


@pytest.mark.parametrize(
    "refine", ["guided", "matting", None, hazetorch.GuidedFilter(guide="color", subsample=2)]
)
@pytest.mark.parametrize("name", ["dark_channel", "color_attenuation", "white_balance"])
def test_every_refiner_helps_in_every_method(name, refine):
    hazy, clear = hazy_pair()
    assert decibels(hazetorch.dehaze(hazy, name, refine=refine), clear) > decibels(hazy, clear) + 2


def test_dark_corner_under_a_bright_sky(backend):
    image = torch.rand(3, 60, 80, device=backend) * 0.3
    image[:, :25] = torch.tensor([0.8, 0.85, 0.9], device=backend).view(3, 1, 1)
    image[:, :10, :10] = 0.02
    for flips in ([], [1], [2], [1, 2]):
        light = hazetorch.DarkChannel().decompose(image.flip(flips)).airlight
        assert light.flatten().tolist() == pytest.approx([0.8, 0.85, 0.9])


def test_given_airlight_and_exposure():
    image = chw(hazy_pair()[0] / 255)
    assert hazetorch.DarkChannel(airlight=(0.5, 0.75, 1)).decompose(image).airlight.flatten().tolist() == [
        0.5,
        0.75,
        1,
    ]
    plain = hazetorch.DarkChannel()(image)
    torch.testing.assert_close(hazetorch.DarkChannel(exposure=1.5)(image), (plain * 1.5).clamp(0, 1))
    assert (
        plain.mean()
        < 0.7 * image.mean()
        < 0.9 * image.mean()
        < hazetorch.DarkChannel(exposure="auto")(image).mean()
    )
