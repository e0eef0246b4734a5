"""A user's files as training examples."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract.masks import fill_masked
from ..datasets.tensors import ImagePair, Reader, map_for
from .synthesis import Synthetic, synthesize_with
from .synthesis.presets import Preset
from .validation import group_scenes, hold_out, signature

_SIDE = 512  # images are reduced to this for gradient descent and synthesis
_HAZES = 4  # per clear photograph, for least squares
# Bright haze that leaves the scene's light as it is, so that the photograph is the ground truth.
_DAYLIGHT = Preset(near=(0.15, 0.4), far=(0.3, 1), bend=(0, 1), light=(0.8, 1), tint=(-0.05, 0.05))


def _synthesized(clear: Tensor, generator: torch.Generator) -> Synthetic:
    return synthesize_with(_DAYLIGHT, clear, generator=generator)


class Pair(NamedTuple):
    hazy: Path | None  # None if synthetic haze is added to the ground truth
    truth: Path  # a clear photograph, or a map
    clear: Path | None = None  # beside a map, for validation
    density: float = 1.0  # this image's β over the layer's, which scales its depth


@dataclass(frozen=True)
class Examples:
    pairs: list[Pair]
    reader: Reader
    read_map: Callable[[Path], np.ndarray] | None = None  # if the truths are maps

    def with_truth(self, pair: Pair, generator: torch.Generator) -> ImagePair:
        if pair.hazy:
            return self.reader.pair(pair.hazy, pair.clear or pair.truth, _SIDE)
        clear, mask = self.reader.image(pair.truth, _SIDE)
        return ImagePair(_synthesized(clear, generator).hazy, clear, mask)

    def with_map(self, pair: Pair, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Hazy images and their maps, which are NaN at masked pixels. Synthetic haze gives transmission."""
        if pair.hazy and self.read_map:
            image, mask = self.reader.image(pair.hazy)
            values = map_for(image, self.read_map(pair.truth), pair.hazy, pair.truth)
            return image, fill_masked(values * pair.density, mask, torch.nan)
        clear, mask = self.reader.image(pair.truth, _SIDE)
        made = _synthesized(clear.expand(_HAZES, -1, -1, -1), generator)
        return made.hazy, fill_masked(made.transmission, mask, torch.nan)

    def scenes(self, track: Callable[[list[Path]], Iterable[Path]]) -> list[int]:
        """A scene number for each pair, by content. By name, `a_1` and `a_2` could be one scene or two."""
        views = {pair.truth: pair.hazy if self.read_map and pair.hazy else pair.truth for pair in self.pairs}
        signatures = torch.stack(
            [signature(self.reader.filled(path, _SIDE)) for path in track([*views.values()])]
        )
        numbers = dict(zip(views, group_scenes(signatures), strict=True))
        return [numbers[pair.truth] for pair in self.pairs]

    def only(self, wanted: Iterable[bool]) -> "Examples":
        return replace(self, pairs=[pair for pair, keep in zip(self.pairs, wanted, strict=True) if keep])


class Split(NamedTuple):
    training: Examples
    held: Examples
    held_scenes: int
    scenes: int


def split(examples: Examples, scenes: list[int], share: float, seed: int) -> Split:
    held = hold_out(scenes, share, torch.Generator().manual_seed(seed))
    training = examples.only(scene not in held for scene in scenes)
    return Split(training, examples.only(scene in held for scene in scenes), len(held), len(set(scenes)))
