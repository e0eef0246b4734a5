"""Training a whole method on hazy and clear pairs."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from ..metrics.reference import paired

_OPTION_RATE = 0.02
_WEIGHT_RATE = 1e-3  # much less, and `strength` does the learning, which suits only the scenes that it saw


def _again_and_again(batches: Iterable[Sequence[Tensor]]) -> Iterator[Sequence[Tensor]]:
    """Until a pass yields nothing. Unlike `itertools.cycle`, it keeps nothing and lets a loader shuffle."""
    empty = False
    while not empty:
        empty = True
        for batch in batches:
            empty = False
            yield batch


def _optimizer(layer: nn.Module, lr: float | None) -> torch.optim.Optimizer:
    groups = []
    for name, parameter in layer.named_parameters():
        if parameter.requires_grad:
            usual = _WEIGHT_RATE if name.endswith(("weight", "bias")) else _OPTION_RATE
            groups.append({"params": [parameter], "lr": lr or usual})
    if not groups:
        raise ValueError("the layer has nothing to train; build it with learnable=True")
    return torch.optim.Adam(groups)


def descend(
    layer: nn.Module, batches: Iterable[Sequence[Tensor]], steps: int, lr: float | None
) -> Iterator[float]:
    """`fit_pairs`, a step at a time."""
    optimizer = _optimizer(layer, lr)
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    device = optimizer.param_groups[0]["params"][0].device
    for step, batch in enumerate(islice(_again_and_again(batches), steps), 1):
        hazy, clear = paired(*(x.to(device) for x in batch))
        loss = (layer(hazy) - clear).square().mean()
        if not loss.isfinite():
            raise ValueError(f"the loss is not finite at step {step}; check that batch for NaN")
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        yield loss.item()
    optimizer.zero_grad()


@torch.enable_grad()
def fit_pairs(
    layer: nn.Module, batches: Iterable[Sequence[Tensor]], *, steps: int = 200, lr: float | None = None
) -> list[float]:
    """Lower the mean squared error of `layer(hazy)` with Adam, and return the loss at each step.

    `batches` yields `(hazy, clear)` and is read again until `steps` are done; an iterator that runs out
    ends training early. The rate falls linearly from `lr`: by default 0.02 for a method's options, and 1e-3
    for the weights of a network.
    """
    losses = list(descend(layer, batches, steps, lr))
    if not losses:
        raise ValueError("there is nothing to fit: batches is empty")
    return losses
