"""`hazetorch evaluate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from .options import METHOD_HELP, Bands, BitDepth, Device, Imports, Linear, Models, Overwrite, Settings

Format = Literal["table", "csv", "json"]


@dataclass(frozen=True)
class Evaluate:
    """Score methods on images, against their ground truth or with no-reference metrics.

    --method and --model are repeatable. A --set applies to each method that has the option.
    """

    hazy: Annotated[Path, Argument(help="Hazy images, or a data set that also holds their ground truth.")]
    clear: Annotated[
        Path | None, Option(help="Their ground truth. Images without one get no-reference metrics.")
    ] = None
    method: Annotated[
        list[str] | None,
        Option(
            "--method",
            "-m",
            help=f"{METHOD_HELP} Or all, or none to score the files as they are. Repeatable.",
        ),
    ] = None
    model: Models = None
    imports: Imports = None
    settings: Settings = None
    format: Annotated[Format | None, Option(help="Default: by the output's extension, else table.")] = None
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write to this file in place of the terminal.")
    ] = None
    max_side: Annotated[int | None, Option(min=16, help="Reduce images to this many pixels first.")] = None
    device: Device = "auto"
    bands: Bands = None
    bit_depth: BitDepth = None
    linear: Linear = False
    overwrite: Overwrite = False
