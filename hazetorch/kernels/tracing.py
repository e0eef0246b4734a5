"""Detecting tracing and function transforms, which would miss any work done outside torch."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PLAIN = frozenset((Tensor, torch.nn.Parameter))


def traced() -> bool:
    """True under compiling, export, tracing, dispatch modes, `torch.func` and forward mode."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    try:
        return (
            torch._C._len_torch_dispatch_stack() > 0
            or torch._C._are_functorch_transforms_active()
            or forward_ad._current_level >= 0
        )
    except AttributeError:  # these APIs are private; without them, the torch path is the safe choice
        return True


def is_exporting() -> bool:
    """Under `torch.compile`, torch 2.9 and 2.10 report an export too. Only their private flag is right."""
    return torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)


def is_compiled() -> bool:
    """True while `torch.compile` traces, but not for export, and not under `torch.func` or forward mode."""
    if not torch.compiler.is_dynamo_compiling() or is_exporting():
        return False
    return not torch._C._are_functorch_transforms_active() and forward_ad._current_level < 0


def _has_memory(value: Tensor) -> bool:
    """Whether the tensor has storage. Empty, `meta` and vmapped tensors have none."""
    try:
        return value.data_ptr() != 0
    except RuntimeError:
        return False


def is_plain(value: Tensor) -> bool:
    """Whether a kernel may read the tensor. A subclass could have overridden torch's operators."""
    return are_plain((value,))


def are_plain(values: Sequence[Tensor]) -> bool:
    try:
        return _PLAIN.issuperset(map(type, values)) and all(map(Tensor.data_ptr, values))
    except RuntimeError:  # as in `_has_memory`
        return False


def can_read(value: Tensor) -> bool:
    """Whether the host may look at the values: they exist, and no graph is being recorded."""
    return (
        not traced()
        and _has_memory(value)
        and not (value.is_cuda and torch.cuda.is_current_stream_capturing())
    )
