"""The work of `hazetorch fit --hazy` without ground truth."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from ...datasets.tensors import Reader
from ...formats.filetypes import MEDIA, missing_suffix
from ...formats.folders import find
from ...formats.video import CONTAINERS
from ...methods import Adaptive
from ...training.unsupervised import SIDE, HazyFit, fit_hazy
from ..terminal import say, track, warn

_MAX_IMAGES = 500
_MAX_FRAMES = 60  # of one video


def find_hazy(folder: Path) -> list[Path]:
    """The images and videos to read, evenly spaced if there are many."""
    paths = [path for path in find(folder, MEDIA) if path == folder or missing_suffix(path) is not None]
    if len(paths) <= _MAX_IMAGES:
        return paths
    say(f"Using {_MAX_IMAGES} of the {len(paths)} files, evenly spaced")
    return [paths[index * len(paths) // _MAX_IMAGES] for index in range(_MAX_IMAGES)]


def _images(paths: list[Path], reader: Reader) -> Iterator[Tensor]:
    frames = min(_MAX_FRAMES, -(-_MAX_IMAGES // max(len(paths), 1)))
    for path in track(paths):
        try:
            is_video = path.suffix.lower() in CONTAINERS
            yield from reader.frames(path, frames, SIDE) if is_video else [reader.filled(path, SIDE)]
        except ValueError as error:
            if len(paths) == 1:
                raise
            warn(f"left out: {error}")


def _say_measures(fit: HazyFit) -> None:
    lines = (
        ("veil left, median", "{:.3f}"),
        ("crushed to black, worst tenth", "{:.1%}"),
        ("highlights kept, worst tenth", "{:.2f}"),
        ("tint in levels, worst tenth", "{:.1f}"),
    )
    for (name, form), before, after in zip(lines, fit.before, fit.after, strict=True):
        if torch.isnan(before):
            say(f"{name}: cannot be measured on these images")
        else:
            say(f"{name}: {form.format(before.item())} before, {form.format(after.item())} after")


def run(
    layer: Adaptive,
    paths: list[Path],
    reader: Reader,
    holdout: float,
    steps: int,
    lr: float | None,
    seed: int,
) -> None:
    fit = fit_hazy(
        layer, _images(paths, reader), steps=steps, lr=lr, holdout=holdout, seed=seed, progress=track
    )
    if fit.held_out:
        say(f"On {fit.held_out} held-out images:")
    else:
        warn("warning: no scene is held out, so these measures are of the training images")
    _say_measures(fit)
    if fit.step == 0:
        say("Nothing was gained, so the model is the one that you began with")
    else:
        say(f"Keeping the weights of step {fit.step} of {steps}")
