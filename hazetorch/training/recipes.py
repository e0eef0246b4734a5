"""The three ways in which `hazetorch fit` fits a method, each with its score on other examples."""

import math
from collections.abc import Callable, Iterable, Iterator
from statistics import mean, median
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..functional.attenuation import FitReport, explained, solve_moments
from ..layer.base import Dehazer
from ..methods import Adaptive, ColorAttenuation
from ..metrics import psnr
from .descent import descend
from .examples import Examples, Pair
from .pretrain.lessons import Lesson
from .pretrain.loop import lesson_for, train_on_photographs
from .pretrain.loss import errors
from .pretrain.scenes import draw_scenes

_MOST_SCORED = 40  # pictures, since they are scored many times
_LESSONS = 4
_TUNING_RATE = 3e-4
_BEST_DECIBELS = 60  # or one untouched picture would make the mean infinite


class Descent(NamedTuple):
    losses: Iterator[float]  # a step is taken for each
    score: Callable[[], float]  # in dB, on the held-out examples


class LeastSquares(NamedTuple):
    report: FitReport  # of all examples
    before: float | None  # R² on the held-out examples: of the coefficients that the layer had,
    after: float | None  # and of those that the other examples give


def _shuffled(pairs: list[Pair], generator: torch.Generator) -> list[Pair]:
    return [pairs[i] for i in torch.randperm(len(pairs), generator=generator).tolist()]


def least_squares(
    layer: ColorAttenuation,
    examples: Examples,
    held: Examples,
    target: Literal["depth", "transmission"],
    seed: int,
    track: Callable[[list[Pair]], Iterable[Pair]],
) -> LeastSquares:
    """Three coefficients cannot overfit, so once they are scored, all examples decide them."""
    generator = torch.Generator().manual_seed(seed)
    is_held = set(held.pairs)
    seen, unseen = torch.zeros(2, 4, 4, dtype=torch.float64, device="cpu")
    for pair in track(examples.pairs):
        moments = unseen if pair in is_held else seen
        moments += layer._moments(examples.with_map(pair, generator), target)

    before = explained(unseen, layer.theta.tolist())
    report = solve_moments(seen + unseen)
    with torch.no_grad():
        layer.theta.copy_(torch.tensor(report.theta))
    try:
        return LeastSquares(report, before, explained(unseen, solve_moments(seen).theta))
    except ValueError:  # the others alone do not decide them
        return LeastSquares(report, None, None)


def _device(layer: Dehazer) -> torch.device:
    return next(layer.parameters()).device


def on_pairs(
    layer: Dehazer, training: Examples, held: Examples, steps: int, lr: float | None, seed: int
) -> Descent:
    """Gradient descent on the error of the result. The layer must be learnable."""
    generator = torch.Generator().manual_seed(seed)
    scored = [held.with_truth(pair, generator) for pair in _shuffled(held.pairs, generator)[:_MOST_SCORED]]

    def batches() -> Iterator[tuple[Tensor, Tensor]]:
        while True:
            for pair in _shuffled(training.pairs, generator):
                yield training.with_truth(pair, generator)

    @torch.no_grad()
    def score() -> float:
        decibels = (psnr(layer(hazy.to(_device(layer))).cpu(), clear) for hazy, clear in scored)
        return mean(min(float(value), _BEST_DECIBELS) for value in decibels)

    return Descent(descend(layer, batches(), steps, lr), score)


def on_photographs(
    layer: Adaptive, training: Examples, held: Examples, steps: int, lr: float | None, seed: int
) -> Descent:
    """The lessons that made the shipped weights, on the user's clear photographs."""
    generator = torch.Generator().manual_seed(seed)
    photographs = [pair.truth for pair in _shuffled(training.pairs, generator)]
    lessons: list[Lesson] = []
    if held.pairs:
        others = [pair.truth for pair in _shuffled(held.pairs, generator)[:_MOST_SCORED]]
        scenes = draw_scenes(others, _MOST_SCORED, seed)
        lessons = [lesson_for(scenes, seed, i).to(_device(layer)) for i in range(_LESSONS)]

    @torch.no_grad()
    def score() -> float:
        return -20 * math.log10(median(float(errors(layer.net, lesson).result.mean()) for lesson in lessons))

    return Descent(
        train_on_photographs(layer, photographs, steps=steps, lr=lr or _TUNING_RATE, seed=seed), score
    )
