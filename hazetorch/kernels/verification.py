"""Run-time verification: each compiled binary is compared with torch on first use. A kernel that ever fails
is disabled.

Torch needs about 25 times the memory of a kernel, so they are compared on a crop that launches the same
binaries. Torch computes it on the CPU, where no TF32 setting makes it less accurate than the kernel.
"""

import subprocess
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .backends import TRITON, Function, Kernel, WithSaved, fused_here
from .tracing import can_read

Arguments = tuple[Any, ...]
Sampler = Callable[[Arguments], Arguments]
ForGradient = Callable[[Sampler, Arguments], Arguments]

# Relative to the largest value.
_TOLERANCE = {torch.float64: 1e-4, torch.float32: 2e-3, torch.float16: 4e-3, torch.bfloat16: 2e-2}
_SUM_TOLERANCE = 5e-2  # for a gradient summed over an image, whose terms largely cancel
_OUTLIERS = 1e-3  # fraction of gradients that may differ: rounding decides whether a pixel is clipped
_NOISE = 1e-6  # a flat image, as in a warm-up, can give results that are only rounding noise around 0
_MAX_SAMPLE = 4  # on larger values, float32 can make torch's own gradient miss the tolerance
_CROP_PIXELS = 250_000
_MIN_ROWS = 40  # more than one program's
_DIVISIBILITY = 16  # Triton compiles another binary for an integer that is a multiple of this
_NEEDS_COMPILER = "Triton needs a C compiler and Python.h at run time (gcc and python3-dev)"
_launched: ContextVar[set[object] | None] = ContextVar("hazetorch_launched", default=None)


class _Mismatch(Exception):
    pass


def note_launch(*binaries: object) -> None:
    """Tell the `verified_call` in progress which binaries it has launched."""
    launched = _launched.get()
    if launched is not None:
        launched.update(binaries)


def _recording_launches(fast: Function, args: Arguments) -> tuple[Any, set[object]]:
    launched: set[object] = {fast.__name__}
    token = _launched.set(launched)
    try:
        return fast(*args), launched
    finally:
        _launched.reset(token)


def _two_images(args: Arguments) -> Arguments:
    """The start of each tensor that is as long as the batch."""
    if args[0].ndim != 4:
        return args
    count = len(args[0])
    return tuple(x[:2] if isinstance(x, Tensor) and x.ndim > 1 and len(x) == count else x for x in args)


