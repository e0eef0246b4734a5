"""The work of `hazetorch fit`."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import tee
from pathlib import Path
from statistics import median
from typing import Any, Literal

from ...batch.devices import pick_device
from ...datasets.attenuation import read_betas
from ...datasets.depth import SUFFIXES, read_depth, read_transmission
from ...datasets.pairing import pair_paths
from ...datasets.tensors import Reader
from ...defaults import Unit
from ...formats.folders import find
from ...layer.base import Dehazer
from ...layer.tunable import freeze, make_learnable
from ...methods import Adaptive, ColorAttenuation
from ...models import save
from ...training import recipes
from ...training.examples import Examples, Pair, Split, split
from ...training.validation import keep_best
from ..fit import Fit
from ..options import check_depth_options
from ..terminal import say, track, warn
from . import fit_hazy
from .common import check_outputs, make_layer, make_reader

_SLIGHT_DECIBELS = 0.05
_SLIGHT_R2 = 0.002


def run(flags: Fit) -> None:
    reader = make_reader(flags)
    has_maps = bool(flags.depth or flags.transmission)
    truths = sum(folder is not None for folder in (flags.depth, flags.transmission, flags.clear))
    if truths > 1 or not (flags.hazy or flags.clear):
        raise ValueError(
            "give --hazy, alone or with one of --depth, --transmission and --clear; or --clear alone"
        )
    unit = check_depth_options(flags.depth_unit, flags.depth_scale, flags.beta) if flags.depth else None
    method = flags.method
    if not (method or flags.model):
        method = "color_attenuation" if truths else "adaptive"
    where = pick_device(flags.device)
    table = _beta_table(flags.beta, has_depth=bool(flags.depth))
    beta = None if table or not flags.beta else float(flags.beta)
    layer = make_layer(method, flags.model, [], beta=beta).to(where)
    if has_maps and not isinstance(layer, ColorAttenuation):
        raise ValueError("only color_attenuation fits to depth or transmission; give this method --clear")

    if flags.hazy and not truths:
        if type(layer) is not Adaptive:
            raise ValueError("only adaptive fits to --hazy alone; give this method --clear too")
        paths = fit_hazy.find_hazy(flags.hazy)
        check_outputs([flags.output], paths, flags.overwrite)
        fit_hazy.run(layer.requires_grad_(), paths, reader, flags.holdout, flags.steps, flags.lr, flags.seed)
        _write(layer, flags.output)
        return

    examples = _gather(flags, unit, reader)
    inputs = [table, *(path for pair in examples.pairs for path in (pair.hazy, pair.truth))]
    check_outputs([flags.output], filter(None, inputs), flags.overwrite)
    if table and isinstance(layer, ColorAttenuation):
        examples, layer.beta = _with_betas(examples, table)
    parts = _hold_out(examples, flags.holdout, flags.seed)

    if isinstance(layer, ColorAttenuation) and (has_maps or not flags.hazy):
        _solve(layer, examples, parts.held, "depth" if flags.depth else "transmission", flags.seed)
    else:
        recipe: Any = recipes.on_photographs
        if type(layer) is not Adaptive or flags.hazy:
            recipe = recipes.on_pairs
            make_learnable(layer)
            layer.to(where).train().requires_grad_()
        descent = recipe(layer, parts.training, parts.held, flags.steps, flags.lr, flags.seed)
        _descend(layer, descent, flags.steps, parts)
    _write(layer, flags.output)


def _write(layer: Dehazer, output: Path) -> None:
    freeze(layer)
    save(layer, output)
    say(f"Wrote {output}")


def _gather(flags: Fit, unit: Unit | None, reader: Reader) -> Examples:
    if flags.hazy is None:
        assert flags.clear
        return Examples([Pair(None, path) for path in find(flags.clear)], reader)
    if flags.depth and unit:
        pairs, unmatched = pair_paths(flags.hazy, flags.depth, "depth", SUFFIXES)
        read_map = partial(read_depth, unit=unit, scale=flags.depth_scale)
    elif flags.transmission:
        pairs, unmatched = pair_paths(flags.hazy, flags.transmission, "transmission", SUFFIXES)
        read_map = partial(read_transmission)
    else:
        assert flags.clear
        pairs, unmatched = pair_paths(flags.hazy, flags.clear)
        read_map = None
    for line in unmatched:
        warn(line)
    return Examples([Pair(*pair) for pair in pairs], reader, read_map)


def _beta_table(beta: str | None, has_depth: bool) -> Path | None:
    """The file that `--beta` names, or None if it is a number or absent."""
    with suppress(ValueError):
        float(beta or 0)
        return None
    if not Path(str(beta)).is_file():
        raise ValueError(f"--beta takes a number or a CSV file, and {beta} is neither")
    if not has_depth:
        raise ValueError("a CSV file for --beta needs --depth")
    return Path(str(beta))


def _with_betas(examples: Examples, table: Path) -> tuple[Examples, float]:
    """The examples that the table lists, each with its density relative to the median β; and that median."""
    betas = read_betas(table, [pair.hazy for pair in examples.pairs if pair.hazy])
    typical = median(betas.values())
    pairs = []
    for pair in examples.pairs:
        if pair.hazy in betas:
            pairs.append(pair._replace(density=betas[pair.hazy] / typical))
        else:
            warn(f"{pair.hazy}: left out, because {table} has no value for it")
    say(
        f"beta from {min(betas.values()):.4g} to {max(betas.values()):.4g}; "
        f"the model gets the median, {typical:.4g}"
    )
    return replace(examples, pairs=pairs), typical


def _hold_out(examples: Examples, share: float, seed: int) -> Split:
    if share == 0:
        return Split(examples, Examples([], examples.reader), 0, 0)
    parts = split(examples, examples.scenes(track), share, seed)
    if parts.held_scenes:
        images = f"{len(parts.held.pairs)} of {len(examples.pairs)} images"
        say(f"Holding out {parts.held_scenes} of {parts.scenes} scenes ({images})")
    else:
        warn("warning: all the images show one scene, so none is held out, and a gain cannot be shown")
    return parts


def _solve(
    layer: ColorAttenuation,
    examples: Examples,
    held: Examples,
    target: Literal["depth", "transmission"],
    seed: int,
) -> None:
    report, before, after = recipes.least_squares(layer, examples, held, target, seed, track)
    theta = ", ".join(f"{value:.5g}" for value in report.theta)
    say(f"theta ({theta}), sigma {report.sigma:.4g}, R2 {report.r2:.3f}, {report.pixels:,} pixels")
    if before is None or after is None:
        if held.pairs:
            warn("warning: there is no held-out R2, since the depths or the colours vary too little")
        return
    say(f"held-out R2: {before:.3f} before, {after:.3f} after")
    if after < before + _SLIGHT_R2:
        say("Nothing was gained on the held-out scenes: the coefficients that you began with do as well")


def _say_losses(losses: list[float]) -> None:
    span = max(1, len(losses) // 5)
    say(f"training loss from {median(losses[:span]):.4g} to {median(losses[-span:]):.4g}")


def _descend(layer: Dehazer, descent: recipes.Descent, steps: int, parts: Split) -> None:
    training = track(descent.losses, steps)
    if not parts.held_scenes:
        _say_losses(list(training))
        return
    training, losses = tee(training)
    kept = keep_best(layer, training, steps, descent.score)
    _say_losses(list(losses))
    say(f"held-out PSNR: {kept.before:.2f} dB before, {kept.best:.2f} dB after")
    if kept.step == 0:
        say("Nothing was gained on the held-out scenes, so the model is the one that you began with")
    elif kept.best < kept.before + _SLIGHT_DECIBELS:
        say("Nothing was gained on the held-out scenes that is visible")
    else:
        say(f"Keeping the weights of step {kept.step} of {steps}")
