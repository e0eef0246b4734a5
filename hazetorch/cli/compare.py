"""`hazetorch compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import Model, Overwrite


def compare(
    image: Annotated[Path, Argument(help="A hazy image.")],
    output: Annotated[Path, Option("--output", "-o", help="The sheet, as .png or .jpg.")],
    model: Model = None,
    max_side: Annotated[int, Option(min=16, help="Reduce the image to this many pixels first.")] = 480,
    overwrite: Overwrite = False,
) -> None:
    """Draw one sheet with every method's result, transmission and depth."""
    from .work.compare import run

    run(image=image, output=output, model=model, max_side=max_side, overwrite=overwrite)
