"""Test a GPU, then time Triton, eager torch, compiling, CUDA graphs, the kornia recipe and whole jobs.

The results go to one Markdown file, which you can read and then send to us.
"""

import argparse
import io
import platform
import shutil
import subprocess
import sys
import traceback
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

import hazetorch
import jobs
import peers
from hazetorch.batch.devices import pick_device
from hazetorch.batch.worker import usable_cores
from hazetorch.kernels.backends import TRITON
from hazetorch.methods import METHODS
from measure import Call, describe, parse_size, photograph, seconds, table, tensor
from speed import unfused

ROOT = Path(__file__).resolve().parents[1]


def as_cuda_graph(layer: nn.Module, image: Tensor) -> Call:
    side = torch.cuda.Stream()
    graph = torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # capture needs a warm-up on a stream of its own
        layer(image)  # also lets the kernels check themselves
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        result = layer(image)

    def replay() -> Tensor:
        graph.replay()
        return result

    return replay


def sweep(name: str, one: Tensor, batches: list[int], device: torch.device) -> Iterator[list[object]]:
    layer = peers.recipe if name == "max_pool2d + kornia" else METHODS[name]().to(device)
    expected = peers.recipe(one) if layer is peers.recipe else METHODS[name]()(one)
    for batch in batches:
        torch._dynamo.reset()
        try:
            image = one.to(device).repeat(batch, 1, 1, 1)
            calls: dict[str, Call] = {"eager": partial(unfused, layer, image)}
            if layer is not peers.recipe:
                kernels = "Triton" if device.type == "cuda" else "default"
                calls[kernels] = partial(layer, image)
                calls[f"{kernels}, float16"] = partial(layer, image.half())
                calls["compiled"] = partial(torch.compile(layer, fullgraph=True, dynamic=False), image)
                if device.type == "cuda":
                    calls["CUDA graph"] = as_cuda_graph(layer, image)
            for mode, time in seconds(calls, device).items():
                error = (calls[mode]()[:1].float().cpu() - expected).abs().mean() * 255
                yield [name, batch, mode, f"{batch / time:.1f}", f"{error:.3f}"]
        except torch.OutOfMemoryError:
            yield [name, batch, "out of memory", "", ""]
            break


class Tee(io.StringIO):
    def write(self, text: str) -> int:
        sys.__stdout__.write(text)
        return super().write(text)


def run_tests(device: torch.device) -> int:
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", "-m", "slow or not slow", "-k", device.type]
    run = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print("\n```\n" + "\n".join(run.stdout.splitlines()[-40:]) + "\n```")
    return run.returncode


def measure_all(args: argparse.Namespace, device: torch.device) -> int:
    print(f"# hazetorch {hazetorch.__version__} on {platform.system()}, Python {platform.python_version()}\n")
    describe(device)
    print(f"\n{torch.accelerator.device_count()} cards, {usable_cores()} cores, CUDA {torch.version.cuda}")
    status = 0 if args.no_tests else run_tests(device)
    one = tensor(photograph(*args.size)) / 255
    rows = (row for name in args.methods for row in sweep(name, one, args.batches, device))
    table(["Method", "Batch", "Mode", "Images/s", "Mean levels off the CPU"], rows)
    if not args.no_jobs:
        jobs.report(["folders", "video"] if shutil.which("ffmpeg") else ["folders"], str(device))
    failed = [name for name, kernel in TRITON.registered.items() if kernel.failed]
    print("\nKernels that failed their own check:", failed or "none")
    return status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--size", type=parse_size, default=(1920, 1080))
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--methods", nargs="+", default=[*METHODS, "max_pool2d + kornia"])
    parser.add_argument("--no-tests", action="store_true")
    parser.add_argument("--no-jobs", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    args = parser.parse_args()
    device = pick_device(args.device)
    if device.type == "cpu" and args.device == "auto":
        sys.exit("No GPU was found. To try this script on the CPU, pass --device cpu.")
    if device.index is not None:
        torch.accelerator.set_device_index(device)
    with redirect_stdout(Tee()) as report:
        try:
            status = measure_all(args, device)
        except Exception:  # a failure on a real card is what we most need to see
            print(f"\n```\n{traceback.format_exc()}```")
            status = 1
    text = report.getvalue().replace(str(ROOT), ".").replace(str(Path.home()), "~")
    args.output.write_text(text, "utf-8")
    print(f"Wrote {args.output}")
    sys.exit(status)


if __name__ == "__main__":
    main()
