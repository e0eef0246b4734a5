"""The Triton path without a card: its launches caught on `meta` tensors, and compiled for real targets."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from hazetorch.kernels.backends import TRITON

_TYPES = {
    **{torch.float32: "fp32", torch.float16: "fp16", torch.bfloat16: "bf16"},
    **{torch.uint8: "u8", torch.bool: "u8", torch.int16: "i16", torch.int64: "i64"},
}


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
        patch("hazetorch.kernels.dispatch.is_plain", lambda _: True),
        patch("hazetorch.kernels.backends.is_plain", lambda _: True),
        patch("hazetorch.kernels.backends._backend_for", lambda _: TRITON),
        patch.object(TRITON, "verify", False),
    ):
        yield


def _type_of(value: Tensor | float) -> str:
    if isinstance(value, Tensor):
        return f"*{_TYPES[value.dtype]}"
    if isinstance(value, float):
        return "fp32"
    return "i32" if value < 2**31 else "i64"


def build(function: Any, args: tuple[Any, ...], options: dict[str, Any], capability: int) -> tuple[int, int]:
    """Compile one launch as Triton would on that card; return registers a thread, and bytes spilled."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    signature = {}
    constants = {}
    aligned = {}
    for i, (parameter, value) in enumerate(zip(function.params, args, strict=True)):
        if parameter.is_constexpr or value is None or (type(value) is int and value == 1):
            signature[parameter.name] = "constexpr"
            constants[parameter.name] = value
            continue
        signature[parameter.name] = _type_of(value)
        if isinstance(value, Tensor) or (isinstance(value, int) and value % 16 == 0):
            aligned[i,] = [["tt.divisibility", 16]]
    source = ASTSource(function, signature, constants, aligned)
    compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options)
    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, "kernel.cubin"), "wb") as file:
            file.write(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", path], text=True)
    registers, stack, local = (
        int(re.findall(rf"{key}:(\d+)", usage)[0]) for key in ("REG", "STACK", "LOCAL")
    )
    return registers, stack + local
