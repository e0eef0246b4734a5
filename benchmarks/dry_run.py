"""The Triton path without a card: its launches caught on `meta` tensors, and compiled for real targets."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from hazetorch.kernels.backends import TRITON

_DRIVER = SimpleNamespace(
    get_current_device=lambda: "stand-in",
    get_current_stream=lambda device: 0,
    get_current_target=lambda: GPUTarget("cuda", 90, 32),
)
_NO_LAUNCH = ("aten::empty", "aten::new_empty", "aten::_unsafe_view")


@dataclass(frozen=True)
class Binary:
    """What Triton would compile for a launch. Two are equal if Triton's cache takes them for the same."""

    function: Any
    key: str
    specialization: dict[str, Any] = field(compare=False)

    @property
    def name(self) -> str:
        return f"{self.function.fn.__module__.partition('.cuda.')[2]}.{self.function.fn.__name__}"

    def build(self, capability: int) -> Any:
        given = self.specialization
        source = ASTSource(self.function, given["signature"], given["constants"], given["configs"][0])
        target = GPUTarget("cuda", capability, 32)
        return triton.compile(source, target=target, options=given["options"])

    def resources(self, capability: int) -> tuple[int, int]:
        """Registers a thread, and bytes spilled."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kernel.cubin")
            path.write_bytes(self.build(capability).asm["cubin"])
            usage = subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True
            )
        registers, stack, local = (
            int(re.findall(rf"{key}:(\d+)", usage)[0]) for key in ("REG", "STACK", "LOCAL")
        )
        return registers, stack + local


def binary_for(function: Any, *args: Any, **options: Any) -> Binary:
    """Ask Triton itself, on a stand-in driver. The hook's answer stops it from compiling and launching."""
    found = []

    def hook(*, key: str, compile: dict[str, Any], **_: Any) -> bool:
        found.append(Binary(function, str(key), compile | {"options": options}))
        return True

    with (
        patch("triton.runtime.jit.driver", SimpleNamespace(active=_DRIVER)),
        triton.knobs.runtime.scope(),
    ):
        triton.knobs.runtime.jit_cache_hook = hook
        function[1,](*args, **options)
    return found[0]


@contextmanager
def launching(launch: Callable[..., None]) -> Iterator[None]:
    """Send every launch to `launch`."""
    assert TRITON.kernels, "Triton is not installed"
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("hazetorch.kernels.cuda.") and hasattr(module, "launch"):
                stack.enter_context(patch.object(module, "launch", launch))
        yield


@contextmanager
def as_on_cuda(launch: Callable[..., None]) -> Iterator[None]:
    """Dispatch `meta` tensors to the Triton kernels without verifying them, even under a dispatch mode."""
    with (
        launching(launch),
        patch("hazetorch.kernels.dispatch.traced", lambda: False),
        patch("hazetorch.contract.layout.traced", lambda: False),
        patch("hazetorch.kernels.dispatch.is_plain", lambda _: True),
        patch("hazetorch.kernels.backends.are_plain", lambda _: True),
        patch("hazetorch.kernels.backends._backend_for", lambda _: TRITON),
        patch.object(TRITON, "verify", False),
    ):
        yield


class Launch(NamedTuple):
    """A Triton kernel, or without a binary a torch operator."""

    name: str
    bytes: int  # of its inputs and outputs
    binary: Binary | None = None
    programs: int = 0
    args: tuple[Any, ...] = ()


def _stored_bytes(values: Any) -> int:
    if not isinstance(values, Tensor):
        return 0
    lengths = (length for length, step in zip(values.shape, values.stride(), strict=True) if step)
    return values.element_size() * torch.Size(lengths).numel()


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches: list[Launch] = []

    def launch(self, function: Any, programs: int, *args: Any, **options: Any) -> None:
        binary = binary_for(function, *args, **options)
        self.launches.append(Launch(binary.name, sum(map(_stored_bytes, args)), binary, programs, args))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if not func.is_view and not func.name().startswith(_NO_LAUNCH):
            # Of its source, a selection reads only what it returns.
            inputs = result if func is torch.ops.aten.index_select.default else args
            self.launches.append(Launch(func.name(), sum(map(_stored_bytes, tree_leaves((inputs, result))))))
        return result


def record(call: Callable[[], object], *, kernels: bool = True) -> list[Launch]:
    """What a call on `meta` tensors would launch on a card."""
    with ExitStack() as stack:
        recorder = stack.enter_context(_Recorder())
        if kernels:
            stack.enter_context(as_on_cuda(recorder.launch))
        call()
    return recorder.launches
