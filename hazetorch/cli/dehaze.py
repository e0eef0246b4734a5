"""`hazetorch dehaze`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..defaults import DEFAULT_METHOD, MAX_PIXELS, MAX_STREAMED_PIXELS, PIPE, check_method
from ..formats.inputs import check_exists
from ..workers.processes import warm_up
from .options import (
    METHOD_HELP,
    Bands,
    BitDepth,
    DepthScale,
    DepthUnit,
    Device,
    Imports,
    Linear,
    Models,
    Overwrite,
    Settings,
)

SECTIONS = {  # the sections of --help, by their first option
    "method": "The method",
    "save_transmission": "What is written",
    "sequence": "How images are read",
    "include": "Which files",
    "max_pixels": "Limits and hardware",
}


@dataclass(frozen=True)
class Dehaze:
    """Dehaze images, videos and folders. Run it again to continue an unfinished job."""

    inputs: Annotated[list[str], Argument(help="Images, videos and folders, or - for standard input.")]
    output: Annotated[
        str, Option("--output", "-o", help="A folder, a file name for one input, or - for standard output.")
    ]
    method: Annotated[
        str | None, Option("--method", "-m", help=f"{METHOD_HELP} Default: {DEFAULT_METHOD}.")
    ] = None
    model: Models = None
    imports: Imports = None
    strength: Annotated[
        float | None,
        Option(help="adaptive, visibility: 0 changes nothing; above 1 also removes undetected haze."),
    ] = None
    assume_haze: Annotated[
        bool, Option("--assume-haze", help="adaptive, visibility: do not ask whether there is haze.")
    ] = False
    light_correction: Annotated[
        float | None,
        Option(help="adaptive: exposure and white balance, 0 to 1. Default: 1, or 0 for measured data."),
    ] = None
    denoise: Annotated[
        float | None,
        Option(help="adaptive, visibility: keeps noise from being amplified. 0 is off. Default: 1."),
    ] = None
    omega: Annotated[float | None, Option(help="Dark channel methods: fraction of the haze to remove.")] = (
        None
    )
    patch_size: Annotated[int | None, Option(help="Odd window size in pixels.")] = None
    refine: Annotated[str | None, Option(help="guided, matting or none.")] = None
    radius: Annotated[int | None, Option(help="Radius of the guided filter, in pixels.")] = None
    subsample: Annotated[
        int | None, Option(help="Refine on cells of this many pixels a side. 1 is exact.")
    ] = None
    exposure: Annotated[str | None, Option(help="adaptive, dark_channel: a gain, or auto.")] = None
    settings: Settings = None
    depth: Annotated[
        Path | None,
        Option(help="Restore from measured depth: maps named like the images, or one for a fixed camera."),
    ] = None
    depth_unit: DepthUnit = None
    depth_scale: DepthScale = 1.0
    save_transmission: Annotated[
        bool, Option("--save-transmission", help="Also write NAME_transmission.png.")
    ] = False
    save_depth: Annotated[bool, Option("--save-depth", help="Also write NAME_depth.tiff.")] = False
    format: Annotated[
        str | None,
        Option(
            help="Output format of images: jpg, png, tiff, webp, bmp, avif, heic, jxl or jp2. "
            "For a pipe also mkv, ts, nut and so on. Default: the input's."
        ),
    ] = None
    keep_orientation: Annotated[
        bool,
        Option("--keep-orientation", help="Store images as their sources are, with the orientation tag."),
    ] = False
    quality: Annotated[
        int | None, Option(help="For lossy formats, 1 to 100. Default: a JPEG's own, else 95; 87 for video.")
    ] = None
    codec: Annotated[
        str | None, Option(help="FFmpeg's encoder for videos, such as libx265 or h264_nvenc.")
    ] = None
    preset: Annotated[str | None, Option(help="Preset of that encoder, such as veryfast.")] = None
    report: Annotated[
        list[Path] | None,
        Option(
            help="Write the outcomes to a .json file, or with before and after to an .html page. Repeatable."
        ),
    ] = None
    sequence: Annotated[
        bool,
        Option("--sequence", help="Treat each folder as the frames of a video, with temporal smoothing."),
    ] = False
    mask: Annotated[
        Path | None, Option(help="An image that is white at valid pixels. Other pixels are left unchanged.")
    ] = None
    bands: Bands = None
    bit_depth: BitDepth = None
    linear: Linear = False
    include: Annotated[
        list[str] | None, Option(help="Dehaze only files that match this glob. Repeatable.")
    ] = None
    exclude: Annotated[
        list[str] | None, Option(help="Do not dehaze files that match this glob. Repeatable.")
    ] = None
    copy_others: Annotated[bool, Option("--copy-others", help="Copy the files that are not dehazed.")] = False
    overwrite: Overwrite = False
    redo_stale: Annotated[
        bool, Option("--redo-stale", help="Replace only the outputs that were made with other settings.")
    ] = False
    max_pixels: Annotated[int, Option(help="The largest image to hold in memory.")] = MAX_PIXELS
    max_streamed_pixels: Annotated[int, Option(help="The largest TIFF to process in tiles.")] = (
        MAX_STREAMED_PIXELS
    )
    device: Device = "auto"
    batch_size: Annotated[int | None, Option(help="Images per batch. Default: 8 on a GPU, 1 on the CPU.")] = (
        None
    )
    workers: Annotated[int | None, Option(help="Files in progress at once; with --ray, actors.")] = None
    ray: Annotated[str | None, Option(help="Run on Ray: local, or a cluster's address.")] = None

    def __post_init__(self) -> None:
        """What can be done before torch is imported."""
        if not self.imports:
            check_method(self.method or DEFAULT_METHOD)
        for source in self.inputs:
            if source != PIPE:
                check_exists(Path(source))
        warm_up()
