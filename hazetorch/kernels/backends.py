"""The back ends, the kernels that they register, and the rule that picks one."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tracing import is_plain

Function = Callable[..., Any]
Gradients = dict[str, Tensor]  # by the names of a stage's arguments
_USUALLY = os.environ.get("HAZETORCH_FUSED") != "0"
_enabled: ContextVar[bool] = ContextVar("hazetorch_fused")
_open_blocks: dict[object, bool] = {}  # of `fused`, in any thread, with the latest last
_EXACT = frozenset((torch.uint8, torch.bool, torch.int64, torch.float32))


@contextmanager
def fused_here(enabled: bool) -> Iterator[None]:
    """`fused`, for this thread alone."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


@contextmanager
def fused(enabled: bool) -> Iterator[None]:
    """Allow or forbid the fused kernels in this thread, and in the backward passes that run meanwhile.

    `HAZETORCH_FUSED=0` forbids them everywhere.
    """
    block = object()
    _open_blocks[block] = enabled
    try:
        with fused_here(enabled):
            yield
    finally:
        del _open_blocks[block]


def _is_enabled() -> bool:
    """On a GPU, a checkpoint is computed again on a thread of autograd's own, which has no setting.

    Python did not start that thread, and so calls it a dummy.
    """
    own = _enabled.get(None)
    if own is not None:
        return own
    blocks = list(_open_blocks.values())
    if blocks and threading.current_thread().name.startswith("Dummy-"):
        return blocks[-1]
    return _USUALLY


class Saving(NamedTuple):
    """A kernel's result, with by-products that its backward pass gets after the stage's arguments."""

    value: Tensor
    saved: tuple[Tensor, ...]


@dataclass
class Kernel:
    """`forward` takes a stage's arguments, and may return `NotImplemented` to leave a case to torch.

    `backward(grad, needs, *arguments)` returns the `Gradients` of at least the arguments named in `needs`.
    """

    forward: Function
    backward: Function | None = None
    verified: set[object] = field(default_factory=set)
    failed: bool = False

    def gradient(self, backward: Function) -> Function:
        self.backward = backward
        return backward


@dataclass
class Backend:
    name: str  # also of the library that it needs
    package: str
    dtypes: frozenset[torch.dtype]
    guarded: bool  # whether its kernels must prove themselves on first use
    registered: dict[str, Kernel] = field(default_factory=dict)

    def kernel(self, forward: Function) -> Kernel:
        """Register a kernel for the stage of the same name."""
        return self.registered.setdefault(forward.__name__, Kernel(forward))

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


NUMBA = Backend("numba", ".cpu", _EXACT, guarded=False)
TRITON = Backend("triton", ".cuda", _EXACT | {torch.float16, torch.bfloat16}, guarded=True)


@cache  # a device's type is slow to read, beside a small kernel
def _usual_backend(device: torch.device) -> Backend | None:
    return {"cpu": NUMBA, "cuda": TRITON}.get(device.type)


def _backend_for(device: torch.device) -> Backend | None:
    forced = os.environ.get("HAZETORCH_BACKEND")
    usual = _usual_backend(device)
    if not forced or (usual and forced == usual.name):
        return usual
    if forced == "triton" and os.environ.get("TRITON_INTERPRET") == "1":
        return TRITON
    if forced not in ("torch", "numba", "triton"):
        raise ValueError(f"HAZETORCH_BACKEND must be torch, numba or triton, not {forced!r}")
    if forced != "torch" and usual:
        warnings.warn(
            f"HAZETORCH_BACKEND={forced} cannot take {device.type} tensors, so torch runs", stacklevel=1
        )
    return None


def choose(tensors: list[Tensor]) -> Backend | None:
    """The back end that can take all of a call's tensors, if any may."""
    device = tensors[0].device
    backend = _backend_for(device) if _is_enabled() else None
    if backend is None:
        return None
    for x in tensors:
        if x.dtype not in backend.dtypes or x.device != device or not is_plain(x):
            return None
    return backend
