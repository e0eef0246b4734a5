"""How far a network is from a lesson."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...contract.steady import unchanged
from ...functional.guided import evaluate_affine
from ...functional.resample import resize
from ...methods.adaptive.network import GRID
from ...methods.adaptive.parts import Network
from .lessons import PANNED, Lesson, sample


class Errors(NamedTuple):
    """Each has a value for every image, or every second view."""

    result: Tensor  # RMS of the dehazed picture
    model: Tensor  # of the transmission and the airlight, which the result alone leaves open
    jitter: Tensor  # between a scene and its pan
    sway: Tensor  # between a scene, and its crop with near objects

    def total(self) -> Tensor:
        return self.result.mean() + self.model.mean() + 4 * self.jitter.mean() + 0.7 * self.sway.mean()


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).mean((1, 2, 3)) / weight.mean((1, 2, 3)).clamp(min=0.01)


def errors(net: Network, lesson: Lesson) -> Errors:
    reading = net(lesson.hazy, lesson.cover, unchanged)
    model = net.follow_edges(reading.color, reading.transmission)
    t = evaluate_affine(lesson.color, resize(model, GRID, GRID)).clamp(min=0.1)
    light = resize(reading.airlight.contiguous(), GRID, GRID)
    # Above 1 it is right where the air is clear. Elsewhere it counts, or an idle network would learn nothing.
    t = torch.where(lesson.transmission > 0.99, t.clamp(max=1), t)
    boost = 1 / t - 1
    wanted = 1 / lesson.transmission - 1
    exposure = (lesson.color.amax((1, 2, 3)) * 1.2).clamp(0.3, 1)

    change = (lesson.color - light) * boost
    error = change - (lesson.color - lesson.airlight) * wanted
    result = (_mean(error * error, lesson.counted) / exposure.square() + 2e-5).sqrt()

    t_error = _mean((t / lesson.transmission).log().abs(), lesson.counted)
    light_error = (light - lesson.airlight).abs().mean(1, keepdim=True) * (1 - lesson.transmission)
    model_error = 0.04 * t_error + 0.18 * _mean(light_error, lesson.counted) / exposure

    seconds = slice(-len(lesson.firsts), None)
    maps = torch.cat([boost, light * boost], 1)
    gap = maps[seconds] - sample(maps[lesson.firsts], lesson.places)
    gap = lesson.color[seconds] * gap[:, :1] - gap[:, 1:]
    disagreement = _mean(gap.abs(), lesson.shared) / exposure[seconds]
    return Errors(result, model_error, disagreement[:PANNED], disagreement[PANNED:])
