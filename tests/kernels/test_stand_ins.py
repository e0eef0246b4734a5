"""What only a GPU would meet, brought about on the CPU."""

import threading

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

import hazetorch
from hazetorch.kernels.backends import Kernel, choose
from hazetorch.kernels.verification import verified_call
from hazetorch.layer.options import freeze


def tf32_product(a, b):
    """Far coarser than a card's, while that switch is on."""
    return (
        (a.bfloat16() @ b.bfloat16()).float()
        if torch.backends.cuda.matmul.fp32_precision == "tf32"
        else a @ b
    )


@pytest.mark.parametrize("way", ["flag", "precision"])
def test_tf32_does_not_retire_a_correct_kernel(way):
    try:
        if way == "flag":
            torch.backends.cuda.matmul.allow_tf32 = True
        else:
            torch.set_float32_matmul_precision("high")
        a, b = torch.randn(2, 64, 64)
        assert (tf32_product(a, b) - a @ b).abs().max() > 2e-3 * (a @ b).abs().max()
        kernel = Kernel(torch.matmul)
        assert verified_call(kernel, torch.matmul, tf32_product, (a, b)).equal(a @ b) and kernel.verified
        assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")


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
        seen.append((threading.get_ident(), choose([x])))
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
