import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hazetorch.kernels.backends import NUMBA
from hazetorch.kernels.seam import STAGES
from tests.kernels.cases import CASES, Maker
from tests.kernels.compare import hold_to_stage

sides = st.sampled_from([1, 2, 3, 15, 16, 17, 40, 71])


def test_every_stage_has_cases_and_every_kernel_a_stage():
    assert CASES.keys() == STAGES.keys() >= NUMBA.kernels.keys()


@pytest.mark.slow  # it compiles every kernel for every type
@pytest.mark.parametrize("name", NUMBA.kernels)
def test_kernel_equals_its_stage(name):
    taken = []

    @settings(max_examples=50)
    @given(st.integers(0, 9999), sides, sides, st.booleans(), st.sampled_from([False, False, True]))
    def check(seed, height, width, ties, nan):
        maker = Maker(seed, height, width, (torch.uint8, torch.float32, torch.float32), ties=ties, nan=nan)
        taken.append(hold_to_stage(name, NUMBA.kernels[name], maker))

    check()
    assert sum(taken) >= 5
