from itertools import pairwise

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from skimage import data

import hazetorch
from hazetorch.networks.pretrained import DEFAULT_WEIGHTS
from tests.images import CLEAR, chw, decibels, hazy_pair, photo


def test_is_small_and_leaves_the_random_state_alone():
    state = torch.get_rng_state()
    assert sum(p.numel() for p in hazetorch.Adaptive().parameters()) <= 200_000
    assert torch.equal(state, torch.get_rng_state())


def test_restores_a_photograph_it_never_saw():
    clear = data.coffee()
    hazy = np.rint(clear * 0.55 + 0.45 * 220).astype(np.uint8)
    assert decibels(hazetorch.dehaze(hazy), clear) > 22 > 13 > decibels(hazy, clear)


def test_leaves_clear_photographs_alone():
    photographs = data.coffee(), data.astronaut(), data.chelsea(), data.rocket(), data.camera()
    assert np.median([decibels(hazetorch.dehaze(x), x) for x in photographs]) > 30


def test_strength(backend):
    image = chw(hazy_pair()[0] / 255, backend)
    results = [hazetorch.dehaze(image, strength=s) for s in (0, 0.5, 1, 1.5)]
    assert torch.equal(results[0], image)
    changes = [(result - image).abs().mean().item() for result in results]
    assert changes == sorted(set(changes))


TOO_BRIGHT = pytest.mark.xfail(reason="they take a grey airlight for brighter than it is", strict=True)
EARLIER = ["v1", pytest.param("v2", marks=TOO_BRIGHT), "v3", "v4"]


def sky_ramp():
    image = np.linspace(0.8, 0.85, 400)[:, None, None] * 255 + np.random.default_rng(0).normal(
        0, 1, (400, 600, 3)
    )
    image[260:] = 30 + 0.15 * photo(CLEAR, (600, 140))
    return np.rint(image).astype(np.uint8)


def test_sky_ramp_gains_no_bands():
    assert hazetorch.dehaze(sky_ramp())[:250].std(1).mean() < 2


@pytest.mark.parametrize("weights", [*EARLIER, DEFAULT_WEIGHTS])
def test_sky_ramp_keeps_its_level(weights):
    sky = hazetorch.dehaze(sky_ramp(), weights=weights, light_correction=0)[:250]
    assert np.abs(sky.mean(1) - sky_ramp()[:250].mean(1)).max() < 8


def airlights(weights):
    """Of a veil of 0.7, without and with a blown patch."""
    images = (chw(photo(CLEAR, (600, 450)) / 255) * 0.5 + 0.35).repeat(2, 1, 1, 1)
    images[1, :, 300:340, 400:440] = 1
    return hazetorch.Adaptive(weights=weights).decompose(images).airlight


@pytest.mark.parametrize("weights", ["v2", "v3", "v4", DEFAULT_WEIGHTS])
def test_blown_patch_is_not_taken_for_the_airlight(weights):
    assert airlights(weights).diff(dim=0).abs().max() < 0.03


@pytest.mark.parametrize("weights", [*EARLIER, pytest.param(DEFAULT_WEIGHTS, marks=TOO_BRIGHT)])
def test_airlight_of_a_grey_veil(weights):
    assert (airlights(weights)[1] - 0.7).abs().max() < 0.12


def test_a_green_box_gets_no_magenta_halo():
    t = np.interp(np.arange(420), [210, 420], [0, 0.4])[:, None, None]
    fog = (0.6 * (photo(CLEAR, (640, 420)) / 255 * t + 1 - t)).astype("f4")
    y, x = np.ogrid[-210:210, -320:320]
    distance = np.abs(np.maximum(np.abs(y) - 40, np.abs(x) - 60))
    drawn = fog.copy()
    drawn[distance < 1.5] = 0, 1, 0
    change = hazetorch.dehaze(drawn) - hazetorch.dehaze(fog)
    red, green, blue = change[(distance > 3) & (distance < 12)].mean(0) * 255
    assert abs((red + blue) / 2 - green) < 3  # v4 has 12


def test_dark_room_with_a_warm_window_is_left_alone():
    room = photo(CLEAR, (600, 450)) // 6 + 3
    room[100:280, 350:520] = (255, 230, 180)
    assert decibels(hazetorch.dehaze(room), room) > 35


def test_black_bars_change_nothing(backend):
    image = chw(hazy_pair()[0], backend)
    result = hazetorch.dehaze(F.pad(image, (0, 31, 20, 20)))
    assert (result[:, 20:-20, :-31].int() - hazetorch.dehaze(image)).abs().max() <= 1 and result[
        :, :20
    ].max() == 0


@pytest.mark.parametrize(
    ("light", "exposure"), [((0.6, 0.72, 0.9), 1), ((0.85, 0.68, 0.42), 1), ((0.8, 0.8, 0.8), 0.4)]
)
@pytest.mark.parametrize(("weights", "least"), [("v3", 23), ("v4", 20), (DEFAULT_WEIGHTS, 20)])
def test_tinted_and_dim_veils(light, exposure, weights, least):
    layer = hazetorch.Adaptive(weights=weights, light_correction=0)
    scores = []  # the hazy images have 13 to 16 dB
    for clear in (data.astronaut(), data.coffee(), photo(CLEAR, (480, 320))):
        hazy = (clear / 255 * 0.55 + 0.45 * np.array(light)).astype("f4") * exposure
        scores.append(decibels(hazetorch.dehaze(hazy, layer) * (255 / exposure), clear))
    assert np.mean(scores) > least


