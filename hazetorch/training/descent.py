"""Training a whole method by gradient descent."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice, tee
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from ..contract.masks import Mask, image_mean
from ..contract.modules import evaluating
from ..contract.precision import as_float
from ..metrics.reference import paired
from .validation import keep_best

Batches = Iterable[Sequence[Any]]
Loss = Callable[..., Tensor]

_OPTION_RATE = 0.02
_WEIGHT_RATE = 1e-3  # with a much lower rate only `strength` adapts, which generalises poorly


def _repeat(batches: Batches) -> Iterator[Sequence[Any]]:
    """Iterate repeatedly until a pass is empty. Unlike `itertools.cycle`, it lets a loader reshuffle."""
    empty = False
    while not empty:
        empty = True
        for batch in batches:
            empty = False
            yield batch


def _is_option(name: str) -> bool:
    last = name.rpartition(".")[2]
    return last.startswith("raw_") or last == "theta"


def _optimizer(layer: nn.Module, lr: float | None, options_only: bool) -> torch.optim.Optimizer:
    groups = []
    for name, parameter in layer.named_parameters():
        if parameter.requires_grad and (_is_option(name) or not options_only):
            default = _WEIGHT_RATE if name.endswith(("weight", "bias")) else _OPTION_RATE
            groups.append({"params": [parameter], "lr": lr or default})
    if not groups:
        raise ValueError("the layer has nothing to train; build it with learnable=True")
    return torch.optim.Adam(groups)


def _squared_error(result: Tensor, clear: Tensor, *, mask: Mask = None) -> Tensor:
    result, clear = paired(result, clear, mask)
    return image_mean((result - clear).square(), mask).mean()


def _to_device(value: Any, device: torch.device) -> Any:
    """Move the tensors in nested lists and dicts, as detectors take their targets."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _to_device(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_to_device(item, device) for item in value)
    return value


def _batch_loss(layer: nn.Module, batch: Sequence[Any], loss: Loss) -> Tensor:
    if isinstance(batch, Tensor) or len(batch) not in (2, 3):
        raise ValueError("a batch must be (hazy, target) or (hazy, target, mask)")
    hazy, target, *mask = _to_device(list(batch), next(layer.parameters()).device)
    images = as_float(hazy) if isinstance(hazy, Tensor) else [as_float(image) for image in hazy]
    masked = {"mask": mask[0]} if mask else {}
    value = loss(layer(images, **masked), target, **masked)
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"loss must return a scalar tensor, not {found}")
    return value


def descend(
    layer: nn.Module,
    batches: Batches,
    steps: int,
    lr: float | None,
    loss: Loss = _squared_error,
    options_only: bool = False,
) -> Iterator[float]:
    """`fit_pairs` without validation, a step at a time."""
    optimizer = _optimizer(layer, lr, options_only)
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    trained = [group["params"][0] for group in optimizer.param_groups]
    for step, batch in enumerate(islice(_repeat(batches), steps), 1):
        value = _batch_loss(layer, batch, loss)
        if not value.isfinite():
            raise ValueError(f"the loss is not finite at step {step}; check that batch for NaN")
        if not value.requires_grad:
            raise ValueError("the loss has no gradient; it must not detach the result or use torch.no_grad")
        optimizer.zero_grad()
        value.backward(inputs=trained)
        optimizer.step()
        schedule.step()
        yield value.item()
    optimizer.zero_grad()


@torch.no_grad()
def _validation_loss(layer: nn.Module, batches: Batches, loss: Loss) -> float:
    with evaluating(layer):
        values = [_batch_loss(layer, batch, loss).item() for batch in batches]
    if not values:
        raise ValueError("there is nothing to validate on: validation is empty")
    return fmean(values)


@torch.enable_grad()
def fit_pairs(
    layer: nn.Module,
    batches: Batches,
    *,
    steps: int = 200,
    lr: float | None = None,
    loss: Loss | None = None,
    validation: Batches | None = None,
    options_only: bool = False,
) -> list[float]:
    """Train a learnable layer on hazy images and their targets, with Adam.

    Args:
        layer: A method built with `learnable=True`, or any module that contains one.
        batches: Yields `(hazy, target)` or `(hazy, target, mask)`. It is iterated repeatedly until `steps`
            are done; an iterator that runs out ends training early.
        steps: The number of optimizer steps.
        lr: The initial learning rate, which falls linearly to 0. None is 0.02 for a method's options and
            1e-3 for a network's weights.
        loss: Called as `loss(layer(hazy), target)`, and with `mask=mask` if the batch has one. It returns a
            scalar, and the target can be anything, such as boxes. None is the mean squared error from a
            ground truth image.
        validation: Other batches. Their mean loss is computed at the start and ten times during training, and
            the layer is left in the state with the lowest. If that is the start, there is a warning.
        options_only: Train only the methods' options, such as `strength`, and no network's weights.

    Returns:
        The training loss at each step.

    Example:
        >>> clear = torch.rand(2, 3, 32, 32)
        >>> pairs = [(training.synthesize(clear).hazy, clear)]
        >>> layer = hazetorch.Adaptive(learnable=True)
        >>> len(training.fit_pairs(layer, pairs, steps=3, loss=torch.nn.L1Loss(), options_only=True))
        3
    """
    criterion = _squared_error if loss is None else loss
    _optimizer(layer, lr, options_only)  # fail before any validation
    training, recorded = tee(descend(layer, batches, steps, lr, criterion, options_only))
    kept = None
    if validation is not None:
        held = list(validation) if isinstance(validation, Iterator) else validation
        kept = keep_best(layer, training, steps, lambda: -_validation_loss(layer, held, criterion))
    losses = list(recorded)
    if not losses:
        raise ValueError("there is nothing to fit: batches is empty")
    if kept and kept.step == 0:
        warnings.warn("the validation loss did not fall, so the layer keeps its initial state", stacklevel=3)
    return losses
