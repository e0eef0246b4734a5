"""Replayed launches, on stand-in binaries that work on the CPU's memory by address."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import hazetorch
from tests.images import chw, hazy_pair

pytest.importorskip("triton")

from hazetorch.kernels.cuda import replay  # noqa: E402
from hazetorch.kernels.cuda.runtime import launch  # noqa: E402

needs_card = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a card")


class MultiplyAdd:
    """Both the function and its binary."""

    def __init__(self):
        self.looked_up = 0

    def run(self, *args, grid, warmup):
        self.looked_up += 1
        self[grid](*(x.data_ptr() if isinstance(x, torch.Tensor) else x for x in args))
        return self

    def __getitem__(self, grid):
        def run(first, factor, second, out, stream=None):
            a, b, c = (
                np.frombuffer((ctypes.c_float * grid[0]).from_address(x), "f4") for x in (first, second, out)
            )
            c[:] = a * factor + b

        return run


@pytest.fixture
def chain(monkeypatch):
    driver = SimpleNamespace(active=SimpleNamespace(get_current_stream=lambda device: 0))
    monkeypatch.setattr(replay, "triton", SimpleNamespace(runtime=SimpleNamespace(driver=driver)))
    function = MultiplyAdd()

    @replay.replayed
    def forward(x, factor, y):
        one, two, three = (torch.empty_like(x) for _ in range(3))
        launch(function, x.numel(), x, factor, y, one)
        launch(function, x.numel(), one, 3, y, two)
        launch(function, x.numel(), two, -1, one, three)
        return three, x.new_empty(0)

    forward.function = function
    return forward


def wanted(x, factor, y):
    return -2 * (x * factor + y) - y


def test_each_call_has_its_own_inputs_sizes_and_results(chain):
    same = torch.rand(7)
    calls = [(same, 2, same)]
    calls += [(torch.rand(n), factor, torch.rand(n, 2)[:, 0]) for n in (7, 300, 7) for factor in (2, 5)]
    results = [chain(*call)[0] for call in calls]
    for call, found in zip(calls, results, strict=True):
        torch.testing.assert_close(found, wanted(*call))
    assert chain.function.looked_up == 3 * 4


def test_more_sizes_than_plans(chain):
    for n in [*range(1, 100), 1]:
        x, y = torch.rand(2, n)
        torch.testing.assert_close(chain(x, 2, y)[0], wanted(x, 2, y))


@needs_card
def test_cuda_threads_on_their_own_streams_get_their_own_results():
    layer = hazetorch.Adaptive().cuda()
    images = [chw(hazy_pair()[0], "cuda").roll(40 * i, -2) for i in range(8)]
    alone = [layer(image) for image in images]
    torch.cuda.synchronize()

    def is_right(image, result):
        with torch.cuda.stream(torch.cuda.Stream()):
            return all(torch.equal(found, result) for found in [layer(image) for _ in range(20)])

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_right, images, alone))
