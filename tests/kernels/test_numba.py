import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hazetorch import functional as HF
from hazetorch.kernels.backends import NUMBA
from hazetorch.kernels.dispatch import STAGES
from tests.kernels.cases import CASES, Maker
from tests.kernels.compare import hold_to_stage

sides = st.sampled_from([1, 2, 3, 15, 16, 17, 40, 71])


def _has_valid_nan(image, mask):
    return (image.isnan() if mask is None else image.isnan() & mask).any()


# The only cases that a kernel may leave to torch.
DECLINES = {
    "box_inside_bars": lambda image, mask, *_: mask is not None,
    "box_sum": lambda values, radius: values.dtype == torch.uint8,
    "correct_on_levels": lambda residual, color, jacobi, *levels: not levels,
    "fit_affine": lambda guide, source, radius, eps, mask: mask is not None or guide.shape[-3] == 1,
    "fit_tone_curves": lambda radiance, mask, *_: mask is not None,
    "invert_and_sharpen": lambda image, t, *rest: t.shape[-3] > 1 or rest[-3] == 1 or rest[-1] is not None,
    "invert_scattering": lambda image, t, *_: t.shape[-3] > 1,
    "to_planar": lambda image: image.stride(-3) != 1,
    "window_minimum": lambda image, size, gain, offset, slope, mask: _has_valid_nan(image, mask),
}


def test_every_stage_has_cases_and_every_kernel_a_stage():
    assert CASES.keys() == STAGES.keys() >= NUMBA.kernels.keys()


@pytest.mark.slow  # it compiles every kernel for every type
@pytest.mark.parametrize("name", NUMBA.kernels)
def test_kernel_equals_its_stage(name):
    @settings(max_examples=50)
    @given(st.integers(0, 9999), sides, sides, st.booleans(), st.sampled_from([False, False, True]))
    def check(seed, height, width, ties, nan):
        maker = Maker(seed, height, width, (torch.uint8, torch.float32, torch.float32), ties=ties, nan=nan)
        args = CASES[name](copy.deepcopy(maker))
        declined = not hold_to_stage(name, NUMBA.kernels[name], maker)
        assert declined == (name in DECLINES and bool(DECLINES[name](*args)))
        taken.append(not declined)

    taken = []
    check()
    assert any(taken)


@given(st.integers(0, 9999), st.sampled_from([0.001, 0.05, 1]), st.booleans())
def test_airlight_ranks_scores_of_any_magnitude(seed, fraction, ties):
    rng = np.random.default_rng(seed)
    image = rng.uniform(0.1, 1, (3, 50, 77)).astype("f4")
    score = (rng.normal(size=(50, 77)) * 10 ** rng.uniform(-42, 37, (50, 77))).astype("f4")
    score[0, :3] = np.inf, -np.inf, 0
    if ties:
        score = rng.choice(score[0, :9], score.shape)
    chosen = score >= np.sort(score, None)[-int(score.size * fraction)]
    found = HF.estimate_airlight(
        torch.from_numpy(image), torch.from_numpy(score)[None], fraction=fraction, pick="mean"
    )
    np.testing.assert_allclose(found.flatten(), image[:, chosen].mean(1, dtype="f8"), atol=1e-6)


def test_a_guide_that_is_its_own_source_gives_what_a_copy_does():
    image = torch.rand(2, 1, 40, 71)
    assert HF.guided_filter(image, image, 5).equal(HF.guided_filter(image, image.clone(), 5))
