"""Fine-tuning the default method on hazy images alone."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.checks import check_image, range_problem
from ..contract.precision import as_dtype, as_float
from ..datasets.tensors import downscale
from ..layer.context import Context
from ..methods import Adaptive, Visibility
from ..metrics import HazeRemoval, haze, haze_removal
from .descent import descend
from .pretrain.scenes import random_crop
from .synthesis.sampler import Sampler
from .validation import group_scenes, hold_out, keep_best, signature
from .veil import veil_loss

SIDE = 640  # the long side at which images are kept and measured
_BATCH = 16
_RATE = 5e-4
_MAX_SCORED = 40
_MIN_HAZE = 0.1  # of `metrics.haze`
_MIN_GAIN = 0.005  # in veil


class HazyFit(NamedTuple):
    """What `fit_hazy` achieved.

    The measures are over the held-out images: the median of `veil`, and the worst tenth of the other three.

    Args:
        before: `metrics.haze_removal` of the initial weights.
        after: The same, of the weights that were kept.
        step: The step of those weights. 0 if nothing was gained, and the layer is unchanged.
        held_out: The number of images held out. If it is 0, the measures are of the training images.

    Returns:
        A named tuple.

    Example:
        >>> hazy = HF.add_haze(torch.rand(4, 3, 64, 64), 0.5, 0.9)
        >>> training.fit_hazy(hazetorch.Adaptive(learnable=True), hazy, steps=1).held_out
        1
    """

    before: HazeRemoval
    after: HazeRemoval
    step: int
    held_out: int


def _stored(image: Tensor, index: int) -> Tensor:
    """A checked image as small uint8 RGB on the CPU."""
    if not isinstance(image, Tensor) or image.ndim != 3:
        raise ValueError(f"images must yield (C, H, W) tensors, without targets; item {index} is not one")
    check_image(image)
    if image.is_floating_point() and (problem := range_problem(image)):
        raise ValueError(f"image {index} cannot be used: {problem}")
    small, _ = downscale(as_float(image.detach().cpu()).float(), SIDE)
    return as_dtype(small, torch.uint8).expand(3, -1, -1)


@torch.no_grad()
def _measure(layer: Adaptive, images: list[Tensor]) -> HazeRemoval:
    each = torch.stack([torch.stack(haze_removal(layer(image), image)) for image in images]).cpu()
    veil, crushed, highlights, tint = each.T
    return HazeRemoval(
        veil.nanquantile(0.5), crushed.nanquantile(0.9), highlights.nanquantile(0.1), tint.nanquantile(0.9)
    )


def _score(now: HazeRemoval, before: HazeRemoval) -> float:
    """A lower veil counts only if the other measures stay good, or about as good as they were."""
    damaged = (
        now.crushed > (before.crushed + 0.005).clamp(min=0.02)
        or now.highlights < (before.highlights - 0.02).clamp(max=0.9)
        or now.tint > (before.tint + 1).clamp(min=7)
    )
    gain = float(before.veil - now.veil)
    return 0 if damaged or gain < _MIN_GAIN else gain


def _batches(images: list[Tensor], generator: torch.Generator) -> Iterator[tuple[Tensor, Tensor]]:
    """Thumbnails of random crops, mirrored and at random exposures."""
    sampler = Sampler(_BATCH, generator)
    while True:
        chosen = sampler.integers(len(images), _BATCH).tolist()
        crops = torch.stack([random_crop(images[index], Sampler(1, generator)) for index in chosen])
        crops = torch.where(sampler.bernoulli(0.5), crops, crops.flip(-1))
        hazy = (crops * sampler.uniform(0.85, 1.1)).clamp(0, 1)
        yield hazy, hazy


def _check_hazy(images: list[Tensor], before: HazeRemoval) -> None:
    if math.isnan(before.veil):
        raise ValueError("the images have no texture, so their veil cannot be measured")
    if torch.stack([haze(image) for image in images]).median() < _MIN_HAZE:
        warnings.warn("most of the images do not look hazy; this training darkens clear ones", stacklevel=4)


@torch.enable_grad()
def fit_hazy(
    layer: Adaptive,
    images: Iterable[Tensor],
    *,
    steps: int = 300,
    lr: float | None = None,
    holdout: float = 0.2,
    seed: int = 0,
    progress: Callable[[Iterable[float], int], Iterable[float]] | None = None,
) -> HazyFit:
    """Fine-tune the default method on real hazy images, without ground truth or labels, by `veil_loss`.

    Some scenes are held out, and measured ten times by `metrics.haze_removal`. The layer is left with the
    weights of the lowest veil, among those that do not make shadows, highlights or tint worse.

    Args:
        layer: An `Adaptive` built with `learnable=True`.
        images: `(C, H, W)` images of any sizes, uint8 or floats in [0, 1]. It is iterated once, and each
            image is kept in memory at a long side of 640, in under 1 MB.
        steps: The number of optimizer steps.
        lr: The initial learning rate of Adam, which falls linearly to 0. None is 5e-4.
        holdout: The fraction of the scenes to hold out. Similar images count as one scene.
        seed: Selects those scenes and the training crops.
        progress: Wraps the steps, and is called with them and their number.

    Returns:
        The measures before and after.

    Example:
        >>> hazy = HF.add_haze(torch.rand(4, 3, 64, 64), 0.5, 0.9)
        >>> fit = training.fit_hazy(hazetorch.Adaptive(learnable=True), hazy, steps=2)
        >>> bool(fit.after.veil <= fit.before.veil)
        True
    """
    if not isinstance(layer, Adaptive) or isinstance(layer, Visibility):
        raise TypeError(f"only Adaptive can be fitted to hazy images alone, not {type(layer).__name__}")
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be in [0, 1), not {holdout}")
    stored = [_stored(image, index) for index, image in enumerate(images)]
    if not stored:
        raise ValueError("there is nothing to fit: images is empty")

    generator = torch.Generator().manual_seed(seed)
    scenes = group_scenes(torch.stack([signature(as_float(image)) for image in stored]))
    held_scenes = hold_out(scenes, holdout, generator) if holdout else set()
    training = [image for image, scene in zip(stored, scenes, strict=True) if scene not in held_scenes]
    held = [image for image, scene in zip(stored, scenes, strict=True) if scene in held_scenes]
    candidates = held or training
    device = next(layer.parameters()).device
    order = torch.randperm(len(candidates), generator=generator)[:_MAX_SCORED]
    scored = [candidates[index].to(device) for index in order.tolist()]

    before = _measure(layer, scored)
    _check_hazy(scored, before)
    descent = descend(layer, _batches(training, generator), steps, lr or _RATE, veil_loss)
    # The veil loss would take a gain for veil.
    without_light = Context(options=((layer, "light_correction", 0.0),))
    losses: Iterable[float] = iter(partial(without_light.run, next, descent, None), None)
    if progress:
        losses = progress(losses, steps)
    kept = keep_best(layer, losses, steps, lambda: _score(_measure(layer, scored), before))
    return HazyFit(before, _measure(layer, scored), kept.step, len(held))
