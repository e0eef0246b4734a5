"""`hazetorch compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import METHOD_HELP, Bands, BitDepth, Linear, Model, Overwrite


def compare(
    inputs: Annotated[list[Path], Argument(help="Hazy images, and folders of them.")],
    output: Annotated[Path, Option("--output", "-o", help="The sheet, as .png or .jpg.")],
    strength: Annotated[str | None, Option(help="Strengths to compare, as in 1,1.5,2.")] = None,
    method: Annotated[
        list[str] | None,
        Option(
            "--method", "-m", help=f"{METHOD_HELP} Repeatable. Default: all, or adaptive with --strength."
        ),
    ] = None,
    model: Model = None,
    max_side: Annotated[int, Option(min=16, help="Reduce the images to this many pixels first.")] = 480,
    bands: Bands = None,
    bit_depth: BitDepth = None,
    linear: Linear = False,
    overwrite: Overwrite = False,
) -> None:
    """Draw one contact sheet that compares methods or strengths, on previews."""
    from .work.common import make_reader
    from .work.compare import run

    run(
        inputs=inputs,
        output=output,
        strength=strength,
        methods=method or [],
        model=model,
        max_side=max_side,
        reader=make_reader(bands, bit_depth, linear),
        overwrite=overwrite,
    )
