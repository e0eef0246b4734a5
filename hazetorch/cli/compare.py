"""`hazetorch compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import Bands, BitDepth, Model, Overwrite


def compare(
    image: Annotated[Path, Argument(help="A hazy image.")],
    output: Annotated[Path, Option("--output", "-o", help="The sheet, as .png or .jpg.")],
    model: Model = None,
    max_side: Annotated[int, Option(min=16, help="Reduce the image to this many pixels first.")] = 480,
    bands: Bands = None,
    bit_depth: BitDepth = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw one contact sheet with every method's result, transmission and depth."""
    from .work.common import make_reader
    from .work.compare import run

    run(
        image=image,
        output=output,
        model=model,
        max_side=max_side,
        reader=make_reader(bands, bit_depth),
        overwrite=overwrite,
    )
