"""Run by `test_triton.py` in its own process, since Triton reads `TRITON_INTERPRET` on import."""

import os
from dataclasses import replace
from functools import partial

import pytest
import torch
import triton
import triton.language as tl
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hazetorch
from dry_run import launching
from hazetorch import functional as HF
from hazetorch.contract.ycbcr import Standard, YCbCr
from hazetorch.functional.ycbcr import ycbcr_cell_means
from hazetorch.kernels.backends import TRITON
from hazetorch.networks.hazenet import Constants
from hazetorch.networks.pretrained import load_network
from interpreter import quicker_interpreter
from tests.images import chw, hazy_pair, photo
from tests.kernels.cases import CASES, NO_GRADIENT, Maker
from tests.kernels.compare import hold_to_stage
from tests.kernels.interpreted.accesses import checked_launch

assert (os.environ["TRITON_INTERPRET"], os.environ["HAZETORCH_BACKEND"]) == ("1", "triton")
pytestmark = pytest.mark.filterwarnings("error:hazetorch", "ignore:.*encountered in")
DTYPES = (torch.uint8, torch.float16, torch.bfloat16, torch.float32, torch.float32)
sides = st.sampled_from([1, 2, 3, 7])


@pytest.fixture(autouse=True)
def quick_and_checked():
    with quicker_interpreter(), launching(checked_launch):
        yield


NETWORK = ("encode_haze", "decode_haze", "predict_maps")  # their size is fixed, and they are slow here


@pytest.mark.parametrize("name", NETWORK[:2])
def test_the_network(name):
    maker = Maker(0, 1, 1, DTYPES, nan=True)
    maker.batch = (2,)
    assert hold_to_stage(name, TRITON.kernels[name], maker)


@pytest.mark.parametrize(("weights", "count"), [("v4", 1), ("v5", 2)])
def test_the_whole_estimate_with_a_half_open_gate(weights, count, monkeypatch):
    small = (
        chw(hazy_pair((128, 128))[0] / 255)
        * torch.tensor([[1, 1, 1], [0.5, 0.55, 0.7]])[:count, :, None, None]
    )
    # Without noise some cells have equal means, and rounding would decide their median's gradient.
    small = small + torch.rand(small.shape, generator=torch.Generator().manual_seed(0)) / 100
    constants = Constants(4, 0.03, 0.03, 0.01, 1e-3, -0.5, 1.5, 1.1)
    monkeypatch.setitem(
        CASES, "predict_maps", lambda _: (small, constants, *load_network(weights).state_dict().values())
    )
    assert hold_to_stage("predict_maps", TRITON.kernels["predict_maps"], Maker(0, 1, 1, DTYPES))


@pytest.mark.parametrize("name", [name for name in TRITON.kernels if name not in NETWORK])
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
        maker = Maker(seed, height, width, DTYPES, ties=ties, nan=nan)
        taken.append(hold_to_stage(name, TRITON.kernels[name], maker))

    check()
    assert sum(taken) >= 3


@pytest.mark.parametrize("size", [5, 7, 33, 65, 67, 151])
@pytest.mark.parametrize("name", ["window_minimum", "dark_channel_transmission"])
def test_window_minima_across_programs(name, size, monkeypatch):
    case = CASES[name]

    def with_size(maker):
        image, _, *rest = case(maker)
        return image, size, *rest

    monkeypatch.setitem(CASES, name, with_size)
    shape = (20, 270) if name == "window_minimum" else (size + 3, 7)
    assert hold_to_stage(name, TRITON.kernels[name], Maker(size, *shape, DTYPES, ties=True))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["brightest_candidate", "brightest_by_dark_channel", "relative_residual"])
def test_programs_that_sum_several_blocks(name, seed, monkeypatch):
    monkeypatch.setattr("hazetorch.kernels.cuda.runtime.PARTS", 2)
    monkeypatch.setattr("hazetorch.kernels.cuda.airlight._HISTOGRAM_BLOCK", 128)
    monkeypatch.setattr("hazetorch.kernels.cuda.airlight._HISTOGRAMS", 20)
    assert hold_to_stage(name, TRITON.kernels[name], Maker(seed, 22, 200, DTYPES, ties=seed > 0))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["restore_from_maps", "restore_keeping_noise"])
def test_the_gradient_of_restoring_across_programs(name, seed, monkeypatch):
    if seed == 3:  # as when only an option is learned
        monkeypatch.setitem(NO_GRADIENT, name, (0,))
    assert hold_to_stage(name, TRITON.kernels[name], Maker(seed, 19, 59, [torch.float32]))


@pytest.mark.parametrize("bars", [(0, 0), (70, 0), (0, 70), (33, 64), (95, 2), (3, 95), (100, 0)])
def test_the_search_for_bars_ends_only_when_both_ends_are_found(bars):
    image = torch.full((3, 100, 5), 0.5)
    image[:, : bars[0]] = 0
    image[:, 100 - bars[1] :] = 1
    wanted = [bars[0], 100 - sum(bars)] if sum(bars) < 100 else [0, 100]
    assert TRITON.kernels["box_inside_bars"].forward(image, None, 16, 0.02)[:2].tolist() == wanted


