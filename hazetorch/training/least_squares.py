"""Fitting the attenuation coefficients to a user's files, scene by scene."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..functional.attenuation import FitReport, explained, solve_groups, solve_moments
from ..functional.scattering import depth_from_transmission
from ..methods.color_attenuation import ColorAttenuation, batch_moments, observable, visible_depth
from .examples import Examples, Pair

_SAMPLES = 60_000  # pixels in all, for a plot


class SceneSamples(NamedTuple):
    name: str
    is_held: bool
    colors: Tensor  # `(C, 1, K)`
    depth: Tensor  # `(1, 1, K)`


class LeastSquares(NamedTuple):
    report: FitReport  # of all examples
    too_far: float  # the fraction of the pixels that was left out
    validated: tuple[float, float, float] | None  # the coefficients fitted without the held-out scenes
    before: float | None  # held-out R² of the initial coefficients
    after: float | None  # and of those
    samples: list[SceneSamples]


def _sample(image: Tensor, depth: Tensor, limit: float, count: int) -> Tensor:
    """Some pixels within the limit, as rows of colour and then depth."""
    rows = torch.cat([image.expand(*image.shape[:-3], 3, -1, -1), depth], -3).movedim(-3, 0).flatten(1)
    rows = rows[:, rows[3] <= limit]
    return rows[
        :, torch.linspace(0, rows.shape[1] - 1, min(count, rows.shape[1]), dtype=torch.float64).long()
    ]


def least_squares(
    layer: ColorAttenuation,
    examples: Examples,
    scenes: list[int],
    held: set[Pair],
    target: Literal["depth", "transmission"],
    seed: int,
    track: Callable[[list[Pair]], Iterable[Pair]],
) -> LeastSquares:
    """Three coefficients cannot overfit, so after validation they are fitted to all examples."""
    generator = torch.Generator().manual_seed(seed)
    limit = visible_depth(layer)
    first = dict(zip(scenes[::-1], examples.pairs[::-1], strict=True))
    index = {scene: i for i, scene in enumerate(dict.fromkeys(scenes))}
    moments = torch.zeros(len(index), 2, 4, 4, dtype=torch.float64, device="cpu")
    rows = defaultdict(list)
    for pair, scene in zip(track(examples.pairs), scenes, strict=True):
        image, values = batch = examples.with_map(pair, generator)
        moments[index[scene]] += batch_moments(layer, batch, target, limit).cpu()
        depth = values if target == "depth" else depth_from_transmission(values, beta=layer.beta)
        rows[scene].append(_sample(image, depth.detach().cpu(), limit, max(_SAMPLES // len(scenes), 50)))

    used = observable(moments, limit)
    is_held = torch.tensor([first[scene] in held for scene in index], device="cpu")
    unseen = used[is_held].sum(0)
    before = explained(unseen, layer.theta.tolist())
    report = solve_groups(used)
    with torch.no_grad():
        layer.theta.copy_(torch.tensor(report.theta))
    try:
        validated = solve_moments(used[~is_held].sum(0)).theta
    except ValueError:  # the training examples alone are rank-deficient
        validated = None
    samples = [
        SceneSamples(
            (pair.hazy or pair.truth).stem, pair in held, *torch.cat(rows[scene], 1)[:, None].split(3)
        )
        for scene, pair in sorted(first.items(), key=lambda item: index[item[0]])
    ]
    too_far = 1 - report.pixels / float(moments[:, :, 0, 0].sum())
    return LeastSquares(
        report, too_far, validated, before, validated and explained(unseen, validated), samples
    )
