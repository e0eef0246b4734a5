"""Run-time verification: a kernel is compared with torch on first use, and disabled if it ever fails.

Torch needs about 25 times the memory of a kernel, so they are compared on a crop. Torch computes it on the
CPU, where no TF32 setting makes it less accurate than the kernel.
"""

import subprocess
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .backends import TRITON, Function, Kernel, WithSaved, fused_here
from .tracing import can_read

Arguments = tuple[Any, ...]

_TOLERANCE = {torch.float32: 2e-3, torch.float16: 4e-3, torch.bfloat16: 2e-2}  # relative to the largest value
_SUM_TOLERANCE = 5e-2  # for a gradient summed over an image, whose terms largely cancel
_OUTLIERS = 1e-3  # fraction of gradients that may differ: rounding decides whether a pixel is clipped
_CROP_PIXELS = 250_000
_MIN_ROWS = 40  # more than one program's
_NEEDS_COMPILER = "Triton needs a C compiler and Python.h at run time (gcc and python3-dev)"


def crop(args: Arguments) -> Arguments:
    """The top rows of each tensor that is as large as the first. The width selects a kernel's variant."""
    size = args[0].shape[-2:]
    rows = max(_CROP_PIXELS * size[0] // (args[0].shape[:-3].numel() * size.numel()), _MIN_ROWS)
    # An integer may be a number of pixels, which the crop must still have.
    rows = max([rows, *(-(-x // size[1]) for x in args if isinstance(x, int))])
    rows = max([rows, *(getattr(x, "rows", 0) for x in args)])  # and so for the rows of a grid
    if size[0] <= rows:
        return args
    return tuple(x[..., :rows, :] if isinstance(x, Tensor) and x.shape[-2:] == size else x for x in args)


def _on_cpu(value: Any) -> Any:
    return value.detach().cpu() if isinstance(value, Tensor) else value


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
    found = found.cpu().float()
    wanted = wanted.float()
    finite = wanted.isfinite()
    limit = 1 if share is None else wanted.where(finite, 0).abs().max() * share + 1e-12
    wrong = finite & ~((found - wanted).abs() <= limit)
    allowed = _OUTLIERS * wrong.numel() if gradient else 0
    return int(wrong.sum()) <= allowed


def _matches(fast: Function, definition: Function, args: Arguments) -> bool | None:
    """None if the kernel declines the case."""
    with fused_here(False):
        wanted = _parts(definition(*map(_on_cpu, args)))
    result = fast(*args)
    if result is NotImplemented:
        return None
    return all(_agree(*pair, isinstance(result, dict)) for pair in zip(_parts(result), wanted, strict=True))


def _signature(value: Any) -> object:
    """The properties of an argument that select a different compiled variant."""
    if isinstance(value, Tensor):
        return value.dtype, value.device, value.shape[-3:-2], value.shape[-1:].numel().bit_length()
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, int):
        return value.bit_length()
    return type(value)


def _disable(kernel: Kernel, error: Exception | None) -> None:
    kernel.failed = True
    problem = f"hazetorch's {kernel.forward.__name__} kernel "
    problem += f"failed ({error!r})" if error else "disagrees with torch"
    if isinstance(error, subprocess.CalledProcessError) or "C compiler" in str(error):
        problem = f"hazetorch's kernels cannot be built ({error!r}). {_NEEDS_COMPILER}"
        for other in TRITON.registered.values():  # so that there is one warning
            other.failed = True
    warnings.warn(f"{problem}; falling back to torch", RuntimeWarning, stacklevel=3)


def verified_call(
    kernel: Kernel,
    fast: Function,
    definition: Function,
    args: Arguments,
    sample: Callable[[Arguments], Arguments] = crop,
) -> Any:
    """`fast(*args)`, or `NotImplemented` if the kernel fails or cannot be verified on `sample(args)`."""
    signature = tuple(map(_signature, args))
    known = signature in kernel.verified
    if not known and not can_read(args[0]):  # as while a CUDA graph is captured without a warm-up
        return NotImplemented
    try:
        matches = known or _matches(fast, definition, sample(args))
        if matches is None:
            return NotImplemented
        if matches:
            kernel.verified.add(signature)
            return fast(*args)
    except torch.OutOfMemoryError:  # not the kernel's fault; callers retry with smaller batches
        raise
    except Exception as error:
        _disable(kernel, error)
        return NotImplemented
    _disable(kernel, None)
    return NotImplemented
