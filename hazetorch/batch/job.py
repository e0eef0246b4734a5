"""Carrying out a plan: skip what is done, run the rest, and keep the report."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress

from ..io.atomic import partial_path
from .cluster import RayStopped
from .report import Outcome, Report
from .task import DISK_FULL, Task, sort_out


def clear_partials(tasks: list[Task]) -> None:
    """Which a killed run left."""
    for task in tasks:
        for path in task.outputs:
            with suppress(OSError):
                partial_path(path).unlink()


def unfinished(tasks: list[Task]) -> list[Task]:
    """Those without their outputs, and the frames before any such frame, on which its result depends."""
    singles, sequences = sort_out(tasks)
    pending = [task for task in singles if not task.exists]
    for frames in sequences:
        while frames and frames[-1].exists:
            frames.pop()
        pending += frames
    return pending


def record(
    outcomes: Generator[Outcome, None, None], report: Report, notify: Callable[[Report], None]
) -> Report:
    """Run a job, and keep its report up to date however it ends."""
    start = time.perf_counter()
    try:
        notify(report)
        with closing(outcomes):
            for outcome in outcomes:
                report.files.append(outcome)
                if outcome.error == DISK_FULL:
                    report.stopped = DISK_FULL
                notify(report)
    except RayStopped as error:
        report.stopped = str(error)
    except KeyboardInterrupt:
        report.stopped = "interrupted"
        raise
    finally:
        report.seconds = time.perf_counter() - start
        report.files.sort(key=lambda outcome: outcome.source)
    return report
