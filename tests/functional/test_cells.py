"""The guided filter on cells, against the exact filter."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hazetorch
import hazetorch.functional as HF
from hazetorch.functional.cells import average_over_cells, grid_for
from tests.images import CLEAR, chw, hazy_pair, noise, photo

SIDES = st.one_of(st.integers(1, 6), st.integers(7, 190))
PAPERS = {
    "dark_channel": lambda cell: {"refine": hazetorch.GuidedFilter(subsample=cell)},
    "color_attenuation": lambda cell: {"refine": hazetorch.GuidedFilter(subsample=cell)},
    "brightness_map": lambda cell: {"subsample": cell},
    "white_balance": lambda cell: {"subsample": cell},
}


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 7))
def test_cells_hold_exact_area_means(height, width, cell):
    values = noise(0, 1, height, width)
    grid = grid_for(torch.from_numpy(values), cell)
    fine = values.repeat(grid.rows, 1).repeat(grid.columns, 2)
    expected = fine.reshape(1, grid.rows, height, grid.columns, width).mean((2, 4))
    assert np.allclose(average_over_cells(torch.from_numpy(values), grid), expected, atol=1e-12)


@pytest.mark.parametrize("fused", [False, True])
@given(SIDES, SIDES, st.integers(24, 90), st.sampled_from([1, 3]), st.booleans())
def test_any_size_is_within_two_levels_of_the_exact_filter(fused, height, width, radius, channels, masked):
    image = chw(photo(CLEAR, (320, 240))[-height:, :width] / 255) * 0.6 + 0.3
    guide = image if channels == 3 else HF.luma(image)
    coarse = 1 - 0.95 * HF.dark_channel(image)
    mask = (torch.arange(width) <= width * 0.7).expand(1, height, width) if masked else None
    with hazetorch.fused(fused):
        exact, cells = (HF.guided_filter(guide, coarse, radius, subsample=s, mask=mask) for s in (1, None))
    assert (exact - cells).abs().max() < 2 / 255


@pytest.mark.parametrize("name", PAPERS)
def test_the_paper_methods_use_cells_and_stay_within_two_levels(name, backend):
    for pixels in (photo(size=(601, 401)), hazy_pair((403, 499))[0]):
        image = chw(pixels / 255, backend)
        exact = hazetorch.dehaze(image, name, **PAPERS[name](1))
        assert 0 < (hazetorch.dehaze(image, name) - exact).abs().max() < 2 / 255


def test_the_gradient_is_close_to_that_of_the_exact_filter(backend):
    image = chw(hazy_pair((131, 97))[0] / 255, backend)
    coarse = HF.dark_channel(image).requires_grad_()
    guide = HF.luma(image).requires_grad_()
    losses = (HF.guided_filter(guide, coarse, 40, subsample=s).square().sum() for s in (1, None))
    for exact, cells in zip(*(torch.autograd.grad(loss, (guide, coarse)) for loss in losses), strict=True):
        assert (exact - cells).norm() < 0.05 * exact.norm()
