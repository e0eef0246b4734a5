"""Running a plan: skip what is done, run the rest, and keep the report."""

import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace

from ..io.atomic import partial_path
from ..io.processes import isolated
from ..io.video import CONTAINERS, check_encoder
from .cluster import RayStopped, run_on_ray
from .devices import pick_device
from .local import run_local
from .report import Outcome, Report
from .settings import Settings
from .small_jobs import is_small_job
from .task import DISK_FULL, Task, split_sequences
from .worker import Worker


def check_machine(settings: Settings, suffixes: list[str]) -> None:
    """Raise if this machine lacks the device, or the encoder for videos with these extensions."""
    pick_device(settings.device)
    containers = {CONTAINERS[suffix.lower()].name for suffix in suffixes if suffix.lower() in CONTAINERS}
    if containers and (settings.codec or settings.encoder_preset):
        isolated(check_encoder, settings.encoding, sorted(containers))


def _clear_partials(tasks: list[Task]) -> None:
    """Delete the temporary files of a run that was killed."""
    for task in tasks:
        for path in task.outputs:
            with suppress(OSError):
                partial_path(path).unlink()


def _unfinished(tasks: list[Task]) -> list[Task]:
    """The tasks whose outputs are missing, and all earlier frames of their sequences."""
    singles, sequences = split_sequences(tasks)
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
    """Record finished tasks as skipped, and return a generator of the outcomes of the others."""
    _clear_partials(tasks)
    pending = tasks if settings.overwrite else _unfinished(tasks)
    to_run = set(pending)
    report.files += [task.skipped() for task in tasks if task not in to_run]
    if pending:
        settings = replace(settings, small_job=is_small_job(tasks, settings.layer))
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
