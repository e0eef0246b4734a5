"""Haze of many kinds on collaged scenes, and the result that `Adaptive` should aim for."""

import io
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..functional.contract import as_dtype, as_float
from ..functional.resample import resize
from ..methods.prior_net import SIDE
from .scenes import SKY

TWINS = 3  # the last images of a batch repeat the first, with a blown patch added


class Lesson(NamedTuple):
    hazy: Tensor
    target: Tensor
    transmission: Tensor
    airlight: Tensor


def _jpeg(image: Tensor, quality: int) -> Tensor:
    buffer = io.BytesIO()
    Image.fromarray(as_dtype(image, torch.uint8).permute(1, 2, 0).numpy()).save(
        buffer, "JPEG", quality=quality
    )
    return as_float(torch.from_numpy(np.array(Image.open(buffer))).permute(2, 0, 1))


def _with_twins(lesson: Lesson, rng: torch.Generator) -> Lesson:
    lesson = Lesson(*(torch.cat([x, x[:TWINS]]) for x in lesson))
    for i in range(-TWINS, 0):
        y, x = torch.randint(SIDE - 20, (2,), generator=rng).tolist()
        height, width = torch.randint(3, 21, (2,), generator=rng).tolist()
        for image in (lesson.hazy, lesson.target):
            image[i, :, y : y + height, x : x + width] = 1
    return lesson


def add_weather(clear: Tensor, depth: Tensor, indoors: Tensor, rng: torch.Generator) -> Lesson:
    """A batch of scenes under no haze, a plain grey veil, or natural haze.

    Natural haze is tinted and uneven, may start behind a clear foreground, and thickens toward the sky.
    """
    count = len(clear)

    def between(low: float, high: float, channels: int = 1) -> Tensor:
        return low + (high - low) * torch.rand(count, channels, 1, 1, generator=rng)

    def chance(probability: float) -> Tensor:
        return between(0, 1) < probability

    def field(cells: int) -> Tensor:
        return resize(torch.randn(count, 1, cells, cells, generator=rng), SIDE, SIDE)

    sky = ((depth - 1) / (SKY - 1)).clamp(0, 1)
    hazy_day = chance(0.89)
    natural = chance(0.5) & ~indoors & hazy_day
    depth = (depth.clamp(max=1) - depth.amin((2, 3), keepdim=True) * (natural & chance(0.3))).clamp(min=0)
    density = (
        torch.where(natural, between(0.5, 3), between(0.12, 1) * between(0.7, 2.1) + indoors * 0.3) * hazy_day
    )
    t = (
        -depth * density * (field(5) * between(0, 1) ** 2 * 0.45 * natural).exp()
        - sky * natural * between(0, 3)
    ).exp()
    hue = torch.tensor([-1.0, -0.2, 0.9]).view(3, 1, 1) * torch.where(chance(0.75), 1, -0.7) + between(
        -0.15, 0.15, 3
    )
    tint = (hue * between(0, 1) ** 1.25 * 0.3 * natural).exp()
    airlight = torch.where(natural, between(0.5, 0.93), between(0.7, 1)) * tint / tint.amax(1, keepdim=True)
    # Thin haze is more coloured than the horizon, where all wavelengths have scattered.
    glow = torch.lerp(airlight, airlight.amax(1, keepdim=True), sky * between(-0.5, 1).clamp(min=0))
    glow = (glow * (1 + field(3) * between(0, 0.06) * natural)).clamp(max=1)
    # Natural haze lights the scene too: softly, and seldom brighter than itself.
    lit = clear ** between(0.7, 1) * (airlight.mean(1, keepdim=True) * between(1.1, 1.7)).clamp(max=1)
    clear = torch.where(natural, lit, clear)
    dim = clear.where(clear > 0.95, clear * between(0.1, 0.5) + between(0, 0.06))
    clear = torch.where(~hazy_day & chance(0.2), dim, clear)
    hazy = torch.lerp(glow, clear, t)

    # The target keeps the haze that hides too much to undo, a little for a sense of distance, and the sky's.
    target = torch.lerp(glow, clear, (t / 0.2).clamp(max=1) * t ** (0.12 * natural))
    target = torch.lerp(target, hazy, sky * natural)
    # Nor should it be much dimmer than the photograph was exposed for.
    before, after = (x.mean((1, 2, 3), keepdim=True) for x in (hazy, target))
    shortfall = before * torch.where(natural, 0.74, 0.56 * ~indoors) - after
    target = torch.lerp(target, hazy, (shortfall / (before - after).clamp(min=1e-3)).clamp(0, 1))

    lamps = (field(12) - between(2, 2.8)).mul(20).clamp(0, 1) * chance(0.15)
    hazy, target = (x + (1 - x) * lamps for x in (hazy, target))
    grey = chance(0.04)
    hazy, target, airlight = (torch.where(grey, x.mean(1, keepdim=True), x) for x in (hazy, target, airlight))
    hazy = (hazy + torch.randn(SIDE, SIDE, generator=rng) * between(0, 1) ** 3 * 0.008).clamp(0, 1)
    hazy[0] = _jpeg(hazy[0], int(torch.randint(70, 96, (), generator=rng)))
    return _with_twins(Lesson(hazy, target, t, airlight), rng)
