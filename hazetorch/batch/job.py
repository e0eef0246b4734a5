"""Carrying out a plan: skip what is done, run the rest, and keep the report."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress

from ..io.atomic import partial_path
from ..io.isolation import isolated
from ..io.video import CONTAINERS, check_encoder
from .cluster import RayStopped, run_on_ray
from .devices import pick_device
from .effort import fitted_to
from .local import run_local
from .report import Outcome, Report
from .settings import Settings
from .task import DISK_FULL, Task, sort_out
from .worker import Worker


def check_machine(settings: Settings, suffixes: list[str]) -> None:
    """Raise if it lacks the device, or the encoder for videos with these extensions."""
    pick_device(settings.device)
    containers = {CONTAINERS[suffix.lower()] for suffix in suffixes if suffix.lower() in CONTAINERS}
    if containers and (settings.codec or settings.encoder_preset):
        isolated(check_encoder, settings.encoding, sorted(containers))


def _clear_partials(tasks: list[Task]) -> None:
    """Which a killed run left."""
    for task in tasks:
        for path in task.outputs:
            with suppress(OSError):
                partial_path(path).unlink()


def _unfinished(tasks: list[Task]) -> list[Task]:
    """Those without their outputs, and the frames before any such frame, on which its result depends."""
    singles, sequences = sort_out(tasks)
    pending = [task for task in singles if not task.exists]
    for frames in sequences:
        while frames and frames[-1].exists:
            frames.pop()
        pending += frames
    return pending


def start(
    tasks: list[Task],
    settings: Settings,
    report: Report,
    ray: str | None,
    advance: Callable[[str, float], None] | None,
) -> Generator[Outcome, None, None]:
    """Put what is done into the report as skipped, and return the outcomes of the rest, as they come."""
    _clear_partials(tasks)
    pending = tasks if settings.overwrite else _unfinished(tasks)
    to_run = set(pending)
    report.files += [task.skipped() for task in tasks if task not in to_run]
    if pending:
        settings = fitted_to(tasks, settings)
    if ray and pending:
        return run_on_ray(pending, settings, ray)
    return run_local(pending, Worker(settings, advance), may_fork=True)


def record(
    outcomes: Generator[Outcome, None, None], report: Report, notify: Callable[[Report], None]
) -> Report:
    """Run a job, and keep its report up to date however it ends."""
    began = time.perf_counter()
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
        report.seconds = time.perf_counter() - began
        report.files.sort(key=lambda outcome: outcome.source)
    return report
