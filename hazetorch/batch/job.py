"""Running a plan: skip what is done, run the rest, and keep the report."""

import os
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ..formats.atomic import remove_abandoned
from ..formats.errors import DISK_FULL
from ..formats.records import digest, read_record
from ..formats.video import CONTAINERS, check_encoder
from ..workers.processes import isolated
from .cluster import RayStopped, run_on_ray
from .devices import pick_device
from .history import add_to_history, overwriting_since, read_history, stale_warnings
from .local import run_local
from .outputs import (
    State,
    finished_in_this_run,
    is_due,
    skipped,
    state_of,
    with_reason,
    with_source_states,
    would_lose_a_picture,
)
from .report import Outcome, Report
from .settings import Settings
from .small_jobs import with_device, with_small_job
from .task import Task, split_sequences
from .worker import Worker

INTERRUPTED = "interrupted"
_ANOTHER_PICTURE = (
    "its output was made from another picture at this path, and is kept; "
    "rename one or choose another output folder, or pass --overwrite to replace it"
)


def check_machine(settings: Settings, suffixes: list[str]) -> None:
    """Raise if this machine lacks the device, or the encoder for videos with these extensions."""
    if settings.device != "auto":  # looking for a GPU would start its driver
        pick_device(settings.device)
    containers = {CONTAINERS[suffix.lower()].name for suffix in suffixes if suffix.lower() in CONTAINERS}
    if containers and (settings.codec or settings.encoder_preset):
        isolated(check_encoder, settings.encoding, sorted(containers))


class FileJob:
    """The constructor compares a plan with the outputs that exist. `folder` is None for a single output."""

    def __init__(self, tasks: list[Task], settings: Settings, folder: Path | None) -> None:
        self._job = digest(settings.digest, *(os.path.abspath(task.source) for task in tasks))
        if folder and settings.redo_stale:
            settings = replace(settings, overwriting_since=overwriting_since(folder, self._job))
        self.settings = settings
        self.folder = folder
        self.tasks: list[Task] = []
        self._kept: dict[Task, list[State]] = {}
        self._refused: dict[Path, Outcome] = {}
        for task in with_source_states(tasks):
            states = [] if settings.overwrite else [state_of(task, path, settings) for path in task.outputs]
            if task.belongs_to in self._refused or would_lose_a_picture(task, states):
                self._refused[task.source] = task.failed(ValueError(_ANOTHER_PICTURE))
                continue
            self.tasks.append(with_reason(task, states))
            if states and not any(is_due(state, settings) for state in states):
                self._kept[task] = states
        self.pending = self._pending()

    def _pending(self) -> list[Task]:
        """The tasks with an output to write, and all earlier frames of their sequences."""
        singles, sequences = split_sequences(self.tasks)
        pending = [task for task in singles if task not in self._kept]
        for frames in sequences:
            while frames and frames[-1] in self._kept:
                frames.pop()
            pending += frames
        return pending

    def warnings(self) -> list[str]:
        stale = Counter[str]()
        unrecorded = 0
        for task, states in self._kept.items():
            unrecorded += State.UNRECORDED in states and not task.copy
            if State.STALE in states:
                record = read_record(task.outputs[states.index(State.STALE)], self.settings.run)
                stale[record.settings if record else ""] += 1
        history = read_history(self.folder) if self.folder else {}
        return stale_warnings(history, stale, unrecorded, self.settings)

    def settled(self) -> list[Outcome]:
        """The outcomes that need no work."""
        pending = set(self.pending)
        return [
            *(skipped(task, self.settings) for task in self._kept if task not in pending),
            *self._refused.values(),
        ]

    def run(
        self, ray: str | None, advance: Callable[[str, float], None] | None
    ) -> Generator[Outcome, None, None]:
        """The outcomes of the pending tasks, as they come."""
        self._remove_abandoned()
        if not self.pending:
            return
        if self.folder:
            add_to_history(
                self.folder, self.settings, {self._job: time.time()} if self.settings.overwrite else None
            )
        settings = with_small_job(self.settings, self.tasks)
        if ray:
            outcomes = run_on_ray(self.pending, settings, ray)
        else:
            worker = Worker(with_device(settings, self.tasks), advance)
            outcomes = run_local(self.pending, worker, may_fork=True)
        is_complete = True
        with closing(outcomes):
            for outcome in outcomes:
                is_complete &= outcome.error != DISK_FULL
                yield outcome
        if self.folder and is_complete and (settings.overwrite or settings.overwriting_since):
            add_to_history(self.folder, self.settings, {})
        self._remove_abandoned()  # an actor or a fork may have died while it wrote

    def _remove_abandoned(self) -> None:
        for folder in {task.target.parent for task in self.tasks}:
            remove_abandoned(folder)

    def unreported(self, report: Report) -> Iterator[Outcome]:
        """The outcomes of the files that were finished while the job was stopping."""
        reported = {outcome.source for outcome in report.files}
        others = (task for task in self.pending if str(task.source) not in reported)
        return filter(None, (finished_in_this_run(task, self.settings) for task in others))


def follow(
    outcomes: Generator[Outcome, None, None],
    report: Report,
    notify: Callable[[Report], None],
    unreported: Callable[[Report], Iterable[Outcome]] = lambda report: (),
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
        report.stopped = INTERRUPTED
        raise
    finally:
        for outcome in unreported(report) if report.stopped else ():
            report.files.append(outcome)
            notify(report)
        report.seconds = time.perf_counter() - began
        report.files.sort(key=lambda outcome: outcome.source)
    return report
