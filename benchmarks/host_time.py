"""The time that Python needs to queue a call of the default on a GPU, beside that of another checkout.

No card is used. Triton binds, specialises and looks up each launch as usual, and then runs nothing. The
time within torch's operators is left out, which favours the checkout that calls more of them.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
import triton
from torch.profiler import profile, record_function
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel
from triton.runtime.jit import JITFunction

CALLS = 100
_DRIVER = SimpleNamespace(
    get_current_device=lambda: 0,
    get_current_stream=lambda device: 0,
    get_current_target=lambda: GPUTarget("cuda", 90, 32),
)


class _Binary:
    function = packed_metadata = None
    __getitem__ = CompiledKernel.__getitem__

    def _init_handles(self) -> None: ...
    def launch_metadata(self, *_: Any) -> None: ...
    def run(self, *_: Any) -> None: ...


def _compile(function: Any, key: Any, signature: Any, device: int, *_: Any) -> _Binary:
    function.device_caches[device][0][key] = _Binary()
    return function.device_caches[device][0][key]


def _outside_operators(call: Callable[[], object]) -> float:
    with profile() as recorded:
        for _ in range(CALLS):
            with record_function("call"):
                call()
    return min(event.self_cpu_time_total for event in recorded.events() if event.name == "call")


def measure_here() -> float:
    """Microseconds for whichever hazetorch is first on the path."""
    import hazetorch
    from hazetorch.kernels.backends import TRITON

    class Everything(set):
        def __ge__(self, other: object) -> bool:
            return True

        def __contains__(self, item: object) -> bool:
            return True

    triton.runtime.driver.set_active(_DRIVER)
    for kernel in TRITON.kernels.values():
        kernel.verified = Everything([None])
    torch.set_num_threads(1)
    image = torch.zeros(1, 3, 224, 224, dtype=torch.uint8)
    layer = hazetorch.Adaptive()
    with (
        patch.object(JITFunction, "_do_compile", _compile),
        patch("hazetorch.kernels.backends._backend_for", lambda _: TRITON),
    ):
        return _outside_operators(lambda: layer(image))


def measure_in(checkout: Path) -> float:
    program = "import host_time; print(host_time.measure_here())"
    path = f"import sys; sys.path[:0] = {[str(checkout), str(Path(__file__).parent)]!r}; "
    return float(subprocess.check_output([sys.executable, "-c", path + program]))


def main() -> None:
    from measure import table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of an earlier release")
    checkouts = Path(__file__).parents[1], parser.parse_args().baseline
    turns = [[measure_in(checkout) for checkout in checkouts] for _ in range(3)]
    ours, theirs = map(min, zip(*turns, strict=True))
    row = f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}"
    table(["A call of `adaptive`, µs", "The baseline's", "Ratio"], [row])


if __name__ == "__main__":
    main()
