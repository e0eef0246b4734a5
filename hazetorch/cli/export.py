"""`hazetorch export`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from ..defaults import DEFAULT_METHOD
from .options import METHOD_HELP, Imports, Models, Overwrite, Settings


@dataclass(frozen=True)
class Export:
    """Write a method as one ONNX file, after checking it against the layer."""

    output: Annotated[Path, Option("--output", "-o", help="The .onnx file to write.")]
    method: Annotated[
        str | None, Option("--method", "-m", help=f"{METHOD_HELP} Default: {DEFAULT_METHOD}.")
    ] = None
    model: Models = None
    imports: Imports = None
    strength: Annotated[float | None, Option(help="adaptive, visibility: as for dehaze.")] = None
    settings: Settings = None
    size: Annotated[
        str | None, Option(help="For one image of this size, as in 1920x1080. Default: any size and batch.")
    ] = None
    floats: Annotated[
        bool, Option("--float", help="Float NCHW in [0, 1], in place of uint8 NHWC. Both are RGB.")
    ] = False
    estimator: Annotated[
        bool, Option("--estimator", help="Only the first half: a thumbnail in, coarse maps out.")
    ] = False
    overwrite: Overwrite = False
