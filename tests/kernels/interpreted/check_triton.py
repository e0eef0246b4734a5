"""Run by `test_triton.py` in its own process, since Triton reads `TRITON_INTERPRET` on import."""

import os
from dataclasses import replace

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

import hazetorch
from benchmarks.dry_run import launching
from hazetorch import functional as HF
from hazetorch.kernels.backends import TRITON
from tests.images import chw, hazy_pair
from tests.kernels.cases import Maker
from tests.kernels.compare import hold_to_stage

assert (os.environ["TRITON_INTERPRET"], os.environ["HAZETORCH_BACKEND"]) == ("1", "triton")
pytestmark = pytest.mark.filterwarnings("error:hazetorch", "ignore:.*encountered in")
BAND = 4096
DTYPES = (torch.uint8, torch.float16, torch.bfloat16, torch.float32, torch.float32)
sides = st.sampled_from([1, 2, 3, 7])


@pytest.fixture(autouse=True)
def quicker_interpreter(monkeypatch):
    """Most of its time goes on overflow checks that report nothing, and on set-up for each helper."""
    call = InterpretedFunction.__call__

    def call_helper(self, *args, **options):
        return (
            self.rewrite()(*args, **options)
            if self.fn.__module__.startswith("hazetorch")
            else call(self, *args, **options)
        )

    monkeypatch.setattr(InterpretedFunction, "__call__", call_helper)
    monkeypatch.setattr(
        interpreter_builder, "options", replace(interpreter_builder.options, sanitize_overflow=False)
    )


def within_guard_bands(function, programs, *args, **options):
    """A stray write changes a band, and a stray read brings in its NaNs."""
    args = [x.view(torch.uint8) if isinstance(x, torch.Tensor) and x.dtype == torch.bool else x for x in args]
    buffers = {}
    for i, x in enumerate(args):
        if isinstance(x, torch.Tensor):
            assert x.is_contiguous()
            buffers[i] = x.new_full((x.numel() + 2 * BAND,), torch.nan if x.is_floating_point() else 99)
            buffers[i][BAND:-BAND] = x.flatten()
    function[programs,](
        *(buffers[i][BAND:-BAND] if i in buffers else x for i, x in enumerate(args)), **options
    )
    for i, buffer in buffers.items():
        bands = torch.cat([buffer[:BAND], buffer[-BAND:]])
        assert bands.isnan().all() if buffer.is_floating_point() else (bands == 99).all()
        args[i].data.copy_(buffer[BAND:-BAND].view(args[i].shape))


@pytest.mark.parametrize("name", TRITON.kernels)
def test_kernel_equals_its_stage(name):
    taken = []

    @settings(phases=["explicit", "generate"], max_examples=int(os.environ.get("EXAMPLES", 4)))
    @example(1, 1, 1, False, False)
    @example(2, 6, 11, True, False)
    @example(3, 5, 7, False, True)
    @example(4, 2, 601, False, False)  # several programs to a row
    @example(5, 34, 3, True, False)  # and to a column
    @given(st.integers(0, 9999), sides, sides, st.booleans(), st.sampled_from([False, False, True]))
    def check(seed, height, width, ties, nan):
        with launching(within_guard_bands):
            taken.append(
                hold_to_stage(
                    name, TRITON.kernels[name], Maker(seed, height, width, DTYPES, ties=ties, nan=nan)
                )
            )

    check()
    assert sum(taken) >= 3


@pytest.mark.parametrize(
    "layer",
    [
        hazetorch.DarkChannel(learnable=True),
        hazetorch.Visibility(learnable=True),
        hazetorch.DarkChannel(
            refine=hazetorch.SoftMatting(eps=1e-3, early_exit=False, max_iterations=3), learnable=True
        ),
    ],
)
def test_whole_methods_with_a_mask_and_gradients(layer, monkeypatch):
    size = 14, 9
    if isinstance(layer, hazetorch.Visibility):
        size = 128, 128  # in a smaller image cells share pixels, and rounding would decide their ties
        monkeypatch.delitem(TRITON.kernels, "box_sum")  # the thumbnail's many sums would take a minute here
    image = chw(hazy_pair(size)[0] / 255)
    results = []
    image = (image + torch.rand_like(image) / 100).requires_grad_()
    mask = torch.ones_like(image[:1], dtype=torch.bool)
    inputs = [image]
    mask[:, 3:5, 6:9] = False
    inputs += [p for name, p in layer.named_parameters() if "raw_" in name]
    for enabled in (True, False):
        with hazetorch.fused(enabled):
            out = layer(image, mask=mask)
            results.append([out, *torch.autograd.grad(out.square().sum(), inputs)])
    assert any(kernel.verified for kernel in TRITON.kernels.values())
    for found, wanted in zip(*results, strict=True):
        assert (found - wanted).norm() <= 5e-3 * wanted.norm() + 1e-4


@pytest.mark.parametrize("layer", [hazetorch.DarkChannel(), hazetorch.Adaptive()])
def test_kernels_and_their_gradients_are_verified_on_a_crop(layer, monkeypatch):
    monkeypatch.setattr("hazetorch.kernels.verification._CROP_PIXELS", 100)
    monkeypatch.setattr("hazetorch.kernels.verification._MIN_ROWS", 5)
    for name, known in TRITON.kernels.items():
        monkeypatch.setitem(TRITON.kernels, name, replace(known, verified=set()))
    image = (chw(hazy_pair((9, 30))[0] / 255) + torch.rand(3, 30, 9) / 100).requires_grad_()
    layer(image).sum().backward()
    assert sum(len(kernel.verified) for kernel in TRITON.kernels.values()) > 6


@pytest.fixture
def kernel(monkeypatch):
    fresh = replace(TRITON.kernels["weighted_sum"], verified=set())
    monkeypatch.setitem(TRITON.kernels, "weighted_sum", fresh)
    return fresh


def raising(*args):
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("fault", ["exception", "mismatch"])
def test_a_fault_warns_once_and_falls_back_to_torch(kernel, direction, fault):
    sound = getattr(kernel, direction)

    def wrong(*args):
        return sound(*args) + 0.1 if direction == "forward" else {"image": sound(*args)["image"] * 2}

    setattr(kernel, direction, raising if fault == "exception" else wrong)
    with pytest.warns(RuntimeWarning, match="falling back to torch") as caught:
        for _ in range(3):
            image = torch.ones(3, 4, 5, requires_grad=True)
            (grey := HF.luma(image)).sum().backward()
            assert torch.allclose(grey, torch.ones(1)) and torch.allclose(
                image.grad[:, 0, 0], torch.tensor([0.299, 0.587, 0.114])
            )
    assert len(caught) == 1 and kernel.failed


def test_a_late_fault_is_caught_too(kernel):
    HF.luma(torch.rand(3, 4, 5))
    kernel.forward = raising
    with pytest.warns(RuntimeWarning, match="no kernel image"):
        assert torch.allclose(HF.luma(torch.ones(3, 4, 5)), torch.ones(1))


def test_an_unchecked_kernel_stays_out_of_a_graph_capture(kernel, monkeypatch):
    monkeypatch.setattr("hazetorch.kernels.verification.can_read", lambda _: False)
    kernel.forward = raising
    assert torch.allclose(HF.luma(torch.ones(3, 4, 5)), torch.ones(1)) and not kernel.failed


def test_running_out_of_memory_is_the_callers_to_handle(kernel):
    def greedy(*args):
        raise torch.OutOfMemoryError

    kernel.forward = greedy
    with pytest.raises(torch.OutOfMemoryError):
        HF.luma(torch.rand(3, 4, 5))
    assert not kernel.failed
