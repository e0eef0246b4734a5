import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazetorch.functional.denoising import denoise_image
from hazetorch.functional.grid import whole_box
from hazetorch.functional.thumbnail import add_faint_chroma, cell_ranges, fit_grey_guide
from tests.images import chw, hwc, noise

LUMA = np.array([0.299, 0.587, 0.114])
seeds = st.integers(0, 999)
sides = st.integers(1, 9)


def window(y, x, reach):
    return np.s_[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]


def ridge(grey, values, eps):
    """The slope and the offset of `values` by `grey`."""
    centred = grey - grey.mean()
    slope = centred @ values / len(grey) / (centred.var() + eps)
    return slope, values.mean(0) - slope * grey.mean()


@given(seeds, sides, sides)
def test_grain_is_what_a_fit_to_grey_leaves(backend, seed, height, width):
    image = noise(seed, height, width, 3) * 0.2 + 0.4
    scene = noise(seed + 1, height, width) < 0.8
    wanted = image.copy()
    for y, x in np.argwhere(scene):
        near = image[window(y, x, 2)][scene[window(y, x, 2)]]
        slope, offset = ridge(near @ LUMA, near, 1e-3)
        wanted[y, x] += 0.7 * (slope * (image[y, x] @ LUMA) + offset - image[y, x])
    pixels = chw(image, backend)
    found = denoise_image(pixels, chw(scene, backend), whole_box(pixels), 1e-3, 0.7)
    assert np.abs(hwc(found) - wanted).max() < 2e-5


@given(seeds, sides, sides)
def test_fit_to_grey_is_the_guided_filters_model(backend, seed, height, width):
    image = noise(seed, height, width, 3)
    source = noise(seed + 1, height, width)
    fits = np.zeros((height, width, 2))
    for y, x in np.ndindex(height, width):
        fits[y, x] = ridge((image[window(y, x, 1)] @ LUMA).ravel(), source[window(y, x, 1)].ravel(), 0.01)
    found = hwc(fit_grey_guide(chw(image, backend)[None], chw(source, backend)[None], 0.01)[0])
    for y, x in np.ndindex(height, width):
        slope, offset = fits[window(y, x, 1)].mean((0, 1))
        assert np.allclose(found[y, x], [*(slope * LUMA), offset], atol=1e-4)


def test_cell_ranges_are_of_clipped_values(backend):
    values = torch.tensor([[1.0, 2, 0, 0], [3, 6, -1, 9]], device=backend)[None, None] / 8
    assert (cell_ranges(values, 2) * 8).flatten().tolist() == [3, 2, 1, 0, 6, 8]


def test_the_airlight_follows_a_faint_tint_and_not_a_strong_one(backend):
    light = np.array([0.7, 0.75, 0.8])
    tint = np.array([0.587, -0.299, 0])  # it has no grey
    colors = torch.tensor(
        np.stack([light * 0.6 + tint * share for share in (0, 0.003, 0.6)]), dtype=torch.float32
    )
    lights = torch.tensor(light, dtype=torch.float32).expand(3, 3)
    found = add_faint_chroma(*(x[..., None, None].to(backend) for x in (colors, lights)), 0.03, 0.004)
    none, faint, strong = found.cpu().numpy().reshape(3, 3) - light
    assert np.allclose(none, 0, atol=1e-6) and np.allclose(faint, tint * 0.003, atol=2e-5)
    assert np.abs(strong).max() < 0.003
