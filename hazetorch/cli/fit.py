"""`hazetorch fit`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from .options import (
    METHOD_HELP,
    Bands,
    BitDepth,
    Depth,
    DepthScale,
    DepthUnit,
    Device,
    Imports,
    Linear,
    Models,
    Overwrite,
    Seed,
)


@dataclass(frozen=True)
class Fit:
    """Fit a method to your own data, or fine-tune the one in --model."""

    output: Annotated[Path, Option("--output", "-o", help="The model file to write.")]
    hazy: Annotated[
        Path | None,
        Option(help="Hazy images, with --depth, --transmission or --clear; or alone, also videos."),
    ] = None
    clear: Annotated[
        Path | None,
        Option(
            help="The ground truth for --hazy, which with maps only validates; "
            "or alone, photographs to add synthetic haze to."
        ),
    ] = None
    transmission: Annotated[Path | None, Option(help="Transmission maps named like the images.")] = None
    depth: Depth = None
    depth_unit: DepthUnit = None
    depth_scale: DepthScale = 1.0
    beta: Annotated[
        str | None,
        Option(
            help="Attenuation per unit of depth; auto, to measure it in each image; or a CSV file with the "
            "columns image, and beta or visibility in metres. Needed with --depth."
        ),
    ] = None
    method: Annotated[
        str | None,
        Option(
            "--method", "-m", help=f"{METHOD_HELP} Default: color_attenuation, or adaptive for --hazy alone."
        ),
    ] = None
    model: Models = None
    imports: Imports = None
    plot: Annotated[
        Path | None,
        Option(help="Draw predicted against true depth, and each scene's residuals, to this image."),
    ] = None
    holdout: Annotated[
        float, Option(min=0, max=0.9, help="Fraction of the scenes held out for validation.")
    ] = 0.2
    steps: Annotated[int, Option(min=1, help="Steps of gradient descent.")] = 300
    lr: Annotated[float | None, Option(min=0, help="Learning rate of gradient descent.")] = None
    seed: Seed = 0
    device: Device = "auto"
    bands: Bands = None
    bit_depth: BitDepth = None
    linear: Linear = False
    overwrite: Overwrite = False
