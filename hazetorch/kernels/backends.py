"""Back ends, their kernel registries, and back-end selection."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tracing import are_plain

Function = Callable[..., Any]
Gradients = dict[str, Tensor]  # keyed by the stage's argument names
_ENABLED_BY_DEFAULT = os.environ.get("HAZETORCH_FUSED") != "0"
_enabled: ContextVar[bool] = ContextVar("hazetorch_fused")
_open_blocks: dict[object, bool] = {}  # open `fused` blocks of all threads, oldest first
_EXACT = frozenset((torch.uint8, torch.bool, torch.int64, torch.float32))


@contextmanager
def fused_here(enabled: bool) -> Iterator[None]:
    """Like `fused`, but for the calling thread only."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


@contextmanager
def fused(enabled: bool) -> Iterator[None]:
    """Enable or disable the fused kernels inside a `with` block.

    The setting applies to the calling thread and to backward passes that run inside the block. Without
    kernels, plain torch computes the same values more slowly. `HAZETORCH_FUSED=0` changes the default.

    Args:
        enabled: Whether Numba and Triton kernels may run.

    Returns:
        A context manager.

    Example:
        >>> with hazetorch.fused(False):
        ...     clear = hazetorch.dehaze(torch.rand(3, 48, 64))
    """
    block = object()
    _open_blocks[block] = enabled
    try:
        with fused_here(enabled):
            yield
    finally:
        del _open_blocks[block]


def _is_enabled() -> bool:
    """Whether kernels are enabled in this thread.

    On a GPU, activation checkpointing recomputes on an autograd thread, which has no setting of its own and
    follows the latest `fused` block. Python names threads that it did not start "Dummy-N".
    """
    own = _enabled.get(None)
    if own is not None:
        return own
    blocks = list(_open_blocks.values())
    if blocks and threading.current_thread().name.startswith("Dummy-"):
        return blocks[-1]
    return _ENABLED_BY_DEFAULT


class WithSaved(NamedTuple):
    """A kernel's result, and intermediates that its backward pass receives after the stage's arguments."""

    value: Tensor
    saved: tuple[Tensor, ...]


@dataclass
class Kernel:
    """`forward` takes a stage's arguments, and may return `NotImplemented` to leave a case to torch.

    `backward(grad, needs, *arguments)` returns the `Gradients` of at least the arguments named in `needs`.
    """

    forward: Function
    backward: Function | None = None
    tolerance: float | None = None  # of the comparison with torch, for a result that is ill-conditioned
    verified: set[object] = field(default_factory=set)  # the binaries that have passed it
    failed: bool = False

    def gradient(self, backward: Function) -> Function:
        self.backward = backward
        return backward


@dataclass
class Backend:
    name: str  # also the name of the library that it needs
    package: str
    dtypes: frozenset[torch.dtype]
    verify: bool  # whether each kernel is compared with torch on first use
    reads_interleaved: bool = False  # whether the paper methods' kernels do
    registered: dict[str, Kernel] = field(default_factory=dict)

    def kernel(self, forward: Function) -> Kernel:
        """Register a kernel for the stage of the same name."""
        name = forward.__name__
        if name in self.registered:
            raise ValueError(f"the {self.name} back end already has a kernel named {name}")
        self.registered[name] = Kernel(forward)
        return self.registered[name]

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        """Imported on first use, since Numba and Triton are slow to import."""
        try:
            if os.environ.get("HAZETORCH_BACKEND") != self.name and find_spec(self.name) is None:
                return {}
            import_module(self.package, __package__)
        except Exception as error:
            warnings.warn(
                f"hazetorch cannot load its {self.name} kernels, so torch runs: {error!r}", stacklevel=2
            )
            return {}
        return self.registered


NUMBA = Backend("numba", ".cpu", _EXACT, verify=False)
TRITON = Backend(
    "triton", ".cuda", _EXACT | {torch.float16, torch.bfloat16}, verify=True, reads_interleaved=True
)


@cache  # reading `device.type` is slow compared with a small kernel
def _default_backend(device: torch.device) -> Backend | None:
    return {"cpu": NUMBA, "cuda": TRITON}.get(device.type)


def _backend_for(device: torch.device) -> Backend | None:
    forced = os.environ.get("HAZETORCH_BACKEND")
    default = _default_backend(device)
    if not forced or (default and forced == default.name):
        return default
    if forced == "triton" and os.environ.get("TRITON_INTERPRET") == "1":
        return TRITON
    if forced not in ("torch", "numba", "triton"):
        raise ValueError(f"HAZETORCH_BACKEND must be torch, numba or triton, not {forced!r}")
    if forced != "torch" and default:
        warnings.warn(
            f"HAZETORCH_BACKEND={forced} cannot take {device.type} tensors, so torch runs", stacklevel=1
        )
    return None


def choose(device: torch.device, dtypes: Iterable[torch.dtype]) -> Backend | None:
    """The back end for tensors of these types on a device, or None if kernels are disabled or none fits."""
    backend = _backend_for(device) if _is_enabled() else None
    return backend if backend is not None and backend.dtypes.issuperset(dtypes) else None


def choose_for(tensors: list[Tensor]) -> Backend | None:
    devices = {x.device for x in tensors}
    if len(devices) > 1 or not are_plain(tensors):
        return None
    return choose(devices.pop(), {x.dtype for x in tensors})
