"""The two procedures of gradient descent in `hazetorch fit`, each with its validation score."""

import math
from collections.abc import Callable, Iterator
from statistics import mean, median
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.modules import evaluating
from ..datasets.tensors import ImagePair
from ..layer.base import Dehazer
from ..methods import Adaptive
from ..metrics import psnr
from .descent import descend
from .examples import Examples, Pair
from .pretrain.batches import Batch
from .pretrain.loop import batch_for, train_on_photographs
from .pretrain.loss import errors
from .pretrain.scenes import draw_scenes

_MAX_SCORED = 40  # validation images, which are scored many times
_VALIDATION_BATCHES = 4
_TUNING_RATE = 3e-4
_MAX_PSNR = 60  # an exact result would make the mean infinite


class Descent(NamedTuple):
    losses: Iterator[float]  # each item runs one step
    score: Callable[[], float]  # in dB, on the held-out examples


def _shuffled(pairs: list[Pair], generator: torch.Generator) -> list[Pair]:
    return [pairs[i] for i in torch.randperm(len(pairs), generator=generator).tolist()]


def _device(layer: Dehazer) -> torch.device:
    return next(layer.parameters()).device


def _psnr(layer: Dehazer, pair: ImagePair) -> float:
    device = _device(layer)
    mask = None if pair.mask is None else pair.mask.to(device)
    return float(psnr(layer(pair.hazy.to(device), mask=mask), pair.clear.to(device), mask=mask))


def scorer(held: Examples, generator: torch.Generator) -> Callable[[Dehazer], float]:
    """The mean PSNR of a layer on some of these examples, which must have a ground truth."""
    scored = [held.with_truth(pair, generator) for pair in _shuffled(held.pairs, generator)[:_MAX_SCORED]]

    @torch.no_grad()
    def score(layer: Dehazer) -> float:
        with evaluating(layer):
            return mean(min(_psnr(layer, pair), _MAX_PSNR) for pair in scored)

    return score


def on_pairs(
    layer: Dehazer, training: Examples, held: Examples, steps: int, lr: float | None, seed: int
) -> Descent:
    """Gradient descent on the error of the result. The layer must be learnable."""
    generator = torch.Generator().manual_seed(seed)
    score = scorer(held, generator)

    def batches() -> Iterator[list[Tensor]]:
        while True:
            for pair in _shuffled(training.pairs, generator):
                yield [part for part in training.with_truth(pair, generator) if part is not None]

    return Descent(descend(layer, batches(), steps, lr), lambda: score(layer))


def on_photographs(
    layer: Adaptive, training: Examples, held: Examples, steps: int, lr: float | None, seed: int
) -> Descent:
    """The pretraining procedure, on the user's clear photographs."""
    generator = torch.Generator().manual_seed(seed)
    photographs = [pair.truth for pair in _shuffled(training.pairs, generator)]
    batches: list[Batch] = []
    if held.pairs:
        others = [pair.truth for pair in _shuffled(held.pairs, generator)[:_MAX_SCORED]]
        scenes = draw_scenes(others, _MAX_SCORED, seed, held.reader)
        batches = [
            batch_for({"clear": scenes}, seed, i).to(_device(layer)) for i in range(_VALIDATION_BATCHES)
        ]

    @torch.no_grad()
    def score() -> float:
        return -20 * math.log10(median(float(errors(layer.net, batch).result.mean()) for batch in batches))

    return Descent(
        train_on_photographs(
            layer, photographs, steps=steps, lr=lr or _TUNING_RATE, seed=seed, reader=training.reader
        ),
        score,
    )
