"""Options that several commands share."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..batch.collisions import protect_inputs
from ..io.depth import Unit
from ..io.models import load
from ..layer.base import Dehazer
from ..layer.options import Option
from ..layer.refiners import REFINERS
from ..methods import DEFAULT_METHOD, METHODS, build

METHOD_HELP = f"One of {', '.join(METHODS)}."
Model = Annotated[Path | None, typer.Option(help="A model file from `hazetorch fit`.")]
Device = Annotated[str, typer.Option(help="auto, cpu, cuda, cuda:1 or mps.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Depth = Annotated[Path | None, typer.Option(help="Depth maps named like the images: PNG, TIFF, PFM or .npy.")]
DepthUnit = Annotated[Unit | None, typer.Option(help="What the maps hold. Needed with --depth.")]
DepthScale = Annotated[
    float,
    typer.Option(
        help="Multiplies depth. For disparity, focal length × baseline; for relative, the farthest depth."
    ),
]


def parse_value(text: str) -> Any:
    """A number, a list such as 0.8,0.8,0.9, true, false, none, or else the text."""
    word = text.strip().lower().replace("none", "null")
    try:
        return json.loads(word) if "," not in word else [float(part) for part in word.split(",")]
    except ValueError:
        try:
            return float(word)  # JSON has no .5
        except ValueError:
            return text


def make_layer(method: str | None, model: Path | None, settings: list[str], **flags: Any) -> Dehazer:
    """The layer for a command line. A setting is NAME=VALUE; a name may start with `refine.`."""
    options = {name: value for name, value in flags.items() if value is not None}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {setting!r}")
        options[name.replace("-", "_")] = parse_value(value)
    if model:
        return _stored_layer(model, method, options)
    return build(method or DEFAULT_METHOD, **_with_refiner(options))


def _stored_layer(model: Path, method: str | None, options: dict[str, Any]) -> Dehazer:
    layer = load(model)
    kind = type(layer)
    if method and kind is not METHODS.get(method):
        raise ValueError(f"{model} holds a {kind.__name__} model, not {method}; leave out --method")
    for name, value in options.items():
        if not isinstance(getattr(kind, name, None), Option):
            raise ValueError(f"{name} cannot be set on the {kind.__name__} model in {model}")
        setattr(layer, name, value)
    return layer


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


def check_depth_options(unit: Unit | None, scale: float, beta: object) -> Unit:
    """Transmission is exp(−beta · depth), so neither scale may be left to a guess."""
    if unit is None:
        raise ValueError("--depth needs --depth-unit: m, mm, disparity or relative")
    if beta is None:
        raise ValueError("--depth needs --beta, the attenuation per unit of depth (per metre for m and mm)")
    if not scale > 0:
        raise ValueError(f"--depth-scale must be positive, not {scale}")
    return unit


def check_outputs(outputs: list[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    protect_inputs(inputs, outputs)
    for path in outputs:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; give a file name")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
