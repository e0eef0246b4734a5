"""`hazetorch dehaze`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..defaults import DEFAULT_METHOD, MAX_PIXELS, MAX_STREAMED_PIXELS, PIPE, check_method
from ..io.inputs import check_exists
from ..io.isolation import warm_up
from .options import METHOD_HELP, Device, Model, Overwrite, parse_value

SECTIONS = {  # of --help, by the option that each begins with
    "method": "The method",
    "save_transmission": "What is written",
    "sequence": "How pictures are read",
    "include": "Which files",
    "max_pixels": "Limits and hardware",
}


def dehaze(
    inputs: Annotated[list[str], Argument(help="Images, videos and folders, or - for standard input.")],
    output: Annotated[
        str, Option("--output", "-o", help="A folder, a file name for one input, or - for standard output.")
    ],
    method: Annotated[
        str | None, Option("--method", "-m", help=f"{METHOD_HELP} Default: {DEFAULT_METHOD}.")
    ] = None,
    model: Model = None,
    strength: Annotated[
        float | None, Option(help="adaptive, visibility: 0 changes nothing, above 1 insists.")
    ] = None,
    denoise: Annotated[
        float | None, Option(help="adaptive, visibility: keeps noise from growing. 0 is off. Default: 1.")
    ] = None,
    omega: Annotated[float | None, Option(help="Dark channel methods: share of the haze to remove.")] = None,
    patch_size: Annotated[int | None, Option(help="Odd window size in pixels.")] = None,
    refine: Annotated[str | None, Option(help="guided, matting or none.")] = None,
    radius: Annotated[int | None, Option(help="Of the guided filter, in pixels.")] = None,
    subsample: Annotated[int | None, Option(help="Refine at a size reduced this many times.")] = None,
    exposure: Annotated[str | None, Option(help="adaptive, dark_channel: a gain, or auto.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", help="Any other option, as t0=0.2 or refine.eps=0.01.")
    ] = None,
    save_transmission: Annotated[
        bool, Option("--save-transmission", help="Also write NAME_transmission.png.")
    ] = False,
    save_depth: Annotated[bool, Option("--save-depth", help="Also write NAME_depth.tiff.")] = False,
    format: Annotated[
        str | None,
        Option(
            help="Of images: jpg, png, tiff, webp, bmp, avif or heic. "
            "For a pipe also mkv, ts, nut and so on. Default: the input's."
        ),
    ] = None,
    quality: Annotated[
        int | None, Option(help="Of lossy formats, 1 to 100. Default: a JPEG's own, else 95; 87 for video.")
    ] = None,
    codec: Annotated[
        str | None, Option(help="FFmpeg's encoder for videos, such as libx265 or h264_nvenc.")
    ] = None,
    preset: Annotated[str | None, Option(help="Of that encoder, such as veryfast.")] = None,
    report: Annotated[Path | None, Option(help="Write what became of each file to this .json file.")] = None,
    sequence: Annotated[
        bool, Option("--sequence", help="Each folder holds the frames of a video, so let them not flicker.")
    ] = False,
    mask: Annotated[
        Path | None, Option(help="An image, white on the scene. The rest stays and influences nothing.")
    ] = None,
    bands: Annotated[
        str | None, Option(help="Which bands are red, green and blue, from 1: as in 3,2,1.")
    ] = None,
    bit_depth: Annotated[
        int | None, Option(help="Bits in use in 16-bit files. Default: judged from each file.")
    ] = None,
    include: Annotated[list[str] | None, Option(help="Dehaze only what fits this glob. Repeatable.")] = None,
    exclude: Annotated[
        list[str] | None, Option(help="Do not dehaze what fits this glob. Repeatable.")
    ] = None,
    copy_others: Annotated[
        bool, Option("--copy-others", help="Copy all that is not dehazed, for a whole data set.")
    ] = False,
    overwrite: Overwrite = False,
    max_pixels: Annotated[int, Option(help="Refuse to hold larger images whole.")] = MAX_PIXELS,
    max_streamed_pixels: Annotated[int, Option(help="Refuse to stream larger TIFFs.")] = MAX_STREAMED_PIXELS,
    device: Device = "auto",
    batch_size: Annotated[int | None, Option(help="Default: 8 on a GPU, 1 on the CPU.")] = None,
    workers: Annotated[int | None, Option(help="Files at once, or with --ray actors.")] = None,
    ray: Annotated[str | None, Option(help="Run on Ray: local, or a cluster's address.")] = None,
) -> None:
    """Dehaze images, videos and folders. Run it again to continue an unfinished job."""
    check_method(method or DEFAULT_METHOD)
    for source in inputs:
        if source != PIPE:
            check_exists(Path(source))
    warm_up()
    from ..batch import dehaze_files
    from .work.common import make_layer
    from .work.watching import check_report_path, watching

    flags = {
        "strength": strength,
        "denoise": denoise,
        "omega": omega,
        "patch_size": patch_size,
        "refine": refine,
        "refine.radius": radius,
        "refine.subsample": subsample,
        "exposure": exposure and parse_value(exposure),
    }
    layer = make_layer(method, model, settings or [], **flags)
    if report:
        check_report_path(report, overwrite)
    with watching(report, piped=output == PIPE) as watcher:
        result = dehaze_files(
            inputs,
            output,
            layer,
            format=format,
            quality=quality,
            codec=codec,
            encoder_preset=preset,
            sequence=sequence,
            mask=mask,
            bands=_parse_bands(bands),
            bit_depth=bit_depth,
            include=include or (),
            exclude=exclude or (),
            copy_others=copy_others,
            save_transmission=save_transmission,
            save_depth=save_depth,
            overwrite=overwrite,
            max_pixels=max_pixels,
            max_streamed_pixels=max_streamed_pixels,
            device=device,
            batch_size=batch_size,
            workers=workers,
            ray=ray,
            progress=watcher.show,
            file_progress=watcher.show_share,
        )
    raise typer.Exit(0 if result.ok else 1)


def _parse_bands(text: str | None) -> list[int] | None:
    if not text:
        return None
    if not all(band.strip().isdecimal() for band in text.split(",")):
        raise ValueError(f"--bands takes numbers, as in 3,2,1, not {text!r}")
    return [int(band) for band in text.split(",")]
