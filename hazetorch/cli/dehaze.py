"""`hazetorch dehaze`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..defaults import DEFAULT_METHOD, MAX_PIXELS, MAX_STREAMED_PIXELS, PIPE, check_method
from ..formats.inputs import check_exists
from ..workers.processes import warm_up
from .options import METHOD_HELP, Bands, BitDepth, Device, Linear, Model, Overwrite, parse_bands, parse_value

SECTIONS = {  # the sections of --help, by their first option
    "method": "The method",
    "save_transmission": "What is written",
    "sequence": "How images are read",
    "include": "Which files",
    "max_pixels": "Limits and hardware",
}


def _how_to_continue(has_pipe: bool, overwrite: bool) -> str:
    if has_pipe:
        return ""
    if overwrite:
        return "; to continue, run the same command with --redo-stale in place of --overwrite"
    return "; run the same command to continue"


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
        float | None,
        Option(help="adaptive, visibility: 0 changes nothing; above 1 also removes undetected haze."),
    ] = None,
    denoise: Annotated[
        float | None,
        Option(help="adaptive, visibility: keeps noise from being amplified. 0 is off. Default: 1."),
    ] = None,
    omega: Annotated[
        float | None, Option(help="Dark channel methods: fraction of the haze to remove.")
    ] = None,
    patch_size: Annotated[int | None, Option(help="Odd window size in pixels.")] = None,
    refine: Annotated[str | None, Option(help="guided, matting or none.")] = None,
    radius: Annotated[int | None, Option(help="Radius of the guided filter, in pixels.")] = None,
    subsample: Annotated[
        int | None, Option(help="Refine on cells of this many pixels a side. 1 is exact.")
    ] = None,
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
            help="Output format of images: jpg, png, tiff, webp, bmp, avif, heic, jxl or jp2. "
            "For a pipe also mkv, ts, nut and so on. Default: the input's."
        ),
    ] = None,
    quality: Annotated[
        int | None, Option(help="For lossy formats, 1 to 100. Default: a JPEG's own, else 95; 87 for video.")
    ] = None,
    codec: Annotated[
        str | None, Option(help="FFmpeg's encoder for videos, such as libx265 or h264_nvenc.")
    ] = None,
    preset: Annotated[str | None, Option(help="Preset of that encoder, such as veryfast.")] = None,
    report: Annotated[
        list[Path] | None,
        Option(
            help="Write the outcomes to a .json file, or with before and after to an .html page. Repeatable."
        ),
    ] = None,
    sequence: Annotated[
        bool,
        Option("--sequence", help="Treat each folder as the frames of a video, with temporal smoothing."),
    ] = False,
    mask: Annotated[
        Path | None, Option(help="An image that is white at valid pixels. Other pixels are left unchanged.")
    ] = None,
    bands: Bands = None,
    bit_depth: BitDepth = None,
    linear: Linear = False,
    include: Annotated[
        list[str] | None, Option(help="Dehaze only files that match this glob. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(help="Do not dehaze files that match this glob. Repeatable.")
    ] = None,
    copy_others: Annotated[
        bool, Option("--copy-others", help="Copy the files that are not dehazed.")
    ] = False,
    overwrite: Overwrite = False,
    redo_stale: Annotated[
        bool, Option("--redo-stale", help="Replace only the outputs that were made with other settings.")
    ] = False,
    max_pixels: Annotated[int, Option(help="The largest image to hold in memory.")] = MAX_PIXELS,
    max_streamed_pixels: Annotated[
        int, Option(help="The largest TIFF to process in tiles.")
    ] = MAX_STREAMED_PIXELS,
    device: Device = "auto",
    batch_size: Annotated[
        int | None, Option(help="Images per batch. Default: 8 on a GPU, 1 on the CPU.")
    ] = None,
    workers: Annotated[int | None, Option(help="Files in progress at once; with --ray, actors.")] = None,
    ray: Annotated[str | None, Option(help="Run on Ray: local, or a cluster's address.")] = None,
) -> None:
    """Dehaze images, videos and folders. Run it again to continue an unfinished job."""
    check_method(method or DEFAULT_METHOD)
    for source in inputs:
        if source != PIPE:
            check_exists(Path(source))
    warm_up()
    from ..batch import dehaze_files
    from ..datasets.samples import SampleOptions
    from .work.common import make_layer
    from .work.progress import showing_progress
    from .work.report_files import check_report_path

    flags = {
        "strength": strength,
        "denoise": denoise,
        "omega": omega,
        "patch_size": patch_size,
        "refine": refine,
        "refine.radius": radius,
        "subsample": subsample,
        "exposure": exposure and parse_value(exposure),
    }
    layer = make_layer(method, model, settings or [], **flags)
    for path in report or []:
        check_report_path(path, overwrite)
    options = SampleOptions(parse_bands(bands), bit_depth, linear)
    continuing = _how_to_continue(PIPE in (*inputs, output), overwrite)
    with showing_progress(report or [], options, piped=output == PIPE, continuing=continuing) as display:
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
            bands=options.bands,
            bit_depth=bit_depth,
            linear=linear,
            include=include or (),
            exclude=exclude or (),
            copy_others=copy_others,
            save_transmission=save_transmission,
            save_depth=save_depth,
            overwrite=overwrite,
            redo_stale=redo_stale,
            max_pixels=max_pixels,
            max_streamed_pixels=max_streamed_pixels,
            device=device,
            batch_size=batch_size,
            workers=workers,
            ray=ray,
            progress=display.show,
            file_progress=display.show_share,
        )
    raise typer.Exit(0 if result.ok else 1)