def test_near_ties_for_the_airlight_do_not_depend_on_position():
    """The second sum ties with the first, and the third only with the second."""
    image = torch.full((1, 1, 3000), 0.1)
    image[..., [0, 2000, 2001]] = torch.tensor([0.5, 0.5 - 1.5e-6, 0.5 - 3e-6])
    found = TRITON.kernels["brightest_candidate"].forward(image.requires_grad_(), image, 3, None, 2e-6)
    assert found.saved[0].nonzero()[:, -1].tolist() == [0, 2000]


def test_matting_across_programs_and_blocks(monkeypatch):
    monkeypatch.setattr("hazetorch.kernels.cuda.runtime.PARTS", 2)
    for name in ("coarse_levels", "cg_iteration"):
        assert hold_to_stage(name, TRITON.kernels[name], Maker(0, 3, 530, DTYPES))
        assert hold_to_stage(name, TRITON.kernels[name], Maker(1, 37, 9, DTYPES))


@pytest.mark.parametrize(
    "kind",
    [hazetorch.DarkChannel, hazetorch.ColorAttenuation, hazetorch.BrightnessMap, hazetorch.WhiteBalance],
)
def test_a_half_interleaved_image_is_computed_in_float32(kind):
    image = chw(hazy_pair((14, 9))[0] / 255)[None].to(torch.bfloat16, memory_format=torch.channels_last)
    with hazetorch.fused(False):
        wanted = kind().estimate(image.float())
        restored = kind()(image)
    found = kind().estimate(image)
    torch.testing.assert_close(found.airlight, wanted.airlight, atol=1e-5, rtol=0)
    torch.testing.assert_close(found.transmission, wanted.transmission, atol=2e-4, rtol=0)
    torch.testing.assert_close(kind().restore(image, found), restored, atol=4e-3, rtol=0, check_stride=True)


def test_a_users_code_still_gets_planar_float32():
    seen = []

    class Own(hazetorch.DarkChannel):
        def estimate(self, image, *, mask=None):
            seen.append(image)
            return super().estimate(image, mask=mask)

    image = torch.rand(1, 3, 4, 5).to(torch.float16, memory_format=torch.channels_last)
    Own(refine=None)(image)
    hazetorch.DarkChannel(refine=lambda guide, coarse: seen.append(guide) or coarse)(image)
    assert [(x.dtype, x.is_contiguous()) for x in seen] == [(torch.float32, True)] * 2


@pytest.mark.parametrize("level", [0.0, 0.6, 1.0])
@pytest.mark.parametrize(
    "make",
    [
        partial(hazetorch.DarkChannel, refine=hazetorch.SoftMatting(early_exit=False, max_iterations=1)),
        partial(hazetorch.DarkChannel, refine=hazetorch.GuidedFilter(radius=4, subsample=2)),
        hazetorch.ColorAttenuation,
    ],
)
def test_a_flat_warm_up_image_disables_no_kernel(make, level, monkeypatch):
    for name, known in TRITON.kernels.items():
        monkeypatch.setitem(TRITON.kernels, name, replace(known, verified=set()))
    image = torch.full((3, 6, 7), level, requires_grad=True)
    layer = make(learnable=True)
    grads = torch.autograd.grad(layer(image).sum(), [image, *layer.parameters()])
    assert all(x.isfinite().all() for x in grads) and TRITON.kernels["window_minimum"].verified


def test_black_bars_disable_no_kernel(monkeypatch):
    """They give this method a transmission of about −100, for which torch's own gradient is inexact."""
    for name, known in TRITON.kernels.items():
        monkeypatch.setitem(TRITON.kernels, name, replace(known, verified=set()))
    image = torch.nn.functional.pad(chw(photo(size=(32, 12)) / 255), (0, 0, 6, 6)).requires_grad_()
    hazetorch.WhiteBalance(learnable=True)(image).sum().backward()
    assert image.grad.isfinite().all() and not TRITON.kernels["grey_guided_filter"].failed


@triton.jit
def _faulty(values, FAULT: tl.constexpr):
    own = values + tl.program_id(0) * 4 + tl.arange(0, 4)
    tl.store(own, tl.load(own) + 1)
    if FAULT == 0:
        tl.store(values + 8, 0.0)
    if FAULT == 1:
        tl.debug_barrier()
        tl.load(values)
    if FAULT == 2:
        tl.load(own)
    if FAULT == 3:
        tl.load(own + 100)


@pytest.mark.parametrize(
    ("fault", "message"), list(enumerate(["two programs store", "another stores", "a barrier", "outside"]))
)
def test_races_and_stray_accesses_are_found(fault, message):
    checked_launch(_faulty, 2, torch.zeros(9), -1)
    with pytest.raises(Exception, match=message):
        checked_launch(_faulty, 2, torch.zeros(9), fault)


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


def test_a_batch_as_long_as_the_colour_matrix_disables_no_kernel(monkeypatch):
    fresh = replace(TRITON.kernels["rgb_cell_means"], verified=set())
    monkeypatch.setitem(TRITON.kernels, "rgb_cell_means", fresh)
    planes = (torch.randint(256, shape, dtype=torch.uint8) for shape in ((3, 1, 8, 8), (3, 2, 4, 4)))
    ycbcr_cell_means(YCbCr(*planes, Standard()), torch.tensor([[0, 8, 0, 8]] * 3), 2)
    assert fresh.verified and not fresh.failed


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
