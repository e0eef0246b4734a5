"""What only a GPU would meet, brought about on the CPU."""

import copy
import threading
from functools import partial

import pytest
import torch
from torch._prims_common import suggest_memory_format
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import hazetorch
from hazetorch.functional.attenuation import depth_moments
from hazetorch.functional.resample import shrink
from hazetorch.kernels.backends import choose_for
from hazetorch.layer.tunable import freeze
from tests.conftest import backends


def test_cuda_tests_run_with_the_kernels_and_without():
    assert backends(["cpu", "cuda", "mps"]) == [
        "cpu-fused",
        "cuda-fused",
        "cpu-torch",
        "cuda-torch",
        "mps-torch",
    ]


class Poolings(TorchDispatchMode):
    """On a GPU, pooling has a wrong backward pass or aborts where torch selects `channels_last`."""

    def __init__(self):
        super().__init__()
        self.formats = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "pool2d" in func.name():
            values = args[1] if "backward" in func.name() else args[0]
            self.formats.append(suggest_memory_format(values))
        return func(*args, **kwargs or {})


POOLING = {
    **{version: partial(hazetorch.Adaptive, weights=version) for version in ("v1", "v2", "v4")},
    "visibility": hazetorch.Visibility,
    "matting": partial(
        hazetorch.DarkChannel, refine=hazetorch.SoftMatting(subsample=2, early_exit=False, max_iterations=1)
    ),
}


@pytest.mark.parametrize("make", POOLING.values(), ids=POOLING)
def test_no_pooling_on_a_gpu_is_channels_last(make):
    layer = copy.deepcopy(make()).to("meta", memory_format=torch.channels_last)
    image = torch.empty(2, 3, 45, 31, device="meta", memory_format=torch.channels_last).requires_grad_()
    with Poolings() as poolings:
        layer(image).sum().backward()
        shrink(image, 2, 2).sum().backward()
        shrink(torch.empty(2, 45, 31, 1, device="meta").permute(0, 3, 1, 2), 2, 2)
    assert set(poolings.formats) == {torch.contiguous_format}


class HostReads(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        to_host = (kwargs or {}).get("device") == torch.device("cpu")
        if func is torch.ops.aten._to_copy.default and to_host and args[0].is_meta:
            self.count += 1
            return depth_moments(torch.rand(3, 8, 8), torch.rand(1, 8, 8))[None]
        return func(*args, **kwargs or {})  # any other read of a `meta` tensor raises


def test_a_fit_reads_from_the_device_once():
    batch = torch.empty(2, 3, 8, 8, device="meta"), torch.empty(2, 1, 8, 8, device="meta")
    layer = hazetorch.ColorAttenuation().to("meta")
    with HostReads() as reads:
        layer.fit([batch, (*batch, batch[1] > 0)] * 3)
    assert reads.count == 1


class Nested(torch.autograd.Function):
    """Beyond 60 backward passes within each other, autograd moves to a thread of its own, as on a GPU."""

    @staticmethod
    def forward(ctx, x, depth, innermost):
        ctx.depth = depth
        ctx.innermost = innermost
        return x.clone()

    @staticmethod
    @torch.enable_grad()
    def backward(ctx, grad):
        if ctx.depth:
            Nested.apply(torch.ones((), requires_grad=True), ctx.depth - 1, ctx.innermost).backward()
        else:
            ctx.innermost()
        return grad, None, None


def test_fused_reaches_the_thread_that_computes_a_checkpoint_again():
    image = torch.rand(1, 3, 20, 24, requires_grad=True)
    layer = hazetorch.DarkChannel()
    seen = []

    def model(x):
        seen.append((threading.get_ident(), choose_for([x])))
        return layer(x).sum()

    with hazetorch.fused(False):
        loss = checkpoint(model, image, use_reentrant=False)
        Nested.apply(torch.ones((), requires_grad=True), 70, loss.backward).backward()
    threads, backends = zip(*seen, strict=True)
    assert len(set(threads)) == 2 and backends == (None, None) and image.grad.abs().sum() > 0


class WithoutFloat64(TorchFunctionMode):
    """As MPS is."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


def test_a_trained_layer_is_frozen_and_saved_without_float64(method, tmp_path):
    layer = method(t0=0.25, learnable=True)
    with WithoutFloat64():
        freeze(layer)
        hazetorch.save(layer, tmp_path / "model")
    assert hazetorch.load(tmp_path / "model").t0 == pytest.approx(0.25)
