import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hazetorch.metrics import haze_removal
from tests.images import chw, hazy_pair


def blocks(array, size):
    """(rows, columns, size, size, ...), without the remainder."""
    rows, columns = (n // size for n in array.shape[:2])
    return array[: rows * size, : columns * size].reshape(rows, size, columns, size, -1).swapaxes(1, 2)


def plain(result, hazy):
    after, before = (blocks(x, 2).mean((2, 3, 4)) for x in (result, hazy))
    inside = ndimage.uniform_filter(np.ones_like(before), 3, mode="constant")
    rough = np.abs(before - ndimage.uniform_filter(before, 3, mode="constant") / inside)
    textured = blocks(rough, 8).mean((2, 3, 4)) > 0.004
    floors = [blocks(grey, 8).min((2, 3, 4))[textured] for grey in (after, before)]
    haziest = floors[1] >= np.quantile(floors[1], 2 / 3)
    spans = [np.ptp(blocks(x, 16).mean((2, 3)), axis=-1) * 255 for x in (result, hazy)]
    neutral = spans[1] < 6
    return (
        floors[0][haziest].mean() / floors[1][haziest].mean(),
        ((hazy.max(-1) > 24.5 / 255) & (result.max(-1) < 11.5 / 255)).mean(),
        np.quantile(result.mean(-1), 0.9) / np.quantile(hazy.mean(-1), 0.9),
        spans[0][neutral].mean() if neutral.mean() >= 0.1 else np.nan,
    )


@given(st.integers(90, 200), st.integers(90, 200), st.floats(1.2, 3), st.sampled_from([0.1, 1]))
def test_by_the_plain_formulas(width, height, gain, saturation):
    hazy = hazy_pair((width, height))[0] / 255
    hazy = hazy * saturation + hazy.mean(-1, keepdims=True) * (1 - saturation)
    result = ((hazy - (0.85, 0.8, 0.85)) * gain + 0.85).clip(0, 1)
    found = [float(x) for x in haze_removal(chw(result), chw(hazy))]
    assert found == pytest.approx(plain(result, hazy), rel=0.02, abs=1e-3, nan_ok=True)


def test_a_batch_of_large_images_is_measured_at_640(device):
    large, small = ([chw(x, device) for x in hazy_pair(size)] for size in ((1280, 960), (640, 480)))
    found = haze_removal(torch.stack([large[1], large[0]]), large[0].expand(2, -1, -1, -1))
    assert found.veil.tolist() == pytest.approx([float(haze_removal(*small[::-1]).veil), 1], abs=0.02)


def test_masked_pixels_do_not_count():
    hazy, clear = (chw(x / 255) for x in hazy_pair((160, 128)))
    padded = [torch.nn.functional.pad(x, (0, 64), value=torch.nan) for x in (clear, hazy)]
    found = haze_removal(*padded, mask=padded[0][:1].isfinite())
    torch.testing.assert_close(found, haze_removal(clear, hazy), atol=0.01, rtol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 9, 40), (2, 3, 50, 50)])
def test_a_flat_image_has_no_veil_to_measure(shape):
    found = haze_removal(torch.full(shape, 0.4), torch.full(shape, 0.8))
    assert found.veil.isnan().all() and torch.allclose(found.highlights, torch.tensor(0.5))
