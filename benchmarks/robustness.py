"""The default method on input as people have it: framed, dim, tinted, foggy, at night, or clear."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from hazetorch import metrics

Layer = Callable[[Tensor], Tensor]
Pairs = list[tuple[Tensor, Tensor]]
VEILS = {"grey": (0.8, 0.8, 0.8), "blue": (0.6, 0.72, 0.9), "sand": (0.85, 0.68, 0.42)}


def decibels(image: Tensor, truth: Tensor) -> float:
    return min(float(metrics.psnr(image, truth)), 99)


def levels(image: Tensor) -> Tensor:
    """Rounded as a file would be."""
    return (image * 255).round() / 255


def padded(layer: Layer, left: float, right: float, top: float, bottom: float, value: float) -> Layer:
    """`layer` seeing margins, given as shares of the sides, that are cut off again for scoring."""

    def run(image: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        pads = [
            int(share * n) for share, n in ((left, width), (right, width), (top, height), (bottom, height))
        ]
        result = layer(F.pad(image, pads, value=value))
        return result[..., pads[2] : pads[2] + height, pads[0] : pads[0] + width]

    return run


def bonnet(y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    return y > 0.82 + 0.3 * (x - 0.5) ** 2, 0.06 + 0.04 * x + 0 * y


def stamp(y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    digits = ((y - 0.05).abs() < 0.015) & ((x * 400).sin() > 0.6)
    return ((y - 0.05).abs() < 0.03) & ((x - 0.19).abs() < 0.17), digits.float()


def covered(layer: Layer, hazy: Tensor, clear: Tensor, draw: Callable[..., tuple[Tensor, Tensor]]) -> float:
    """The loss in dB on the pixels that the drawing leaves free."""
    where, paint = draw(torch.linspace(0, 1, hazy.shape[1])[:, None], torch.linspace(0, 1, hazy.shape[2]))
    bare, drawn = (layer(x)[:, ~where, None] for x in (hazy, torch.where(where, paint, hazy)))
    return decibels(bare, clear[:, ~where, None]) - decibels(drawn, clear[:, ~where, None])


def spread(values: list[float], worst: int, digits: int = 1) -> str:
    figures = np.mean(values), np.median(values), np.percentile(values, worst)
    return " / ".join(f"{figure:.{digits}f}" for figure in figures)


def rows(
    layer: Layer, outdoor: Pairs, clear: list[Tensor], fog: list[Tensor], night: list[Tensor]
) -> Iterator[tuple[str, str]]:
    """Mean / median / worst tenth, or a count."""
    bare = [decibels(layer(hazy), truth) for hazy, truth in outdoor]
    changed: dict[str, Layer] = {
        "black bars of H/6": padded(layer, 0, 0, 1 / 6, 1 / 6, 0),
        "zero padding of a quarter": padded(layer, 0, 1 / 4, 0, 1 / 4, 0),
        "grey padding of a quarter": padded(layer, 0, 1 / 4, 0, 1 / 4, 114 / 255),
        "a white border": padded(layer, 0.04, 0.04, 0.05, 0.05, 1),
        "0.4 of the brightness": lambda image: layer(levels(image * 0.4)) / 0.4,
    }
    for name, run in changed.items():
        losses = [before - decibels(run(h), c) for before, (h, c) in zip(bare, outdoor, strict=True)]
        yield f"Loss to {name}, dB", spread(losses, 90)
    for name, draw in (("a dark bonnet", bonnet), ("a black time stamp", stamp)):
        yield f"Loss to {name}, dB", spread([covered(layer, *pair, draw) for pair in outdoor], 90)
    for name, color in VEILS.items():
        light = torch.tensor(color)[:, None, None]
        scores = [decibels(layer(levels(x * 0.55 + light * 0.45)), x) for x in clear]
        yield f"Clear photographs under a {name} veil, dB", spread(scores, 10)
    yield "Clear photographs, dB from the input", spread([decibels(layer(x), x) for x in clear], 10)
    for name, images, limit in (("Road fog", fog, 35), ("Night haze", night, 30)):
        count = sum(decibels(layer(x), x) > limit for x in images)
        yield f"{name} left over {limit} dB from the input", f"{count} of {len(images)}"
