"""Training a whole method on hazy and clear pairs."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from ..contract.masks import Mask, image_mean
from ..metrics.reference import paired

_OPTION_RATE = 0.02
_WEIGHT_RATE = 1e-3  # with a much lower rate only `strength` adapts, which generalises poorly


def _repeat(batches: Iterable[Sequence[Tensor]]) -> Iterator[Sequence[Tensor]]:
    """Iterate repeatedly until a pass is empty. Unlike `itertools.cycle`, it lets a loader reshuffle."""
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
            default = _WEIGHT_RATE if name.endswith(("weight", "bias")) else _OPTION_RATE
            groups.append({"params": [parameter], "lr": lr or default})
    if not groups:
        raise ValueError("the layer has nothing to train; build it with learnable=True")
    return torch.optim.Adam(groups)


def _squared_error(layer: nn.Module, hazy: Tensor, clear: Tensor, mask: Mask = None) -> Tensor:
    hazy, clear = paired(hazy, clear, mask)
    if mask is None:
        return (layer(hazy) - clear).square().mean()
    return image_mean((layer(hazy, mask=mask) - clear).square(), mask).mean()


def descend(
    layer: nn.Module, batches: Iterable[Sequence[Tensor]], steps: int, lr: float | None
) -> Iterator[float]:
    """`fit_pairs`, a step at a time."""
    optimizer = _optimizer(layer, lr)
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    device = optimizer.param_groups[0]["params"][0].device
    for step, batch in enumerate(islice(_repeat(batches), steps), 1):
        loss = _squared_error(layer, *(x.to(device) for x in batch))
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
    """Train a learnable layer on hazy images and their ground truth, with Adam on the mean squared error.

    Args:
        layer: A method built with `learnable=True`, or any module that contains one.
        batches: Yields `(hazy, clear)` or `(hazy, clear, mask)`. It is iterated repeatedly until `steps` are
            done; an iterator that runs out ends training early.
        steps: The number of optimizer steps.
        lr: The initial learning rate, which falls linearly to 0. None is 0.02 for a method's options and
            1e-3 for a network's weights.

    Returns:
        The loss at each step.

    Example:
        >>> clear = torch.rand(2, 3, 32, 32)
        >>> pairs = [(training.synthesize(clear).hazy, clear)]
        >>> len(training.fit_pairs(hazetorch.DarkChannel(learnable=True), pairs, steps=3))
        3
    """
    losses = list(descend(layer, batches, steps, lr))
    if not losses:
        raise ValueError("there is nothing to fit: batches is empty")
    return losses
