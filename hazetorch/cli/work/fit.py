"""The work of `hazetorch fit`."""

from itertools import tee
from pathlib import Path
from statistics import median
from typing import Any

from ...batch.devices import pick_device
from ...datasets.depth import SUFFIXES, read_transmission
from ...datasets.pairing import pair_paths
from ...datasets.tensors import Reader
from ...formats.collisions import check_distinct
from ...formats.folders import find
from ...formats.images import FORMATS
from ...layer.base import Dehazer
from ...layer.tunable import freeze, make_learnable
from ...methods import Adaptive, ColorAttenuation
from ...models import save
from ...training import recipes
from ...training.examples import Examples, Pair, Split, split
from ...training.validation import keep_best
from ..fit import Fit
from ..terminal import say, track, warn
from . import fit_hazy, fit_theta
from .common import DepthReader, check_outputs, make_layer, make_reader

_SLIGHT_DECIBELS = 0.05


def run(flags: Fit) -> None:
    reader = make_reader(flags)
    has_maps = bool(flags.depth or flags.transmission)
    truths = has_maps or flags.clear
    if (flags.depth and flags.transmission) or not (flags.hazy or (flags.clear and not has_maps)):
        raise ValueError(
            "give --hazy, alone or with one of --depth, --transmission and --clear; or --clear alone"
        )
    depths = DepthReader(flags) if flags.depth else None
    beta = fit_theta.fixed_beta(flags)
    method = flags.method
    if not (method or flags.model):
        method = "color_attenuation" if truths else "adaptive"
    where = pick_device(flags.device)
    layer = make_layer(method, flags.model, [], beta=beta).to(where)
    if has_maps and not isinstance(layer, ColorAttenuation):
        raise ValueError("only color_attenuation fits to depth or transmission; give this method --clear")

    is_linear = isinstance(layer, ColorAttenuation) and (has_maps or not flags.hazy)
    if flags.plot and not is_linear:
        raise ValueError(
            "--plot draws a fit of color_attenuation to --depth, --transmission or --clear alone"
        )
    if flags.plot and flags.plot.suffix.lower() not in FORMATS:
        raise ValueError(f"--plot must name an image, such as fit.png, not {flags.plot}")

    if flags.hazy and not truths:
        if type(layer) is not Adaptive:
            raise ValueError("only adaptive fits to --hazy alone; give this method --clear too")
        paths = fit_hazy.find_hazy(flags.hazy)
        check_outputs([flags.output], paths, flags.overwrite)
        fit_hazy.run(layer.requires_grad_(), paths, reader, flags.holdout, flags.steps, flags.lr, flags.seed)
        _write(layer, flags.output)
        return

    examples = _gather(flags, depths, reader)
    varies = flags.beta if beta is None else None
    table = None if varies in (None, fit_theta.AUTO) else Path(str(varies))
    inputs = [table, *(path for pair in examples.pairs for path in (pair.hazy, pair.truth, pair.clear))]
    outputs = {"-o": flags.output, "--plot": flags.plot}
    check_distinct((Path(flag), path) for flag, path in outputs.items() if path)
    check_outputs(list(filter(None, outputs.values())), filter(None, inputs), flags.overwrite)
    if varies and isinstance(layer, ColorAttenuation):
        examples = fit_theta.with_betas(examples, varies, layer)
    scenes = examples.scenes(track) if flags.holdout or is_linear else []
    parts = _hold_out(examples, scenes, flags.holdout, flags.seed)

    if is_linear and isinstance(layer, ColorAttenuation):
        fit_theta.solve(layer, examples, scenes, parts.held, flags)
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


def _gather(flags: Fit, depths: DepthReader | None, reader: Reader) -> Examples:
    if flags.hazy is None:
        assert flags.clear
        return Examples([Pair(None, path) for path in find(flags.clear)], reader)
    pairs, unmatched = pair_paths(flags.hazy, flags.clear) if flags.clear else ([], [])
    clears = {}
    if maps := flags.depth or flags.transmission:
        clears = dict(pairs)
        pairs, without_map = pair_paths(flags.hazy, maps, "depth" if depths else "transmission", SUFFIXES)
        unmatched += without_map
    for line in dict.fromkeys(unmatched):
        warn(line)
    read_map = (depths or read_transmission) if maps else None
    return Examples([Pair(hazy, truth, clears.get(hazy)) for hazy, truth in pairs], reader, read_map)


def _hold_out(examples: Examples, scenes: list[int], share: float, seed: int) -> Split:
    if share == 0:
        return Split(examples, Examples([], examples.reader), 0, 0)
    parts = split(examples, scenes, share, seed)
    if parts.held_scenes:
        images = f"{len(parts.held.pairs)} of {len(examples.pairs)} images"
        say(f"Holding out {parts.held_scenes} of {parts.scenes} scenes ({images})")
    else:
        warn("warning: all the images show one scene, so none is held out, and a gain cannot be shown")
    return parts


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
