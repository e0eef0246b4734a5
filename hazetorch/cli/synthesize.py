"""`hazetorch synthesize`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..defaults import TINT
from .options import Bands, BitDepth, Depth, DepthScale, DepthUnit, Linear, Overwrite, Seed


@dataclass(frozen=True)
class Synthesize:
    """Add synthetic haze to clear photographs, with their depth maps or a synthetic depth."""

    clear: Annotated[Path, Argument(help="A clear photograph, or a folder of them.")]
    output: Annotated[
        Path,
        Option("--output", "-o", help="A folder for hazy/, clear/, transmission/, depth/ and haze.json."),
    ]
    depth: Depth = None
    depth_unit: DepthUnit = None
    depth_scale: DepthScale = 1.0
    preset: Annotated[
        str | None, Option(help="fog, smog, aerial or night. Default: the scattering model alone.")
    ] = None
    severity: Annotated[str | None, Option(help="Density of the preset from 1 to 5, or LOW,HIGH.")] = None
    beta: Annotated[
        str | None,
        Option(help="Attenuation per unit of depth, LOW,HIGH or R,G,B. Default without --depth: 0.5,2."),
    ] = None
    airlight: Annotated[
        str | None,
        Option(help="Level of the atmospheric light, or LOW,HIGH. Default without --preset: 0.7,1."),
    ] = None
    tint: Annotated[
        float | None,
        Option(
            min=0,
            max=1,
            help=f"Dim each channel of the haze by up to this. Default without --preset: {TINT}.",
        ),
    ] = None
    count: Annotated[int, Option(min=1, help="Hazy images per photograph.")] = 1
    seed: Seed = 0
    bands: Bands = None
    bit_depth: BitDepth = None
    linear: Linear = False
    overwrite: Overwrite = False
