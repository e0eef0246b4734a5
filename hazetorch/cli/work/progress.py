"""Showing a job's progress, and its summary however it ends."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from rich.progress import Progress

from ...batch import Report
from ...batch.pipe import CLOSED
from ...io.atomic import write_bytes
from ..terminal import progress_bar, say, warn

_NAMED = 10  # of the ignored files


class ProgressDisplay:
    def __init__(self, bar: Progress) -> None:
        self.report: Report | None = None
        self._bar = bar
        self._line = bar.add_task("", total=None)

    def show(self, report: Report) -> None:
        if self.report is None:
            for line in report.warnings:
                warn(f"warning: {line}")
        elif not _was_closed(report):
            last = report.files[-1]
            for line in (f"failed: {last.error}",) if last.error else last.notices:
                warn(f"{last.source}: {line}")
        self.report = report
        self._bar.update(self._line, total=report.total, completed=len(report.files))

    def show_share(self, source: str, share: float) -> None:
        finished = len(self.report.files) if self.report else 0
        self._bar.update(self._line, completed=finished + min(share, 0.999))


def _was_closed(report: Report) -> bool:
    """Whether the reader closed the pipe, as `head` does. Nothing is printed then."""
    return bool(report.files) and CLOSED in report.files[-1].notices


def _summary(report: Report) -> str:
    copied = sum(file.copied for file in report.files)
    named = ", ".join(Path(file).name for file in report.ignored_files[:_NAMED])
    if report.ignored > _NAMED:
        named += "; --report names all"
    counts = {
        "of them unchanged": sum(file.unchanged for file in report.files),
        "copied": copied,
        "skipped because the output exists (--overwrite redoes them)": report.count("skipped"),
        "failed": report.count("failed"),
        f"ignored as not selected, or neither image nor video ({named})": report.ignored,
    }
    parts = [f"{report.count('done') - copied} dehazed in {report.seconds:.1f} s"]
    parts += [f"{count} {what}" for what, count in counts.items() if count]
    ending = f". Stopped: {report.stopped}; run the same command to continue" if report.stopped else ""
    return ", ".join(parts) + ending + "."


def check_report_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".json" or path.is_dir():
        raise ValueError(f"--report must name a .json file, not {path}")
    # A rerun of the same command must be able to replace its own report.
    if path.exists() and not overwrite and not path.read_bytes().startswith(b'{\n "format": 1,\n "done"'):
        raise FileExistsError(f"{path} exists and is not an earlier report; pass --overwrite to replace it")


def _write_report(report: Report, path: Path) -> None:
    """A file that was skipped keeps the haze that the last report gave it."""
    earlier = {}
    with suppress(KeyError, OSError, TypeError, ValueError):
        earlier = {file["source"]: file["haze"] for file in json.loads(path.read_bytes())["files"]}
    files = [
        replace(file, haze=earlier.get(file.source)) if file.status == "skipped" else file
        for file in report.files
    ]
    write_bytes(path, replace(report, files=files).to_json().encode())


@contextmanager
def showing_progress(report_path: Path | None, *, piped: bool) -> Iterator[ProgressDisplay]:
    """If the result is `piped` to standard output, the summary goes to standard error."""
    bar = progress_bar()
    display = ProgressDisplay(bar)
    try:
        with bar:
            yield display
    finally:
        report = display.report
        if report and not _was_closed(report):
            (warn if piped else say)(_summary(report))
        if report and report_path:
            _write_report(report, report_path)
