"""Fused CPU inference for the hot stages, and the one rule that selects it.

The kernel modules import Numba, so stages import them only once `usable` has said yes.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_enabled = ContextVar("hazetorch_fused", default=os.environ.get("HAZETORCH_FUSED") != "0")


@contextmanager
def fused(enabled: bool) -> Iterator[None]:
    """Allow or forbid the fused CPU kernels in this thread. `HAZETORCH_FUSED=0` forbids them everywhere."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def traced() -> bool:
    """Whether anything records or transforms torch operations, and would miss work done outside them."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def usable(*values: object) -> bool:
    """The rule: plain float32 or uint8 CPU tensors, no gradient needed, not being traced."""
    if traced() or not _enabled.get():
        return False
    return all(
        type(value) in (Tensor, torch.nn.Parameter)
        and value.is_cpu
        and value.dtype in (torch.float32, torch.uint8)
        and value.numel() > 0
        and not (value.requires_grad and torch.is_grad_enabled())
        for value in values
        if isinstance(value, Tensor)
    )
