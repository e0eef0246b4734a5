import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import hazetorch
from hazetorch.functional.tone import apply_tone_curves
from tests.images import CLEAR, decibels, photo

FOG = np.rint(photo(CLEAR, (320, 240)) * 0.15 + 90).astype(np.uint8)


@given(st.floats(0.02, 0.98), st.floats(1, 5), st.floats(0.05, 0.95))
def test_a_curve_rises_from_black_to_white_with_its_slope_at_the_pivot(pivot, slope, level):
    curve = torch.tensor([pivot, slope, level], dtype=torch.float64).view(3, 1, 1)
    step = 1e-7
    assert (
        apply_tone_curves(torch.linspace(0, 1, 99, dtype=torch.float64).view(1, 1, -1), curve).diff() > 0
    ).all()
    black, below, above, white = apply_tone_curves(
        curve.new_tensor([[[0, pivot - step, pivot + step, 1]]]), curve
    ).flatten()
    assert np.allclose([black, white, below, (above - below) / 2 / step], [0, 1, level, slope], atol=1e-3)


def test_dim_fog_gains_light_and_contrast():
    faithful = hazetorch.dehaze(FOG, light_correction=0).astype(float)
    visible = hazetorch.dehaze(FOG, "visibility").astype(float)
    assert np.abs(np.diff(visible, axis=1)).mean() > 1.4 * np.abs(np.diff(faithful, axis=1)).mean()
    assert abs(visible.mean() - 122) < abs(faithful.mean() - 122)


def test_clear_photographs_and_zero_strength_pass():
    photographs = data.coffee(), data.astronaut(), data.chelsea(), data.rocket(), data.camera()
    assert np.median([decibels(hazetorch.dehaze(x, "visibility"), x) for x in photographs]) > 35
    assert np.array_equal(hazetorch.dehaze(FOG, "visibility", strength=0), FOG)


def test_a_noisy_sky_stays_calm():
    sky = np.random.default_rng(0).normal(200, 1, (200, 320, 3)).round().astype(np.uint8)
    result = hazetorch.dehaze(np.vstack([sky, FOG // 2 + 90]), "visibility")[:100].astype(float)
    assert np.diff(result, axis=1).std() < 2.5 * np.diff(sky.astype(float), axis=1).std()
