"""Writing the files that `--report` names."""

import json
import time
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
from ...formats.images import pillow
from ...formats.video import CONTAINERS
from . import html_report

_STARTS = {".json": b'{\n "format": 1,\n "done"', ".html": html_report.START.encode()}
_SIDE = 420
_QUALITY = 60
_SECONDS_IF_STOPPED = 3  # for previews; `docker stop` kills after ten


def check_report_path(path: Path, overwrite: bool) -> None:
    start = _STARTS.get(path.suffix.lower())
    if start is None or path.is_dir():
        raise ValueError(f"--report must name a .json or .html file, not {path}")
    # A rerun of the same command must be able to replace its own report.
    if path.exists() and not overwrite and not path.read_bytes().startswith(start):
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
    return html_report.render(report, outcomes, previews)


def write_report(report: Report, path: Path, options: SampleOptions) -> None:
    text = _as_json(report, path) if path.suffix.lower() == ".json" else _as_html(report, options)
    write_bytes(path, text.encode())
