"""The launches of each kind of work at 1080p, recorded without a card."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import hazetorch
from dry_run import Binary, Launch, record
from hazetorch.contract.ycbcr import Standard, YCbCr
from hazetorch.functional.attenuation import depth_moments
from hazetorch.methods import METHODS
from hazetorch.methods.color_attenuation import batch_moments

HEIGHT = 1080
WIDTH = 1920
PIXELS = HEIGHT * WIDTH
_COMMON_SIZES = [
    (1080, 1920),
    (480, 640),
    (3024, 4032),
    (4032, 3024),
    (720, 1280),
    (4000, 6000),
    (375, 500),
    (427, 640),
]


class Cost(NamedTuple):
    """Bytes and instructions are per pixel of one image."""

    launches: float
    bytes: float
    instructions: float = 0
    least_seconds: float = 0


def image(dtype: torch.dtype = torch.float32, *, count: int = 1, interleaved: bool = False) -> Tensor:
    layout = torch.channels_last if interleaved else torch.contiguous_format
    return torch.empty(count, 3, HEIGHT, WIDTH, dtype=dtype, device="meta", memory_format=layout)


def planes(hazy: Tensor) -> YCbCr:
    """Those of a 4:2:0 image of this size."""
    luma = hazy[:, :1].detach().byte().contiguous()
    return YCbCr(luma, hazy[:, 1:, ::2, ::2].detach().byte().contiguous(), Standard())


def bytes_per_pixel(launches: list[Launch]) -> float:
    return sum(launch.bytes for launch in launches) / PIXELS


def cost(launches: list[Launch]) -> Cost:
    return Cost(len(launches), bytes_per_pixel(launches))


def of_layer(layer: Callable[[Any], Any], hazy: Tensor | YCbCr, *, kernels: bool = True) -> list[Launch]:
    """With the backward pass if the image requires a gradient."""

    def call() -> None:
        result = layer(hazy)
        if isinstance(hazy, Tensor) and hazy.requires_grad:
            torch.autograd.grad(result, hazy, result)

    return record(call, kernels=kernels)


def of_matting(hazy: Tensor, measure: Callable[[list[Launch]], Cost]) -> tuple[Cost, Cost]:
    """All of `DarkChannel` but the iterations; and one iteration, with its tenth of a convergence check."""
    refiners = (hazetorch.SoftMatting(early_exit=False, max_iterations=limit) for limit in (10, 20))
    ten, twenty = (measure(of_layer(hazetorch.DarkChannel(refine=refine), hazy)) for refine in refiners)
    setup = Cost(*(2 * a - b for a, b in zip(ten, twenty, strict=True)))
    return setup, Cost(*((b - a) / 10 for a, b in zip(ten, twenty, strict=True)))


def of_fit() -> list[Launch]:
    """One batch of `ColorAttenuation.fit`."""
    layer = hazetorch.ColorAttenuation().to("meta")
    batch = image(), torch.empty(1, 1, HEIGHT, WIDTH, device="meta")
    total = torch.empty(2, 4, 4, dtype=torch.float64, device="meta")
    return record(lambda: total.add_(batch_moments(layer, batch, "depth", 3.0)))


def of_frames(frames: int) -> list[Launch]:
    """A batch of video frames, after the first batch."""
    video = hazetorch.VideoDehazer(hazetorch.Adaptive().to("meta"))
    batch = image(torch.uint8, count=frames)
    record(lambda: video.batch(batch))
    return record(lambda: video.batch(batch))


def binaries(layer: Callable[[Tensor], Tensor]) -> int:
    """How many Triton compiles for uint8 images of 128 sizes."""
    draw = random.Random(0).randint
    sizes = [(draw(200, 2200), draw(200, 3000)) for _ in range(120)] + _COMMON_SIZES
    images = (torch.empty(1, 3, *size, dtype=torch.uint8, device="meta") for size in sizes)
    return len({launch.binary for hazy in images for launch in of_layer(layer, hazy)} - {None})


def all_binaries(hazy: Tensor) -> set[Binary]:
    """Those of every kernel: for images like this as bytes, and as floats with a mask and gradients."""
    exact = hazetorch.GuidedFilter(radius=60, subsample=1)
    colored = hazetorch.GuidedFilter(radius=60, guide="color")
    matting = hazetorch.SoftMatting(early_exit=False, max_iterations=1)
    layers = [kind(learnable=True) for kind in METHODS.values()]
    layers += [hazetorch.DarkChannel(patch_size=151, refine=refine) for refine in (exact, colored, matting)]
    video = hazetorch.VideoDehazer(hazetorch.Visibility().to("meta"))

    def call() -> None:
        floats = hazy.detach().requires_grad_()
        for layer in layers:
            with torch.no_grad():
                layer.to("meta")(hazy.byte())
            layer(floats, mask=hazy[:, :1] > 0).sum().backward()
        hazetorch.Adaptive().to("meta")(floats).sum().backward()
        with torch.no_grad():
            hazetorch.Adaptive(denoise=0).to("meta")(hazy)
            for kind in (hazetorch.Adaptive, hazetorch.Visibility):
                kind().to("meta")(planes(hazy))
        video.step(hazy)
        depth_moments(hazy, hazy[:, :1])

    return {launch.binary for launch in record(call) if launch.binary}
