"""Run-time verification: a kernel is compared with torch on first use, and disabled if it ever fails."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .backends import Function, Kernel, WithSaved, fused_here
from .tracing import can_read

_TOLERANCE = {torch.float32: 2e-3, torch.float16: 4e-3, torch.bfloat16: 2e-2}  # relative to the largest value
_SUM_TOLERANCE = 5e-2  # for a gradient summed over an image, whose terms largely cancel
_OUTLIERS = 1e-3  # fraction of gradients that may differ: rounding decides whether a pixel is clipped
_switching = threading.RLock()


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Disable TF32. With its ten bits, the torch reference would be less accurate than the kernel."""
    switches: list[Any] = [torch.backends.cuda.matmul, torch.backends.cudnn.conv]  # type: ignore[attr-defined]
    with _switching:  # the settings are global to the process
        before = [switch.fp32_precision for switch in switches]
        try:
            for switch in switches:
                switch.fp32_precision = "ieee"
            yield
        finally:
            for switch, precision in zip(switches, before, strict=True):
                switch.fp32_precision = precision


def _parts(result: Any) -> list[Tensor]:
    if isinstance(result, WithSaved):
        return [result.value]
    if isinstance(result, Tensor):
        return [result]
    if isinstance(result, dict):
        return list(result.values())
    return list(result)


def _agree(found: Tensor, wanted: Tensor, gradient: bool) -> bool:
    if (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
        return False
    summed = gradient and wanted.shape[-2:].numel() == 1
    share = _SUM_TOLERANCE if summed else _TOLERANCE.get(wanted.dtype)
    found = found.float()
    wanted = wanted.float()
    finite = wanted.isfinite()
    limit = 1 if share is None else wanted.where(finite, 0).abs().max() * share + 1e-12
    wrong = finite & ~((found - wanted).abs() <= limit)
    allowed = _OUTLIERS * wrong.numel() if gradient else 0
    return int(wrong.sum()) <= allowed


def _signature(value: Any) -> object:
    """The properties of an argument that select a different compiled variant."""
    if isinstance(value, Tensor):
        return value.dtype, value.device, value.shape[-3:-2], value.shape[-1:].numel().bit_length()
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, int):
        return value.bit_length()
    return type(value)


def verified_call(kernel: Kernel, fast: Function, definition: Function, args: tuple[Any, ...]) -> Any:
    """`fast(*args)`, or `NotImplemented` if the kernel fails or cannot be verified."""
    signature = tuple(map(_signature, args))
    known = signature in kernel.verified
    if not known and not can_read(args[0]):  # as while a CUDA graph is captured without a warm-up
        return NotImplemented
    try:
        result = fast(*args)
        if known or result is NotImplemented:
            return result
        with fused_here(False), _without_tf32():
            pairs = zip(_parts(result), _parts(definition(*args)), strict=True)
        if all(_agree(*pair, isinstance(result, dict)) for pair in pairs):
            kernel.verified.add(signature)
            return result
        problem = "disagrees with torch"
    except torch.OutOfMemoryError:  # not the kernel's fault; callers retry with smaller batches
        raise
    except Exception as error:
        problem = f"failed ({error!r})"
    kernel.failed = True
    name = kernel.forward.__name__
    warnings.warn(f"hazetorch's {name} kernel {problem}; falling back to torch", RuntimeWarning, stacklevel=2)
    return NotImplemented
