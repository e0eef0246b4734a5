"""The steps of `gpu.py`, each of which runs in a process of its own and prints Markdown."""

import argparse
import math
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import torch
from torch import Tensor, nn

import gpu_jobs
import hazetorch
import measure
from gpu import SKIPPED
from hazetorch import functional as HF
from hazetorch.contract.ycbcr import Standard, YCbCr
from hazetorch.kernels.backends import TRITON
from hazetorch.layer.coarse import takes_ycbcr
from hazetorch.methods import METHODS
from measure import Call, hazy_photograph, table, tensor

LAYERS = {**METHODS, "matting": partial(hazetorch.DarkChannel, refine="matting")}
SHAPES = [(1, 1080, 1920), (16, 1080, 1920), (32, 224, 224), (16, 640, 640)]
DTYPES = (torch.uint8, torch.float16, torch.float32)
_MAX_LEVELS = 1.01
_MAX_GRADIENT_ERROR = 0.05
# Matting's gradient for the image rests on residuals near float32's resolution.
_MAX_MATTING_GRADIENT_ERROR = 0.1
_TIMED_SECONDS = 0.1
Layer = Callable[[Tensor], Tensor]
Row = list[object]


def photographs(count: int, height: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each is shifted sideways, so that no two are the same."""
    one = tensor(hazy_photograph(width, height)).to(device)
    batch = torch.cat([one.roll(7 * i, -1) for i in range(count)])
    return batch if dtype == torch.uint8 else (batch / 255).to(dtype)


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def outputs(layer: nn.Module, image: Tensor, mask: Tensor | None, backward: bool) -> list[Tensor]:
    """The result in levels; with `backward` also the image's gradient, and that of all parameters."""
    image = image.detach().requires_grad_(backward)
    with torch.set_grad_enabled(backward):
        result = layer(image, mask=mask)
    found = [result.detach().cpu().float() * (255 if result.is_floating_point() else 1)]
    if backward:
        inputs = image, *(values for values in layer.parameters() if values.requires_grad)
        grad, *others = torch.autograd.grad(result.float().square().sum(), inputs, materialize_grads=True)
        found.append(grad.cpu().float())
        found += [torch.cat([x.flatten() for x in others]).cpu()] if others else []
    return found


def compared(
    name: str, image: Tensor, mask: Tensor | None, backward: bool, learnable: bool, device: torch.device
) -> Iterator[Row]:
    make = partial(LAYERS[name], learnable=learnable)
    with hazetorch.fused(False):
        wanted, *wanted_grads = outputs(make(), image, mask, backward)
    limit = _MAX_MATTING_GRADIENT_ERROR if name == "matting" else _MAX_GRADIENT_ERROR
    for kernels in (True, False):
        with hazetorch.fused(kernels):
            valid = None if mask is None else mask.to(device)
            found, *grads = outputs(make().to(device), image.to(device), valid, backward)
        levels = float((found - wanted).abs().max())
        errors = [float((a - b).norm() / b.norm()) for a, b in zip(grads, wanted_grads, strict=True)]
        is_right = levels <= _MAX_LEVELS and all(error <= limit for error in errors)
        shown = [f"{error:.1e}" for error in errors] + [""] * (2 - len(errors))
        yield ["on" if kernels else "off", f"{levels:.2f}", *shown, "ok" if is_right else "**WRONG**"]


def values(args: argparse.Namespace) -> bool:
    height, width = (96, 128) if args.layer == "matting" else (400, 608)
    as_bytes, half, single = (photographs(2, height, width, dtype, measure.CPU) for dtype in DTYPES)
    # Noise breaks the ties between 8-bit levels, for which rounding would decide where a gradient goes.
    single += torch.rand(single.shape, generator=torch.Generator().manual_seed(0)) / 255
    odd = single[..., : height - 3, : width - 7].contiguous()
    mask = torch.ones_like(odd[:, :1], dtype=torch.bool)
    mask[..., height // 3 : height // 2, : width // 2] = False
    cases = [
        ("uint8", as_bytes, None, False, False),
        ("float32, backward", single, None, True, True),
        ("float32, backward to the image alone", single, None, True, False),
        ("float16", half, None, False, False),
        ("float32", single, None, False, False),
        ("uint8, interleaved", as_bytes.contiguous(memory_format=torch.channels_last), None, False, False),
        ("float32, odd size, mask, backward", odd, mask, True, True),
    ]
    results = []
    for label, *case in cases:
        for row in compared(args.layer, *case, args.device):
            print("| " + " | ".join([args.layer, label, *row]) + " |")
            results.append(row[-1])
    return set(results) == {"ok"}


def synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def milliseconds(call: Call, device: torch.device) -> tuple[float, float]:
    """The median time until a warm call returns, and until the device is done. NaN if memory runs out."""
    host = []
    wall = []
    try:
        call()
        synchronize(device)
        while len(wall) < 3 or sum(wall) < _TIMED_SECONDS:
            start = time.perf_counter()
            call()
            host.append(time.perf_counter() - start)
            synchronize(device)
            wall.append(time.perf_counter() - start)
    except torch.OutOfMemoryError:
        return math.nan, math.nan
    return statistics.median(host) * 1e3, statistics.median(wall) * 1e3


def shown(time: float) -> str:
    return "out of memory" if math.isnan(time) else f"{time:.3f}"


def run_layer(layer: Layer, image: Tensor, kernels: bool = True) -> object:
    """With the backward pass if the image requires a gradient."""
    with hazetorch.fused(kernels):
        result = layer(image)
        return torch.autograd.grad(result, image, result) if image.requires_grad else result


def timed_rows(name: str, recipe: Layer | None, args: argparse.Namespace) -> Iterator[Row]:
    layer = METHODS[name]().to(args.device)
    for count, height, width in SHAPES:
        height //= args.shrink
        width //= args.shrink
        images = [photographs(count, height, width, dtype, args.device) for dtype in DTYPES]
        for image in images + [x.detach().requires_grad_() for x in images[1:]]:
            calls = [partial(run_layer, layer, image, False), image.detach().clone]
            if recipe:
                calls.append(partial(run_layer, recipe, image))
            ours = milliseconds(partial(run_layer, layer, image), args.device)
            others = [milliseconds(call, args.device)[1] for call in calls]
            label = name_of(image.dtype) + (", backward" if image.requires_grad else "")
            yield [name, f"{count}×{width}×{height}", label, *map(shown, (*ours, *others))]


def times(args: argparse.Namespace) -> bool:
    recipe = None
    if find_spec("kornia"):
        from recipe import recipe
    else:
        print("The `max_pool2d` and kornia recipe is skipped: it needs kornia.")
    header = ["Method", "Batch", "Input", "Host, ms", "Wall, ms", "Eager torch", "Plain copy"]
    peer = ["`max_pool2d` and kornia"] if recipe else []
    table(header + peer, timed_rows("dark_channel", recipe, args))
    others = (name for name in METHODS if name != "dark_channel")
    table(header, (row for name in others for row in timed_rows(name, None, args)))
    return True


def matting_rows(args: argparse.Namespace) -> Iterator[Row]:
    for count, height, width in ((1, 400, 600), (1, 1080, 1920), (8, 400, 600)):
        image = photographs(count, height // args.shrink, width // args.shrink, torch.float32, args.device)
        solve = partial(HF.soft_matting, coarse=HF.estimate_transmission(image, 0.9))
        solution = solve(image)
        assert solution.converged.all(), "soft matting did not converge"
        walls = (milliseconds(partial(run_layer, solve, image, on), args.device)[1] for on in (True, False))
        work = f"Soft matting, {count}×{image.shape[-1]}×{image.shape[-2]}"
        yield [work, *map(shown, walls), f"{int(solution.iterations.max())} iterations"]


def fit_row(args: argparse.Namespace) -> Row:
    image = photographs(4, 1080 // args.shrink, 1920 // args.shrink, torch.float32, args.device)
    theta = torch.tensor([0.2, 1.0, -0.8])
    with hazetorch.fused(False):
        batches = [(image, HF.attenuation_depth(image, theta))] * 25
    layer = hazetorch.ColorAttenuation().to(args.device)
    error = float((torch.tensor(layer.fit(batches).theta) - theta).abs().max())
    assert error < 1e-4, f"the fitted θ is off by {error}"
    calls = (partial(run_layer, lambda _: layer.fit(batches), image, on) for on in (True, False))
    walls = (milliseconds(call, args.device)[1] for call in calls)
    return [
        f"`fit`, 25 batches of 4×{image.shape[-1]}×{image.shape[-2]}",
        *map(shown, walls),
        f"θ off by {error:.0e}",
    ]


def matting(args: argparse.Namespace) -> bool:
    def rows() -> Iterator[Row]:
        yield fit_row(args)
        yield from matting_rows(args)

    table(["Work", "Wall, ms", "Eager torch", ""], rows())
    return True


def exercise(args: argparse.Namespace) -> bool:
    """Run the kernels for `compute-sanitizer`, on an odd size."""
    os.environ["PYTORCH_NO_CUDA_MEMORY_CACHING"] = "1"  # so that each tensor has bounds of its own
    image = photographs(2, 201, 301, torch.float32, args.device)
    refine = hazetorch.SoftMatting(early_exit=False, max_iterations=2)
    options = {"patch_size": 67, "refine": refine} if args.layer == "matting" else {}
    layer = LAYERS[args.layer](learnable=True, **options).to(args.device)
    outputs(layer, (image * 255).byte(), None, False)
    outputs(layer, image, image[:, :1] < 0.9, True)
    if takes_ycbcr(layer):
        outputs(LAYERS[args.layer]().to(args.device), image, None, True)  # frozen weights
        planes = (image * 255).byte()
        with torch.no_grad():
            layer(YCbCr(planes[:, :1], planes[:, 1:, ::2, ::2], Standard()))
            hazetorch.VideoDehazer(layer).batch(planes)
    print(args.layer, "ran")
    return True


def as_cuda_graph(layer: nn.Module, image: Tensor) -> Callable[[], Tensor]:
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


def compiled(layer: nn.Module, image: Tensor) -> Callable[[], Tensor]:
    return partial(torch.compile(layer, fullgraph=True, dynamic=False), image)


def compiled_rows(args: argparse.Namespace) -> Iterator[Row]:
    modes = [("CUDA graph", as_cuda_graph, shape) for shape in SHAPES if args.device.type == "cuda"]
    modes.append(("`torch.compile`", compiled, SHAPES[0]))
    for mode, prepare, (count, height, width) in modes:
        image = photographs(count, height // args.shrink, width // args.shrink, torch.uint8, args.device)
        for name in ("adaptive", "visibility", "dark_channel"):
            layer = METHODS[name]().to(args.device)
            call = prepare(layer, image)
            levels = int((call().int() - layer(image)).abs().max())
            assert levels <= _MAX_LEVELS, f"{name} is {levels} levels off under {mode}"
            batch = f"{count}×{image.shape[-1]}×{image.shape[-2]}"
            yield [name, batch, mode, *map(shown, milliseconds(call, args.device))]


def compiling(args: argparse.Namespace) -> bool:
    table(["Method", "Batch, uint8", "Mode", "Host, ms", "Wall, ms"], compiled_rows(args))
    return True


def jobs(args: argparse.Namespace) -> bool:
    gpu_jobs.report(str(args.device), args.shrink)
    return True


def describe(args: argparse.Namespace) -> bool:
    """The first line is the device, for `gpu.py`."""
    print(args.device)
    print(f"# hazetorch {hazetorch.__version__} on {platform.system()}, Python {platform.python_version()}\n")
    measure.describe(args.device)
    if args.device.type == "cuda":
        print(f"\nCUDA {torch.version.cuda}, {len(TRITON.kernels)} stages with Triton kernels")
    return True


def find_device(name: str) -> torch.device:
    if name != "auto":
        return torch.device(name)
    device = torch.accelerator.current_accelerator(check_available=True)
    return device or sys.exit("No GPU was found. To rehearse on the CPU, pass --device cpu --shrink 8.")


def main() -> None:
    steps = {step.__name__: step for step in (describe, values, times, matting, exercise, compiling, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=steps)
    parser.add_argument("layer", nargs="?", choices=LAYERS)
    parser.add_argument("--device", type=find_device, default="auto")
    parser.add_argument("--shrink", type=int, default=1)
    args = parser.parse_args()
    if args.device.index is not None:
        torch.accelerator.set_device_index(args.device)
    try:
        passed = steps[args.step](args)
    except ModuleNotFoundError as error:
        print(f"\nThe rest is skipped: it needs {error.name}.")
        sys.exit(SKIPPED)
    failed = [name for name, kernel in TRITON.registered.items() if kernel.failed]
    if failed:
        print("\nKernels that failed their own check:", ", ".join(failed))
    sys.exit(0 if passed and not failed else 1)


if __name__ == "__main__":
    main()
