"""Holding scenes out of a fit, and keeping the state that does best on them."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..functional.color import luma

_SIDE = 24  # of a signature
_ALIKE = 0.6  # the correlation of two signatures from which they are of one scene
_BLOCK = 1024  # signatures that are compared with all others at a time
_CHECKS = 10  # in a run


def signature(image: Tensor) -> Tensor:
    """Where a float `(C, H, W)` image is brighter than its surroundings. Haze changes that little."""
    grey = F.adaptive_avg_pool2d(luma(image), _SIDE)
    detail = grey - F.avg_pool2d(grey, 3, 1, 1, count_include_pad=False)
    contrast = F.avg_pool2d(detail.abs(), 5, 1, 2, count_include_pad=False)
    return F.normalize((detail / (contrast + 1e-3)).flatten(), dim=0)


def group_scenes(signatures: Tensor) -> list[int]:
    """A number for each picture's scene. Pictures that look alike share it, also by way of others."""
    leaders = list(range(len(signatures)))

    def leader(i: int) -> int:
        while leaders[i] != i:
            leaders[i] = leaders[leaders[i]]
            i = leaders[i]
        return i

    for start in range(0, len(signatures), _BLOCK):
        alike = signatures[start : start + _BLOCK] @ signatures.T > _ALIKE
        for row, other in alike.triu(start + 1).nonzero().tolist():
            leaders[leader(other)] = leader(start + row)
    return [leader(i) for i in range(len(leaders))]


def hold_out(scenes: list[int], share: float, generator: torch.Generator) -> set[int]:
    """About that share of the scenes, but at least one, and never all."""
    distinct = list(dict.fromkeys(scenes))
    count = min(max(1, round(share * len(distinct))), len(distinct) - 1)
    order = torch.randperm(len(distinct), generator=generator)
    return {distinct[i] for i in order[:count].tolist()}


class Verdict(NamedTuple):
    """Scores on the scenes that were held out."""

    before: float
    best: float
    step: int  # of the best; 0 if nothing beat the start


def keep_best(
    layer: nn.Module, training: Iterable[object], steps: int, score: Callable[[], float]
) -> Verdict:
    """Take the steps of `training`, and leave `layer` in the state that had the highest `score`."""
    before = score()
    verdict = Verdict(before, before, 0)
    state = copy.deepcopy(layer.state_dict())
    for step in _checks(training, steps):
        now = score()
        if now > verdict.best:
            verdict = Verdict(before, now, step)
            state = copy.deepcopy(layer.state_dict())
    layer.load_state_dict(state)
    return verdict


def _checks(training: Iterable[object], steps: int) -> Iterator[int]:
    """Run it, and stop at evenly spread steps, the last among them."""
    for step, _ in enumerate(training, 1):
        if step * _CHECKS // steps > (step - 1) * _CHECKS // steps:
            yield step
