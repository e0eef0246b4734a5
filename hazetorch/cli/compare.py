"""`hazetorch compare`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import METHOD_HELP, Bands, BitDepth, Imports, Linear, Models, Overwrite


@dataclass(frozen=True)
class Compare:
    """Draw one contact sheet that compares methods or strengths, on previews."""

    inputs: Annotated[list[Path], Argument(help="Hazy images, and folders of them.")]
    output: Annotated[Path, Option("--output", "-o", help="The sheet, as .png or .jpg.")]
    strength: Annotated[str | None, Option(help="Strengths to compare, as in 1,1.5,2.")] = None
    method: Annotated[
        list[str] | None,
        Option(
            "--method", "-m", help=f"{METHOD_HELP} Repeatable. Default: all, or adaptive with --strength."
        ),
    ] = None
    model: Models = None
    imports: Imports = None
    max_side: Annotated[int, Option(min=16, help="Reduce the images to this many pixels first.")] = 480
    bands: Bands = None
    bit_depth: BitDepth = None
    linear: Linear = False
    overwrite: Overwrite = False
