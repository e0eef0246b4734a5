"""Holding out validation scenes, and keeping the state that scores best on them."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..contract.pooling import avg_pool2d
from ..functional.color import luma

_SIDE = 24  # of a signature
_SIMILAR = 0.6  # two signatures with a higher correlation show one scene
_BLOCK = 1024  # signatures that are compared with all others at a time
_CHECKS = 10  # validations per run


def signature(image: Tensor) -> Tensor:
    """Where a float `(C, H, W)` image is brighter than its surroundings. Haze changes that little."""
    grey = F.adaptive_avg_pool2d(luma(image), _SIDE)
    detail = grey - avg_pool2d(grey, 3, 1, 1, count_include_pad=False)
    contrast = avg_pool2d(detail.abs(), 5, 1, 2, count_include_pad=False)
    return F.normalize((detail / (contrast + 1e-3)).flatten(), dim=0)


def group_scenes(signatures: Tensor) -> list[int]:
    """A scene number for each image: the connected components of similar signatures."""
    roots = list(range(len(signatures)))

    def root(i: int) -> int:
        while roots[i] != i:
            roots[i] = roots[roots[i]]
            i = roots[i]
        return i

    for start in range(0, len(signatures), _BLOCK):
        similar = signatures[start : start + _BLOCK] @ signatures.T > _SIMILAR
        for row, other in similar.triu(start + 1).nonzero().tolist():
            roots[root(other)] = root(start + row)
    return [root(i) for i in range(len(roots))]


def hold_out(scenes: list[int], share: float, generator: torch.Generator) -> set[int]:
    """About that fraction of the scenes, but at least one, and never all."""
    distinct = list(dict.fromkeys(scenes))
    count = min(max(1, round(share * len(distinct))), len(distinct) - 1)
    order = torch.randperm(len(distinct), generator=generator)
    return {distinct[i] for i in order[:count].tolist()}


class BestScore(NamedTuple):
    """Scores on the scenes that were held out."""

    before: float
    best: float
    step: int  # of the best; 0 if nothing beat the start


def keep_best(
    layer: nn.Module, training: Iterable[object], steps: int, score: Callable[[], float]
) -> BestScore:
    """Take the steps of `training`, and leave `layer` in the state that had the highest `score`."""
    before = score()
    if math.isnan(before):
        raise ValueError("the validation score is NaN before training; check the validation data for NaN")
    kept = BestScore(before, before, 0)
    state = copy.deepcopy(layer.state_dict())
    for step in _checks(training, steps):
        now = score()
        if now > kept.best:
            kept = BestScore(before, now, step)
            state = copy.deepcopy(layer.state_dict())
    layer.load_state_dict(state)
    return kept


def _checks(training: Iterable[object], steps: int) -> Iterator[int]:
    """Run the training, and pause at evenly spaced steps, including the last."""
    step = 0
    checked = 0
    for step, _ in enumerate(training, 1):
        if step * _CHECKS // steps > checked * _CHECKS // steps:
            checked = step
            yield step
    if checked < step:  # the training ended early
        yield step