def _top_rows(args: Arguments) -> Arguments:
    """The top of each tensor that is as large as the first, and of its subsampled chroma."""
    height, width = size = args[0].shape[-2:]
    rows = max(_CROP_PIXELS // (args[0].shape[:-3].numel() * width), _MIN_ROWS)
    # An integer may be a number of pixels, which the crop must still have.
    rows = max([rows, *(-(-x // width) for x in args if isinstance(x, int))])
    rows += (height - rows) % _DIVISIBILITY
    half_width = -(-width // 2)
    chroma_rows: dict[Any, int] = {(height, half_width): rows, (-(-height // 2), half_width): -(-rows // 2)}

    def top(x: Tensor) -> Tensor:
        if x.shape[-2:] == size:
            return x[..., :rows, :]
        return x[..., : chroma_rows.get(x.shape[-2:]), :] if x.dtype == torch.uint8 and x.ndim > 2 else x

    return tuple(top(x) if isinstance(x, Tensor) else x for x in args)


def _crop(args: Arguments) -> Arguments:
    return _top_rows(_two_images(args))


def _noisy(value: Any, generator: torch.Generator) -> Any:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        return value
    stored = value[tuple(slice(None) if step else slice(1) for step in value.stride())]
    noise = torch.rand(stored.shape, generator=generator, device="cpu") / 5
    stored = stored.detach().clamp(-_MAX_SAMPLE, _MAX_SAMPLE)
    return (stored + noise.to(value)).expand_as(value).requires_grad_(value.requires_grad)


def _gradient_sample(for_gradient: ForGradient, crop: Sampler, args: Arguments) -> Arguments:
    """With noise on every float, and noise as the incoming gradient.

    Saturated pixels lie exactly on a clamp's bound, where the gradient differs between versions of torch. And
    a constant incoming gradient can cancel to rounding errors.
    """
    generator = torch.Generator().manual_seed(0)
    grad, *rest = for_gradient(lambda given: tuple(_noisy(x, generator) for x in crop(given)), args)
    return _noisy(torch.zeros_like(grad), generator), *rest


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


def _agree(found: Tensor, wanted: Tensor, gradient: bool, tolerance: float | None) -> bool:
    if (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
        return False
    if gradient and wanted.shape[-2:].numel() == 1:
        tolerance = _SUM_TOLERANCE
    tolerance = tolerance or _TOLERANCE.get(wanted.dtype)
    found = found.cpu().float()
    wanted = wanted.float()
    finite = wanted.isfinite()
    noise = 1e-12 if gradient else _NOISE
    limit = 1 if tolerance is None else wanted.where(finite, 0).abs().max() * tolerance + noise
    wrong = finite & ~((found - wanted).abs() <= limit)
    allowed = _OUTLIERS * wrong.numel() if gradient else 0
    return int(wrong.sum()) <= allowed


def _samplers(args: Arguments, for_gradient: ForGradient | None) -> list[Callable[[], Arguments]]:
    """Ever larger samples. The last is the call itself, which certainly launches the same binaries."""
    crops = _crop, _two_images
    if for_gradient is None:
        return [*(partial(crop, args) for crop in crops), lambda: args]
    return [*(partial(_gradient_sample, for_gradient, crop, args) for crop in crops), lambda: args]


def _references(
    definition: Function, samplers: list[Callable[[], Arguments]]
) -> Iterator[tuple[Arguments, list[Tensor]]]:
    for sampler in samplers:
        try:
            sample = sampler()
            with fused_here(False):
                wanted = _parts(definition(*map(_on_cpu, sample)))
        except Exception:  # not every stage can be cropped, and that is not its kernel's fault
            continue
        yield sample, wanted


def _disable(kernel: Kernel, error: Exception) -> None:
    kernel.failed = True
    problem = f"hazetorch's {kernel.forward.__name__} kernel "
    problem += "disagrees with torch" if isinstance(error, _Mismatch) else f"failed ({error!r})"
    if isinstance(error, subprocess.CalledProcessError) or "C compiler" in str(error):
        problem = f"hazetorch's kernels cannot be built ({error!r}). {_NEEDS_COMPILER}"
        for other in TRITON.registered.values():  # so that there is one warning
            other.failed = True
    warnings.warn(f"{problem}; falling back to torch", RuntimeWarning, stacklevel=3)


def _verify(
    kernel: Kernel,
    fast: Function,
    binaries: set[object],
    references: Iterator[tuple[Arguments, list[Tensor]]],
) -> bool:
    """Compare on one sample after another, until each of the binaries has run."""
    for sample, wanted in references:
        result, launched = _recording_launches(fast, sample)
        if result is NotImplemented:
            continue
        pairs = zip(_parts(result), wanted, strict=True)
        if not all(_agree(*pair, isinstance(result, dict), kernel.tolerance) for pair in pairs):
            raise _Mismatch
        kernel.verified |= launched
        if binaries <= kernel.verified:
            return True
    return False


def verified_call(
    kernel: Kernel,
    fast: Function,
    definition: Function,
    args: Arguments,
    for_gradient: ForGradient | None = None,
) -> Any:
    """`fast(*args)`, or `NotImplemented` if the kernel fails or cannot be verified.

    For a backward pass, `for_gradient` gives the arguments that go with a sample of the stage's own.
    """
    if not kernel.verified and not can_read(args[0]):  # as while a CUDA graph is captured without a warm-up
        return NotImplemented
    try:
        result, binaries = _recording_launches(fast, args)
        if result is NotImplemented or binaries <= kernel.verified:
            return result
        references = _references(definition, _samplers(args, for_gradient))
        if can_read(args[0]) and _verify(kernel, fast, binaries, references):
            return result
    except torch.OutOfMemoryError:  # not the kernel's fault; callers retry with smaller batches
        raise
    except Exception as error:
        _disable(kernel, error)
    return NotImplemented
