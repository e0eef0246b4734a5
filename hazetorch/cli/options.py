"""Options that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ..defaults import METHOD_NAMES, Unit

METHOD_HELP = f"One of {', '.join(METHOD_NAMES)}."
Models = Annotated[list[Path] | None, typer.Option(help="A model file, as from `hazetorch fit`.")]
Imports = Annotated[
    list[str] | None,
    typer.Option("--import", help="A module or a .py file that registers a method of your own. Repeatable."),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", help="Any option of the method, as t0=0.2 or refine.eps=0.01.")
]
Device = Annotated[str, typer.Option(help="auto, cpu, cuda, cuda:1 or mps.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")]
Bands = Annotated[str | None, typer.Option(help="Which bands are red, green and blue, from 1: as in 3,2,1.")]
BitDepth = Annotated[
    int | None, typer.Option(help="Bits in use in 16-bit files. Default: inferred from each file.")
]
Linear = Annotated[
    bool, typer.Option("--linear", help="The images hold linear light, although no profile says so.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Depth = Annotated[Path | None, typer.Option(help="Depth maps named like the images: PNG, TIFF, PFM or .npy.")]
DepthUnit = Annotated[Unit | None, typer.Option(help="What the maps hold. Needed with --depth.")]
DepthScale = Annotated[
    float,
    typer.Option(
        help="Multiplies depth. For disparity, focal length × baseline; for relative ones, the farthest."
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


def parse_bands(text: str | None) -> tuple[int, ...] | None:
    if not text:
        return None
    if not all(band.strip().isdecimal() for band in text.split(",")):
        raise ValueError(f"--bands takes numbers, as in 3,2,1, not {text!r}")
    return tuple(int(band) for band in text.split(","))
