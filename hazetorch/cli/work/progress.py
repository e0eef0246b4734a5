"""Showing a job's progress, and its summary however it ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.progress import Progress

from ...batch import Outcome, Report
from ...batch.outputs import NOTICES, State
from ...batch.pipe import CLOSED
from ...datasets.samples import SampleOptions
from ...formats.errors import describe
from ..terminal import progress_bar, say, warn
from .report_files import write_report

_NAMED = 10  # of the ignored files


class ProgressDisplay:
    def __init__(self, bar: Progress) -> None:
        self.report: Report | None = None
        self.has_all_reports = True
        self._bar = bar
        self._line = bar.add_task("", total=None)

    def show(self, report: Report) -> None:
        if self.report is None:
            for line in report.warnings:
                warn(f"warning: {line}")
            for outcome in report.files:
                _show_notices(outcome)
        elif not _was_closed(report):
            _show_notices(report.files[-1])
        self.report = report
        self._bar.update(self._line, total=report.total, completed=len(report.files))

    def show_share(self, source: str, share: float) -> None:
        finished = len(self.report.files) if self.report else 0
        self._bar.update(self._line, completed=finished + min(share, 0.999))


def _show_notices(outcome: Outcome) -> None:
    if outcome.error:
        warn(f"{outcome.source}: failed: {outcome.error}")
    for line in outcome.notices:
        if line != NOTICES[State.STALE]:  # one warning counts those
            warn(f"{outcome.source}: {line}")


def _was_closed(report: Report) -> bool:
    """Whether the reader closed the pipe, as `head` does. Nothing is printed then."""
    return bool(report.files) and CLOSED in report.files[-1].notices


def _summary(report: Report, continuing: str) -> str:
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
    if left := report.total - len(report.files):
        parts.append(f"{left} not done")
    if not report.stopped:
        return ", ".join(parts) + "."
    return f"{', '.join(parts)}. Stopped: {report.stopped}{continuing}."


@contextmanager
def showing_progress(
    report_paths: list[Path], options: SampleOptions, *, piped: bool, continuing: str
) -> Iterator[ProgressDisplay]:
    """If the result is `piped` to standard output, the summary goes to standard error.

    `continuing` is the advice for a job that stopped.
    """
    display = None
    try:
        with progress_bar() as bar:
            display = ProgressDisplay(bar)
            yield display
    finally:
        report = display.report if display else None
        if report and not _was_closed(report):
            (warn if piped else say)(_summary(report, continuing))
        for path in report_paths if report else ():
            assert display and report
            try:
                write_report(report, path, options)
            except OSError as error:  # another report may be on another disk
                warn(f"{path}: failed: {describe(error)}")
                display.has_all_reports = False
