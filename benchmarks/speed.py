"""Time and peak memory of the dark channel method beside its peers, and of the other methods beside it."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np
import torch
from torch import Tensor

import hazetorch
import peers
from hazetorch.methods import METHODS
from measure import (
    CPU,
    Call,
    describe,
    keep_freed_memory,
    parse_size,
    peak_bytes,
    photograph,
    seconds,
    table,
    tensor,
)
from recipe import recipe

Layer = Callable[[Tensor], Tensor]
_SLOW_PEER_PIXELS = 3_000_000


def unfused(layer: Layer, image: Tensor) -> Tensor:
    with hazetorch.fused(False):
        return layer(image)


def train_step(layer: Layer, image: Tensor) -> object:
    return torch.autograd.grad(layer(image).sum(), image)


def inference(size: tuple[int, int], device: torch.device, compiled: bool) -> Iterator[list[object]]:
    pixels = photograph(*size)
    layer = peers.ours()
    image = tensor(pixels).to(device)
    calls: dict[str, Call] = {"OpenCV": partial(peers.opencv, pixels)}
    if device == CPU:
        calls["fused"] = partial(layer, image)
        calls["fused, NumPy in and out"] = partial(hazetorch.dehaze, pixels, layer)
    if size[0] * size[1] < _SLOW_PEER_PIXELS:
        calls["eager torch"] = partial(unfused, layer, image)
        if compiled:
            calls["compiled torch"] = partial(torch.compile(layer, fullgraph=True, dynamic=False), image)
        calls["max_pool2d + kornia"] = partial(recipe, image)
    calls["plain copy"] = image.clone
    # The peer mirrors its borders and has a uint8 guide, so compare the interior, loosely.
    gap = np.abs(hazetorch.dehaze(pixels, layer).astype(int) - peers.opencv(pixels))[64:-64, 64:-64]
    assert gap.size == 0 or gap.mean() < 0.5, "the peer does different work"
    times = seconds(calls, device)
    for name, time in times.items():
        extra = peak_bytes(calls[name], CPU if name == "OpenCV" else device) / (size[0] * size[1]) - 3
        speed = times["OpenCV"] / time
        yield [
            f"{size[0]}×{size[1]}",
            name,
            f"{time * 1e3:.1f}",
            f"{time * 1e9 / pixels[..., 0].size:.1f}",
            f"{speed:.2f}",
            f"{max(extra, 0):.0f}",
        ]


def training(size: tuple[int, int], device: torch.device) -> list[object]:
    image = (tensor(photograph(*size)).to(device) / 255).requires_grad_()
    layer = peers.ours()
    row: list[object] = [f"{size[0]}×{size[1]}"]
    for step, x in (
        (unfused, image.detach()),
        (lambda call, x: unfused(partial(train_step, call), x), image),
    ):
        ours, peer = seconds(
            {"ours": partial(step, layer, x), "peer": partial(step, recipe, x)}, device
        ).values()
        row += [f"{ours * 1e3:.0f}", f"{peer * 1e3:.0f}", f"{peer / ours:.1f}"]
    return row


def training_step(name: str, device: torch.device) -> list[object]:
    """Gradients for the image and every parameter, on four images of 640×640."""
    image = (tensor(photograph(640, 640)).to(device).repeat(4, 1, 1, 1) / 255).requires_grad_()
    layer = METHODS[name](learnable=True).to(device)

    def step(image: Tensor) -> object:
        result = layer(image)
        return torch.autograd.grad(result, (image, *layer.parameters()), result)

    calls = {"fused": partial(step, image), "torch": partial(unfused, step, image)}
    ours, plain = seconds(calls, device).values()
    light, heavy = (peak_bytes(call, device) for call in calls.values())
    return [
        name,
        f"{ours * 1e3:.0f}",
        f"{plain * 1e3:.0f}",
        f"{plain / ours:.1f}",
        f"{light / 1e6:.0f}",
        f"{heavy / 1e6:.0f}",
    ]


def methods(size: tuple[int, int], device: torch.device) -> list[object]:
    image = tensor(photograph(*size)).to(device)
    times = seconds({name: partial(hazetorch.dehaze, image, name) for name in METHODS}, device)
    return [
        f"{size[0]}×{size[1]}",
        *(f"{t * 1e3:.1f} ms ({t / times['dark_channel']:.2f}×)" for t in times.values()),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default=CPU)
    parser.add_argument(
        "--sizes", type=parse_size, nargs="+", default=[(600, 400), (1920, 1080), (4000, 3000)]
    )
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=("inference", "training", "methods"),
        default=("inference", "training", "methods"),
    )
    parser.add_argument("--no-compile", action="store_true")
    args = parser.parse_args()
    cv2.setNumThreads(torch.get_num_threads())
    keep_freed_memory()
    describe(args.device)
    if "inference" in args.parts:
        rows = (row for size in args.sizes for row in inference(size, args.device, not args.no_compile))
        table(["Size", "Path", "ms", "ns/pixel", "× OpenCV", "Extra bytes/pixel"], rows)
    if "training" in args.parts:
        header = ["Size", "Forward ms", "Peer ms", "× peer", "With backward ms", "Peer ms", "× peer"]
        table(header, (training(size, args.device) for size in args.sizes[:2]))
        header = ["Step on 4×640×640", "Fused ms", "Torch ms", "× torch", "Fused peak MB", "Torch peak MB"]
        table(
            header, (training_step(name, args.device) for name in ("dark_channel", "adaptive", "visibility"))
        )
    if "methods" in args.parts:
        table(["Size", *METHODS], (methods(size, args.device) for size in args.sizes[:3]))


if __name__ == "__main__":
    main()
