"""Writing the files that `--report` names."""

import json
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ...batch import Outcome, Report
from ...batch.worker import usable_cores
from ...contract.precision import as_dtype
from ...datasets.samples import SampleOptions
from ...datasets.tensors import Reader
from ...defaults import PIPE
from ...formats.atomic import write_bytes
from ...formats.collisions import protect_inputs
from ...formats.folders import walk
from ...formats.images import pillow
from ...formats.video import CONTAINERS
from ..dehaze import Dehaze
from . import html_report

_STARTS = {".json": b'{\n "format": 1,\n "done"', ".html": html_report.START.encode()}
_SIDE = 420
_QUALITY = 60
_SECONDS_IF_STOPPED = 3  # for previews; `docker stop` kills after ten


def _copy_to(path: Path, flags: Dehaze) -> Path | None:
    """The input that `--copy-others` would copy there. With several folders, each gets one of its name."""
    output = Path(flags.output).resolve()
    if not flags.copy_others or not path.resolve().is_relative_to(output):
        return None
    folders = [folder for folder in map(Path, flags.inputs) if folder.is_dir()]
    places = {folder: output / (folder.resolve().name if len(folders) > 1 else "") for folder in folders}
    own = (
        folder / path.resolve().relative_to(x)
        for folder, x in places.items()
        if path.resolve().is_relative_to(x)
    )
    return next(filter(Path.is_file, own), None)


def check_report_path(path: Path, flags: Dehaze) -> None:
    start = _STARTS.get(path.suffix.lower())
    if start is None or path.is_dir():
        raise ValueError(f"--report must name a .json or .html file, not {path}")
    if source := _copy_to(path, flags):
        raise ValueError(f"{source} and the report would both be written to {path}; choose another --report")
    # A rerun of the same command must be able to replace its own report.
    if not path.exists() or path.read_bytes().startswith(start):
        return
    named = [*map(Path, flags.inputs), *(flags.model or []), *filter(None, [flags.mask, flags.depth])]
    found = (file for folder in named if folder.is_dir() for file in walk(folder, skip=Path(flags.output)))
    protect_inputs([*named, *found], [path])
    if not flags.overwrite:
        raise FileExistsError(f"{path} exists and is not an earlier report; pass --overwrite to replace it")


def _as_json(report: Report, path: Path) -> str:
    """A skipped output of 0.3.0 has no record, and keeps the haze that the last report gave it."""
    earlier = {}
    with suppress(KeyError, OSError, TypeError, ValueError):
        earlier = {file["source"]: file["haze"] for file in json.loads(path.read_bytes())["files"]}
    files = [
        replace(file, haze=earlier.get(file.source))
        if file.status == "skipped" and file.haze is None
        else file
        for file in report.files
    ]
    return replace(report, files=files).to_json()


def _small(path: Path, options: SampleOptions) -> Tensor:
    reader = Reader(options, preview_side=_SIDE)
    if path.suffix.lower() in CONTAINERS:
        return reader.frames(path, 1, _SIDE)[0]
    return reader.image(path, _SIDE)[0]


def _jpeg(image: Tensor) -> bytes:
    pixels = as_dtype(image.clamp(0, 1), torch.uint8).permute(1, 2, 0).numpy()
    return pillow.save(pixels, "JPEG", quality=_QUALITY, optimize=True)


def _preview(outcome: Outcome, options: SampleOptions) -> tuple[bytes, bytes]:
    source = Path(outcome.source)
    target = Path(outcome.target)
    is_converted = target.suffix.lower() not in (source.suffix.lower(), ".tif", ".tiff")
    # Other formats hold only the selected bands, and only PNG keeps samples on their own scale.
    depth = None if is_converted and target.suffix.lower() != ".png" else options.bit_depth
    after = SampleOptions(None if is_converted else options.bands, depth, options.linear)
    return _jpeg(_small(source, options)), _jpeg(_small(target, after))


def _shortener(paths: list[str]) -> Callable[[str], str]:
    """A page may be passed on, so it names each file from within the folder that holds them all."""
    try:
        root = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in paths])
    except ValueError:  # there are none, or they are on several drives
        return str
    return lambda path: os.path.relpath(path, root)


def _as_html(report: Report, options: SampleOptions) -> str:
    outcomes = html_report.shown(report)
    deadline = time.monotonic() + _SECONDS_IF_STOPPED
    previews: html_report.Previews = {}

    def add(outcome: Outcome) -> None:
        is_late = report.stopped and time.monotonic() > deadline
        if not is_late and PIPE not in (outcome.source, outcome.target):
            with suppress(ValueError):  # the page says that there is none
                previews[outcome.source] = _preview(outcome, options)

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(add, outcomes))
    name = _shortener([*(outcome.source for outcome in report.files), *report.ignored_files])

    def renamed(files: list[Outcome]) -> list[Outcome]:
        return [replace(file, source=name(file.source)) for file in files]

    shown = replace(report, files=renamed(report.files), ignored_files=list(map(name, report.ignored_files)))
    return html_report.render(shown, renamed(outcomes), {name(source): x for source, x in previews.items()})


def write_report(report: Report, path: Path, options: SampleOptions) -> None:
    text = _as_json(report, path) if path.suffix.lower() == ".json" else _as_html(report, options)
    write_bytes(path, text.encode())
