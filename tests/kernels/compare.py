"""Holding one kernel to its stage."""

import inspect

import torch

import hazetorch
from hazetorch.kernels.backends import WithSaved
from hazetorch.kernels.dispatch import STAGES, joined
from tests.kernels.cases import CASES, NO_GRADIENT, SUMS

_ERROR = {torch.float16: 2e-3, torch.bfloat16: 2e-2}


def close(found, wanted, *, spreads=False, error=2e-4):
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    if wanted.is_floating_point():
        limit = _ERROR.get(wanted.dtype, error) * max(1, wanted.nan_to_num().abs().max())
    else:
        limit = int(wanted.dtype == torch.uint8)
    found = found.cpu().double()
    wanted = wanted.double()
    if spreads and wanted.isnan().any():
        found, wanted = (x.flatten(0, max(x.ndim - 4, 0)) for x in (found, wanted))
        assert found[0].isnan().any() or spreads in ("cell_means", "means_and_box")  # a box may omit it
        found = found[1:]
        wanted = wanted[1:]
    torch.testing.assert_close(found, wanted, atol=float(limit), rtol=0, equal_nan=True)


def _to(value, device):
    return value.to(device) if isinstance(value, torch.Tensor) else value


def hold_to_stage(name, kernel, maker, device="cpu"):
    """Values, and gradients if it has any. Returns whether the kernel took the case."""
    args = CASES[name](maker)
    names = list(inspect.signature(STAGES[name]).parameters)
    before = [x.clone() if isinstance(x, torch.Tensor) else x for x in args]
    args = [_to(x, device) for x in args]
    floats = [i for i, x in enumerate(args) if isinstance(x, torch.Tensor) and x.is_floating_point()]
    needs = (
        [i for i in floats if i not in NO_GRADIENT.get(name, ())] if kernel.backward and not maker.nan else []
    )
    args, inputs = (
        [x.detach().requires_grad_() if i in needs else x for i, x in enumerate(y)] for y in (args, before)
    )
    with torch.no_grad():
        result = kernel.forward(*args)
    if result is NotImplemented:
        return False
    found, saved = result if isinstance(result, WithSaved) else (result, ())
    with hazetorch.fused(False):
        wanted = STAGES[name](*inputs)
    for pair in zip(*([x] if isinstance(x, torch.Tensor) else x for x in (found, wanted)), strict=True):
        close(*(x.detach() for x in pair), spreads=name in SUMS and name)
    wanted = joined(wanted) if needs else wanted
    if needs and wanted.requires_grad:
        grad = torch.randn(wanted.shape, generator=torch.Generator().manual_seed(0)).to(wanted.dtype)
        with torch.no_grad():
            gradients = kernel.backward(grad.to(device), [names[i] for i in needs], *args, *saved)
        for i, expected in zip(
            needs, torch.autograd.grad(wanted, [inputs[i] for i in needs], grad), strict=True
        ):
            close(gradients[names[i]].sum_to_size(args[i].shape).to(args[i].dtype), expected, error=2e-3)
    for now, old in zip(args, before, strict=True):
        if isinstance(now, torch.Tensor):
            torch.testing.assert_close(now.cpu(), old, atol=0, rtol=0, equal_nan=True)
    return True
