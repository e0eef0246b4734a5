"""The layer that a command line asks for, and the check of its outputs."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...datasets.depth import DepthFormat, problems_of
from ...datasets.samples import SampleOptions
from ...datasets.tensors import Reader
from ...defaults import DEFAULT_METHOD
from ...formats.collisions import protect_inputs
from ...layer.base import Dehazer
from ...layer.normalized import Normalized
from ...layer.options import Option
from ...layer.refiners import REFINERS
from ...methods import METHODS, REGISTERED, build
from ...models import load
from ..options import parse_bands, parse_value
from ..terminal import warn


def parse_options(settings: list[str] | None, **flags: Any) -> dict[str, Any]:
    options = {name: value for name, value in flags.items() if value is not None}
    for setting in settings or []:
        name, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {setting!r}")
        options[name.replace("-", "_")] = parse_value(value)
    return options


def make_layer(
    method: str | None, models: list[Path] | None, settings: list[str] | None, **flags: Any
) -> Dehazer:
    """The layer for a command line. A setting is NAME=VALUE; a name may start with `refine.`."""
    if models and len(models) > 1:
        raise ValueError("this command takes one --model; evaluate and compare take several")
    options = parse_options(settings, **flags)
    if models:
        return _stored_layer(models[0], method, options)
    method = method or DEFAULT_METHOD
    return build(method, **_with_refiner(_with_subsample(method, options)))


def load_method(model: Path) -> Dehazer:
    """The method in a model file. Image files are not normalised, so `Normalized` is unwrapped."""
    layer = load(model)
    while isinstance(layer, Normalized):
        layer = layer.layer
    return layer


def labelled(models: list[Path] | None) -> dict[str, Path]:
    """Each model under its file's name, or under its path if a method or another model has that name."""
    names = [*(model.name for model in models or []), *METHODS, *REGISTERED, "none"]
    return {x.name if names.count(x.name) == 1 else str(x.absolute()): x for x in models or []}


def _stored_layer(model: Path, method: str | None, options: dict[str, Any]) -> Dehazer:
    layer = load_method(model)
    kind = type(layer)
    if method and kind is not (METHODS | REGISTERED).get(method):
        raise ValueError(f"{model} holds a {kind.__name__} model, not {method}; leave out --method")
    for name, value in options.items():
        if name in ("assume_haze", "light_correction") and name in layer.options():
            kind(**{name: value, "weights": layer.weights})  # type: ignore[arg-type]  # checks the value
        elif not isinstance(getattr(kind, name, None), Option):
            raise ValueError(f"{name} cannot be set on the {kind.__name__} model in {model}")
        setattr(layer, name, value)
    return layer


def _with_subsample(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """`subsample` is an option of the method, of its refiner, or of both."""
    if "subsample" not in options:
        return options
    others = {name: value for name, value in options.items() if name != "subsample"}
    for_refiner = {"refine.subsample": options["subsample"]}
    if method in METHODS and not hasattr(METHODS[method], "subsample"):
        return for_refiner | others
    has_refiner = options.get("refine") in REFINERS or any(name.startswith("refine.") for name in options)
    return for_refiner | options if has_refiner else options


def _with_refiner(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with those that start with `refine.` made into a refiner."""
    options = dict(options)
    inner = {
        name.removeprefix("refine."): options.pop(name)
        for name in list(options)
        if name.startswith("refine.")
    }
    if options.get("refine") == "none":
        options["refine"] = None
    if inner:
        kind = options.get("refine", "guided")
        if kind not in REFINERS:
            raise ValueError(f"{', '.join(inner)} needs --refine guided or matting")
        options["refine"] = REFINERS[kind](**inner)
    return options


def make_reader(flags: Any) -> Reader:
    """It prints each notice once, however often a file is read."""
    return Reader(SampleOptions(parse_bands(flags.bands), flags.bit_depth, flags.linear), cache(warn))


class DepthReader:
    """Reads the maps of `--depth`. It prints each problem once, with the first file that has it."""

    def __init__(self, flags: Any) -> None:
        self.format = DepthFormat(flags.depth_unit, flags.depth_scale)
        self._said: set[str] = set()

    def __call__(self, path: Path) -> np.ndarray:
        depth = self.format.read(path)
        for problem in problems_of(depth):
            if problem not in self._said:
                self._said.add(problem)
                warn(f"warning: {path}: {problem}")
        return depth


def check_outputs(outputs: list[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    protect_inputs(inputs, outputs)
    for path in outputs:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; give a file name")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
