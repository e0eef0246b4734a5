"""The work of `hazetorch fit` by least squares: each image's β, and the report on θ."""

import copy
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

import torch

from ...datasets.attenuation import read_betas
from ...datasets.tensors import map_for
from ...formats.encode import write_picture
from ...formats.picture import Picture
from ...functional.visibility import estimate_attenuation
from ...methods import ColorAttenuation
from ...training.examples import Examples
from ...training.least_squares import LeastSquares, least_squares
from ...training.recipes import scorer
from ..fit import Fit
from ..terminal import say, track, warn
from .fit_plot import plot

AUTO = "auto"
_SLIGHT_R2 = 0.002


def fixed_beta(flags: Fit) -> float | None:
    """The number that `--beta` gives. None if it is absent, `auto` or a file."""
    if flags.beta is None:
        if flags.depth:
            raise ValueError("--depth needs --beta: the attenuation per unit of depth, auto, or a CSV file")
        return None
    with suppress(ValueError):
        return float(flags.beta)
    if flags.beta != AUTO and not Path(flags.beta).is_file():
        raise ValueError(f"--beta takes a number, auto or a CSV file, and {flags.beta} is none of them")
    if not flags.depth:
        raise ValueError("auto or a CSV file for --beta needs --depth")
    return None


def _measured_betas(examples: Examples, device: torch.device) -> dict[Path, float]:
    betas = {}
    for pair in track(examples.pairs):
        assert pair.hazy and examples.read_map
        image, mask = examples.reader.image(pair.hazy)
        depth = map_for(image, examples.read_map(pair.truth), pair.hazy, pair.truth)
        valid = None if mask is None else mask.to(device)
        air = estimate_attenuation(image.to(device), depth.to(device), mask=valid)
        if air.determined:
            betas[pair.hazy] = float(air.beta)
    if not betas:
        raise ValueError(
            "the depth determines the haze of no image, as when nothing is far or the air is clear; "
            "give --beta a number"
        )
    return betas


def with_betas(examples: Examples, source: str, layer: ColorAttenuation) -> Examples:
    """The examples that have a β, each with its density relative to the median, which the layer gets."""
    if source == AUTO:
        betas = _measured_betas(examples, layer.theta.device)
        reason = "its depth does not determine its haze"
    else:
        betas = read_betas(Path(source), [pair.hazy for pair in examples.pairs if pair.hazy])
        reason = f"{source} has no value for it"
    layer.beta = typical = median(betas.values())
    pairs = []
    for pair in examples.pairs:
        if pair.hazy in betas:
            pairs.append(pair._replace(density=betas[pair.hazy] / typical))
        else:
            warn(f"{pair.hazy}: left out, because {reason}")
    say(
        f"beta from {min(betas.values()):.4g} to {max(betas.values()):.4g}; "
        f"the model gets the median, {typical:.4g}"
    )
    return replace(examples, pairs=pairs)


def _say_fit(fit: LeastSquares) -> None:
    report = fit.report
    theta = ", ".join(f"{value:.5g}" for value in report.theta)
    say(f"theta ({theta}), sigma {report.sigma:.4g}, R2 {report.r2:.3f}, {report.pixels:,} pixels")
    if fit.too_far >= 0.005:
        say(f"{fit.too_far:.0%} of the pixels lie beyond the visibility, and were left out")
    if report.interval is None:
        warn("warning: theta has no interval, which needs three scenes in colour; it may not suit others")
        return
    spans = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in report.interval)
    say(f"95% interval, from resampling {len(fit.samples)} scenes: {spans}")
    for i, (low, high) in enumerate(report.interval):
        if i and low < 0 < high:
            warn(f"warning: these scenes do not determine the sign of theta[{i}]; add more")


def _say_restoration(start: ColorAttenuation, fit: LeastSquares, held: Examples, seed: int) -> None:
    score = scorer(held, torch.Generator().manual_seed(seed))
    before = score(start)
    with torch.no_grad():
        start.theta.copy_(torch.tensor(fit.validated))
    after = score(start)
    say(f"held-out PSNR: {before:.2f} dB before, {after:.2f} dB after")
    if after < before:
        warn(
            "warning: the error of the restored images grew; the coefficients that you began with are better"
        )


def solve(layer: ColorAttenuation, examples: Examples, scenes: list[int], held: Examples, flags: Fit) -> None:
    start = copy.deepcopy(layer)
    if flags.depth and not flags.model:  # the published θ gives optical depth, and not the user's unit
        with torch.no_grad():
            start.theta /= start.beta
            layer.theta.copy_(start.theta)
    target = "depth" if flags.depth else "transmission"
    fit = least_squares(layer, examples, scenes, set(held.pairs), target, flags.seed, track)  # type: ignore[arg-type]
    _say_fit(fit)
    if flags.plot:
        write_picture(flags.plot, Picture(plot(fit.samples, fit.report.theta)))
    if not held.pairs:
        return
    if fit.before is None or fit.after is None:
        warn("warning: there is no held-out R2, since the depths or the colours vary too little")
        return
    say(f"held-out R2: {fit.before:.3f} before, {fit.after:.3f} after")
    if fit.after < fit.before + _SLIGHT_R2:
        say("Nothing was gained on the held-out scenes: the coefficients that you began with do as well")
    if (
        flags.clear
        and (with_truth := held.only(bool(pair.clear or not pair.hazy) for pair in held.pairs)).pairs
    ):
        _say_restoration(start, fit, with_truth, flags.seed)
