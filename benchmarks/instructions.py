"""The instructions that a Triton launch executes, over all of its threads. No card is needed.

They are those of its sm_90 machine code, with each loop's body times its trips. Triton's interpreter counts
the trips on a sample of the programs. Both sides of a branch count, and loops are not unrolled, so the
count is a little high. Subroutines, such as the slow case of a division, are left out.
"""

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections import Counter
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from torch import Tensor

_SAMPLE = 8  # programs
_counted: dict[object, float] = {}


class Code(NamedTuple):
    straight: int  # instructions outside all loops
    loops: list[tuple[int, set[str]]]  # each one's own instructions, and their source lines


def _disassemble(ptx: str) -> str:
    tools = triton.knobs.nvidia
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(ptx.replace(".address_size 64", '.address_size 64\n.pragma "nounroll";', 1))
        cubin = source.with_suffix(".cubin")
        subprocess.check_call([tools.ptxas.path, "-lineinfo", "--gpu-name=sm_90a", source, "-o", cubin])
        return subprocess.check_output(
            [tools.nvdisasm.path, "-c", "-g", cubin], text=True, stderr=subprocess.DEVNULL
        )


@cache
def _code(binary: Any) -> Code:
    lines: list[str] = []  # of the source, for each instruction
    labels = {}
    spans = {}
    line = ""
    for text in _disassemble(binary.build(90).asm["ptx"]).splitlines():
        if re.match(r"\$.*:", text):  # the subroutines come last
            break
        if found := re.search(r'//## File "(.*?)", line (\d+)', text):
            line = f"{Path(found[1]).name}:{found[2]}"  # a cached binary may come from another checkout
        elif found := re.match(r"(\.L_x_\d+):", text):
            labels[found[1]] = len(lines)
        elif re.match(r"\s+/\*[0-9a-f]+\*/", text) and " NOP" not in text:
            lines.append(line)
            target = re.search(r"BRA.*(\.L_x_\d+)", text)
            if target and labels.get(target[1], len(lines)) < len(lines) - 1:
                spans[labels[target[1]]] = len(lines)
    left = set(range(len(lines)))
    loops = []
    for start, end in sorted(spans.items(), key=lambda span: span[1] - span[0]):  # inner loops first
        own = left.intersection(range(start, end))
        left -= own
        loops.append((len(own), {lines[i] for i in own}))
    return Code(len(left), loops)


def _per_thread(code: Code, trips: dict[str, float]) -> float:
    """A loop of the source that was inlined several times shares its trips among the copies."""
    sources = []
    for _, lines in code.loops:
        heads = lines & trips.keys()
        sources.append(max(heads, key=trips.__getitem__) if heads else None)
    copies = Counter(sources)
    total = float(code.straight)
    for (length, _), source in zip(code.loops, sources, strict=True):
        total += length if source is None else length * trips[source] / copies[source]
    return total


def _key(launch: Any) -> object:
    return launch.binary, launch.programs, tuple(getattr(x, "shape", x) for x in launch.args)


def count(launches: list[Any]) -> list[float]:
    """For each `dry_run.Launch`; 0 for a torch operator."""
    new = {_key(x): x for x in launches if x.binary and _key(x) not in _counted}
    functions = [launch.binary.function.fn for launch in new.values()]
    work = [
        (f.__module__, f.__name__, x.programs, x.args) for f, x in zip(functions, new.values(), strict=True)
    ]
    if work:
        # Triton reads this variable on import, so the interpreter needs a process of its own.
        environment = os.environ | {"TRITON_INTERPRET": "1"}
        answer = subprocess.check_output(
            [sys.executable, __file__], input=pickle.dumps(work), env=environment
        )
        for (key, launch), trips in zip(new.items(), json.loads(answer), strict=True):
            threads = launch.programs * launch.binary.specialization["num_warps"] * 32
            _counted[key] = threads * _per_thread(_code(launch.binary), trips)
    return [_counted[_key(launch)] if launch.binary else 0.0 for launch in launches]


def _trips(module: str, name: str, programs: int, args: tuple[Any, ...]) -> dict[str, float]:
    """A program's mean trips through each loop of the source, on black images without bars."""
    from triton.runtime.interpreter import interpreter_builder

    totals = Counter[str]()

    def counting_range(*bounds: Any) -> range:
        caller = sys._getframe(1)
        steps = range(*(int(x.handle.data.item()) if hasattr(x, "handle") else int(x) for x in bounds))
        totals[f"{Path(caller.f_code.co_filename).name}:{caller.f_lineno}"] += len(steps)
        return steps

    function = getattr(import_module(module), name)
    given = {
        key: torch.zeros(x.shape, dtype=torch.uint8 if x.dtype == torch.bool else x.dtype)
        if isinstance(x, Tensor)
        else x
        for key, x in zip(function.arg_names, args, strict=True)
    }
    if "box" in given:
        height = given.get("height", 1)
        given["box"][:] = torch.tensor([0, height, 0, given["width"]])
    for key, kernels in sys.modules.items():
        if key.startswith("hazetorch.kernels.cuda."):
            kernels.range = counting_range
    sample = [(2 * i + 1) * programs // (2 * _SAMPLE) for i in range(_SAMPLE)]

    def select(x: int, y: int, z: int) -> None:
        interpreter_builder.grid_idx = sample[x], y, z

    with patch.object(interpreter_builder, "set_grid_idx", select):
        function[len(sample),](*given.values())
    return {line: total / len(sample) for line, total in totals.items()}


if __name__ == "__main__":
    import numpy as np

    from interpreter import quicker_interpreter

    with np.errstate(all="ignore"), quicker_interpreter():
        print(json.dumps([_trips(*launch) for launch in pickle.loads(sys.stdin.buffer.read())]))
