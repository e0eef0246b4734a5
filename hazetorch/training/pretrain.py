"""Training `Adaptive` on synthetic haze. As a program, it reproduces the shipped weights."""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..functional.contract import as_dtype, as_float
from ..functional.resample import resize
from ..methods.adaptive import Adaptive
from ..methods.prior_net import SIDE
from .scenes import SKY, SceneMaker


def _jpeg(image: Tensor, quality: int) -> Tensor:
    buffer = io.BytesIO()
    Image.fromarray(as_dtype(image, torch.uint8).permute(1, 2, 0).numpy()).save(buffer, "JPEG", quality=quality)
    return as_float(torch.from_numpy(np.array(Image.open(buffer))).permute(2, 0, 1))


def _weather(clear: Tensor, depth: Tensor, indoors: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Random haze on a batch of scenes: the hazy images, their targets, transmissions and airlights."""
    count = len(clear)

    def between(low: float, high: float, channels: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(count, channels, 1, 1, generator=rng)

    def chance(probability: float) -> Tensor:
        return between(0, 1) < probability

    def field(cells: int) -> Tensor:
        return resize(torch.randn(count, 1, cells, cells, generator=rng), SIDE, SIDE)

    sky = ((depth - 1) / (SKY - 1)).clamp(0, 1)
    hazy_day, natural = chance(0.86), chance(NATURAL) & ~indoors
    # Natural haze is tinted, uneven, and thickens without end toward the sky; the rest is a plain veil.
    density = torch.where(natural, between(0.5, 3), between(0.12, 1) * between(0.7, 2.1) + indoors * 0.25) * hazy_day
    optical = depth.clamp(max=1) * density * (field(5) * between(0, 0.25) * natural).exp()
    t = (-optical - sky * (natural & hazy_day) * between(0, 3)).exp()
    blue = torch.tensor([-1.0, -0.2, 0.9]).view(3, 1, 1) * torch.where(chance(0.7), 1, -0.7) + between(-0.15, 0.15, 3)
    tint = (blue * between(0, 1) ** 1.5 * 0.26 * natural).exp()
    airlight = torch.where(natural, between(0.5, 0.97), between(0.72, 1)) * tint / tint.amax(1, keepdim=True)
    # Under natural haze the scene is lit by the haze itself, so it is seldom brighter.
    lit = clear ** between(LIFT, 1) * (airlight.mean(1, keepdim=True) * between(1.1, 1.7)).clamp(max=1)
    clear = torch.where(natural & hazy_day, lit, clear)
    glow = (airlight * (1 + field(3) * between(0, 0.06) * natural)).clamp(max=1)
    hazy = torch.lerp(glow, clear, t)
    # What lies behind nearly opaque haze cannot be recovered, so the target keeps that haze.
    target = torch.lerp(glow, clear, (t / 0.2).clamp(max=1) * t ** (KEEP * natural))
    target = torch.lerp(target, hazy, sky * natural)
    grey = chance(0.04)
    hazy, target, airlight = (torch.where(grey, x.mean(1, keepdim=True), x) for x in (hazy, target, airlight))
    hazy = (hazy + torch.randn(SIDE, SIDE, generator=rng) * between(0, 1) ** 3 * 0.008).clamp(0, 1)
    hazy[0] = _jpeg(hazy[0], int(torch.randint(70, 96, (), generator=rng)))
    return hazy, target, t, airlight


NATURAL = 0.5
KEEP=0.15
LIFT=0.7


def _batches(scenes: Tensor, indoors: Tensor, size: int, rng: torch.Generator) -> Iterator[tuple[Tensor, ...]]:
    while True:
        picks = torch.randint(len(scenes), (size,), generator=rng)
        batch = scenes[picks]
        mirror, upend, turn = (torch.rand(3, generator=rng) < torch.tensor([0.5, 0.3, 0.15])).tolist()
        batch = batch.flip([-1] * mirror + [-2] * upend)
        batch = as_float(batch.mT if turn else batch)
        yield _weather(batch[:, :3], batch[:, 3:] * SKY, indoors[picks].view(-1, 1, 1, 1), rng)


def make_scenes(photographs: Sequence[Image.Image], count: int, seed: int) -> Tensor:
    maker, scenes = SceneMaker(photographs, seed), np.empty((count, 4, SIDE, SIDE), np.uint8)
    indoors = np.empty(count, bool)
    for i, scene in enumerate(scenes):
        image, depth, indoors[i] = maker()
        scene[:3], scene[3] = image * 255 + 0.5, (depth / SKY).clip(0, 1) * 255 + 0.5
    return torch.from_numpy(scenes), torch.from_numpy(indoors)


def _loss(layer: Adaptive, hazy: Tensor, target: Tensor, t: Tensor, airlight: Tensor) -> Tensor:
    haze = layer._estimate(hazy, lambda x: x)
    # Unclipped, so that crushed shadows and blown highlights cost something.
    error = torch.lerp(haze.airlight, hazy, 1 / haze.transmission.clamp(0.1, 1)) - target
    pixels = (error.square().mean((1, 2, 3)) + 1e-4).sqrt()
    grey = error.mean(1)
    edges = grey.diff(dim=1).abs().mean((1, 2)) + grey.diff(dim=2).abs().mean((1, 2))
    color = (haze.airlight - airlight).abs().mean((1, 2, 3)) * (1 - t.mean((1, 2, 3)))
    return (pixels + EDGE * edges + 0.15 * color).mean()


EDGE = 1.0