def test_auto_exposure_is_the_gain_that_restores_the_mean():
    hazy = (hazy_pair()[0] / 255).astype("f4")
    plain = hazetorch.dehaze(hazy)
    expected = (plain * (hazy.mean() / plain.mean())).clip(0, 1)
    assert (
        np.abs(hazetorch.dehaze(hazy, exposure="auto") - expected).mean()
        < 0.01
        < np.abs(plain - expected).mean() / 5
    )


@pytest.mark.parametrize("kind", [hazetorch.Adaptive, hazetorch.Visibility])
def test_strength_above_one_acts_where_no_haze_is_seen(kind):
    images = data.astronaut(), data.coffee(), data.chelsea(), data.rocket()

    def change(strength):
        return np.median([decibels(hazetorch.dehaze(x, kind(strength=strength)), x) for x in images])

    assert all(decibels(hazetorch.dehaze(x, kind()), x) > 40 for x in images)
    changes = [change(strength) for strength in (1.01, 1.5, 2, 3)]
    assert changes == sorted(changes, reverse=True)
    assert changes[0] > 38 and changes[2] < 28 and changes[3] < 26


@pytest.mark.parametrize("kind", [hazetorch.Adaptive, hazetorch.Visibility])
@pytest.mark.parametrize("weights", ["v3", DEFAULT_WEIGHTS])
@pytest.mark.parametrize("channels", [1, 3])
def test_no_strength_turns_fog_black(kind, weights, channels):
    fog = chw(photo(CLEAR, (320, 240)) * 0.25 + 120)[:channels] / 255
    for strength in (2, 5):
        result = kind(strength=strength, weights=weights)(fog)
        assert (result.amax(0) < 12 / 255).float().mean() < 0.04
    assert (
        hazetorch.Adaptive(strength=2, weights=weights)(fog).std()
        > hazetorch.dehaze(fog, weights=weights).std()
    )


def test_a_learnable_strength_acts_as_a_plain_one():
    image = chw(hazy_pair()[0] / 255)
    for strength in (0.6, 1.7):
        plain, learnable = (hazetorch.Adaptive(strength=strength, learnable=x) for x in (False, True))
        torch.testing.assert_close(plain(image), learnable(image), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["adaptive", "visibility"])
def test_noise_is_not_amplified(backend, method):
    hazy = chw(hazy_pair((320, 240))[0] / 255, backend)
    noise = torch.randn(hazy.shape).to(backend) * 3 / 255

    def growth(**options):
        added = hazetorch.dehaze(hazy + noise, method, **options) - hazetorch.dehaze(hazy, method, **options)
        return added.diff().std() / noise.diff().std()

    assert growth(denoise=3) < growth() < growth(denoise=0.5) < growth(denoise=0)
    assert growth() - 1 < 0.6 * (growth(denoise=0) - 1)
    assert growth(denoise=2) - 1 < 0.42 * (growth(denoise=0) - 1)


def test_colour_blotches_in_dense_fog_are_not_amplified(backend):
    fog = chw(photo(CLEAR, (480, 320)).mean(-1, keepdims=True).repeat(3, -1) / 255 * 0.2 + 0.55, backend)
    blocks = torch.randint(-1, 2, (4, 6)).repeat_interleave(80, 0).repeat_interleave(80, 1)
    blotched = fog + (torch.tensor([1, 0, -1]).view(3, 1, 1) * blocks / 255).to(backend)

    def growth(**options):
        red, _, blue = hazetorch.dehaze(blotched, **options)
        return (red - blue).std() / (blotched[0] - blotched[2]).std()

    assert growth() - 1 < 0.3 * (growth(denoise=0) - 1)


def test_denoising_costs_a_clean_picture_nothing():
    hazy, clear = hazy_pair((480, 320))
    assert decibels(hazetorch.dehaze(hazy), clear) > decibels(hazetorch.dehaze(hazy, denoise=0), clear) - 0.2


@pytest.mark.parametrize("denoise", [-1, float("nan"), float("inf"), "yes"])
def test_denoise_must_be_a_size(denoise):
    with pytest.raises(ValueError, match="denoise must be"):
        hazetorch.Adaptive(denoise=denoise)


def test_a_pan_changes_little():
    image = photo(size=(640, 420))
    results = [hazetorch.dehaze(image[:, 2 * i :][:, :620]).astype(float) for i in range(8)]
    assert max(np.abs(a[:, 2:] - b[:, :-2]).mean() for a, b in pairwise(results)) < 2


PALE_SKY = pytest.mark.xfail(reason="the default takes much of this haze for a pale sky", strict=True)


@pytest.mark.parametrize(
    ("top", "options"),
    [
        pytest.param(0, {}, marks=PALE_SKY, id="sky"),
        pytest.param(160, {}, id="land"),
        pytest.param(160, {"assume_haze": True}, id="land, assumed"),
        pytest.param(160, {"weights": "v4"}, id="land, v4"),
    ],
)
def test_haze_on_the_far_third_is_found(top, options):
    clear = photo(CLEAR, (480, 320 + top))[top:]
    t = np.interp(np.arange(320), [64, 112], [0.45, 1])[:, None, None]
    hazy = np.rint(clear * t + 217 * (1 - t)).astype(np.uint8)
    assert (
        decibels(hazetorch.dehaze(hazy, **options)[:112], clear[:112]) > decibels(hazy[:112], clear[:112]) + 4
    )


@pytest.mark.parametrize("level", [110, 160, 220])
def test_flat_fog_with_headlights_keeps_its_daylight(level):
    t = np.interp(np.arange(240), [120, 240], [0, 0.25])[:, None, None]
    fog = np.rint(photo(CLEAR, (320, 240)) * (level / 255) * t + level * (1 - t)).astype(np.uint8)
    fog[150:156, 100:106] = fog[150:156, 130:136] = 255
    assert np.percentile(hazetorch.dehaze(fog), 90) > 0.9 * level
