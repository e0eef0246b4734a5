"""The work of `hazetorch dehaze`."""

import inspect
from pathlib import Path

import typer

from ...batch import dehaze_files
from ...datasets.samples import SampleOptions
from ...defaults import DEFAULT_METHOD, PIPE
from ...formats.filetypes import MEDIA
from ..dehaze import Dehaze
from ..options import parse_bands, parse_value
from .common import make_layer, parse_options
from .progress import showing_progress
from .report_files import check_report_path


def _how_to_continue(flags: Dehaze) -> str:
    if PIPE in (*flags.inputs, flags.output):
        return ""
    if flags.overwrite and Path(flags.output).suffix.lower() not in MEDIA:
        return "; to continue, run the same command with --redo-stale in place of --overwrite"
    return "; run the same command to continue"


def run(flags: Dehaze) -> None:
    given = vars(flags)
    options = {
        name: given[name] for name in ("strength", "denoise", "omega", "patch_size", "refine", "subsample")
    }
    options |= {"refine.radius": flags.radius, "exposure": flags.exposure and parse_value(flags.exposure)}
    options |= {"assume_haze": flags.assume_haze or None, "light_correction": flags.light_correction}
    if flags.depth and (flags.method or flags.model):
        raise ValueError("--depth takes the place of --method and --model; give only one of them")
    if flags.depth:
        method = {"method": DEFAULT_METHOD, **parse_options(flags.settings, **options)}
    else:
        method = {"method": make_layer(flags.method, flags.model, flags.settings, **options)}
    reports = flags.report or []
    for path in reports:
        check_report_path(path, flags)
    samples = SampleOptions(parse_bands(flags.bands), flags.bit_depth, flags.linear)
    # Most flags have the name of an argument.
    job = {
        name: given[name]
        for name in inspect.signature(dehaze_files).parameters
        if given.get(name) is not None
    }
    job |= {**method, "bands": samples.bands, "encoder_preset": flags.preset}
    continuing = _how_to_continue(flags)
    with showing_progress(reports, samples, piped=flags.output == PIPE, continuing=continuing) as display:
        report = dehaze_files(**job, progress=display.show, file_progress=display.show_share)
    raise typer.Exit(0 if report.ok and display.has_all_reports else 1)
