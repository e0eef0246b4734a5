"""What only a GPU would meet, brought about on the CPU."""

import subprocess
import threading

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

import hazetorch
from hazetorch.kernels.backends import TRITON, Kernel, choose_for
from hazetorch.kernels.verification import verified_call
from hazetorch.layer.options import freeze


def test_verifying_a_kernel_leaves_the_tf32_settings_inherited():
    a, b = torch.randn(2, 1, 64, 64)
    try:
        torch.backends.fp32_precision = "tf32"
        assert verified_call(Kernel(torch.matmul), torch.matmul, torch.matmul, (a, b)).equal(a @ b)
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_a_large_batch_is_verified_on_a_crop():
    def greedy(image, mask):
        if image.numel() > 1_000_000:
            raise torch.OutOfMemoryError
        return image * mask

    image = torch.rand(4, 3, 1000, 1200)
    mask = image[:, :1] > 0.5
    kernel = Kernel(torch.mul)
    assert verified_call(kernel, torch.mul, greedy, (image, mask)).equal(image * mask) and kernel.verified
    with pytest.warns(RuntimeWarning, match="disagrees"):
        assert verified_call(Kernel(torch.add), torch.add, greedy, (image, mask)) is NotImplemented


@pytest.mark.parametrize(
    "error", [RuntimeError("Failed to find C compiler."), subprocess.CalledProcessError(1, "gcc")]
)
def test_a_missing_compiler_is_named_once(monkeypatch, error):
    def unbuilt(image):
        raise error

    kernels = {name: Kernel(unbuilt) for name in "ab"}
    monkeypatch.setattr(TRITON, "registered", kernels)
    with pytest.warns(RuntimeWarning, match="C compiler and Python.h"):
        assert verified_call(kernels["a"], unbuilt, torch.clone, (torch.rand(1, 2, 2),)) is NotImplemented
    assert kernels["b"].failed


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
