"""Whether an existing output is kept or replaced, by the record that was left with it."""

import os
from contextlib import suppress
from dataclasses import MISSING, fields, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ..formats.images.tiff.masks import mask_beside
from ..formats.likeness import is_another_picture
from ..formats.records import Record, digest, fingerprint, read_record, write_record
from ..workers.processes import isolated
from .report import MEASURES, Outcome
from .settings import Settings
from .task import Task


class State(Enum):
    MISSING = auto()
    CURRENT = auto()
    UNRECORDED = auto()  # the user's own file, or an output of 0.3.0
    STALE = auto()  # made with other settings
    SOURCE_CHANGED = auto()
    COPIED = auto()  # as it was, and now it is to be dehazed
    EDITED = auto()  # out of date, but changed by the user since
    OTHER_SOURCE = auto()


NOTICES = {
    State.STALE: "its output is stale: it was made with other settings",
    State.EDITED: "its output is out of date, but was edited since and is kept; --overwrite replaces it",
    State.OTHER_SOURCE: "its output was made from another file, and is kept; --overwrite replaces it",
}
LABEL_MAP = "copied as it is: it looks like a mask or map; name the file itself to dehaze it"
_MADE_AGAIN = "made again, because its source has changed"
_MADE_AGAIN_IN_SEQUENCE = "made again, because it or an earlier frame has changed"
_DEFAULTS = {field.name: field.default for field in fields(Outcome) if field.default is not MISSING}


def with_source_states(tasks: list[Task]) -> list[Task]:
    """Fingerprint the sources before any is read, so that one which grows meanwhile counts as changed."""
    result: list[Task] = []
    for task in tasks:
        state = fingerprint(task.source)
        if state and not task.copy and (mask := mask_beside(task.source)):
            state = digest(state, fingerprint(mask))
        if state and task.measured_depth:
            state = digest(state, fingerprint(task.measured_depth))
        previous = result[-1] if result else None
        if task.is_frame and previous and previous.is_frame and previous.source.parent == task.source.parent:
            state = digest(previous.source_state, state)  # a frame's result depends on all earlier frames
        result.append(task._replace(source_state=state))
    return result


def _source_key(task: Task) -> str:
    return digest(os.path.abspath(task.source))


def state_of(task: Task, path: Path, settings: Settings) -> State:
    if not path.is_file():
        return State.MISSING
    state = _state_by_record(task, path, settings)
    was_to_be_overwritten = settings.overwriting_since and path.stat().st_mtime < settings.overwriting_since
    return State.STALE if was_to_be_overwritten and state is not State.CURRENT else state


def _state_by_record(task: Task, path: Path, settings: Settings) -> State:
    record = read_record(path, settings.run)
    if record is None or not task.source_state:
        return State.UNRECORDED
    same_source = record.source_state == task.source_state
    was_copied = bool(record.outcome.get("copied"))
    is_copied = task.copy or (task.name is not None and LABEL_MAP in record.outcome.get("notices", ()))
    if same_source and was_copied == is_copied and (is_copied or record.settings == settings.digest):
        return State.CURRENT
    if not same_source and record.source != _source_key(task):
        return State.OTHER_SOURCE
    if record.output_state != fingerprint(path):
        return State.EDITED
    if not same_source:
        return State.SOURCE_CHANGED
    return State.COPIED if was_copied else State.STALE


def is_due(state: State, settings: Settings) -> bool:
    """Whether an output in this state is to be written."""
    if state is State.STALE and settings.redo_stale:
        return True
    return settings.overwrite or state in (State.MISSING, State.SOURCE_CHANGED, State.COPIED)


def may_write(task: Task, path: Path, settings: Settings) -> bool:
    return settings.overwrite or is_due(state_of(task, path, settings), settings)


def is_finished(task: Task, settings: Settings) -> bool:
    return not any(may_write(task, path, settings) for path in task.outputs)


def with_reason(task: Task, states: list[State]) -> Task:
    """The task, with a notice if it replaces an output without being asked to."""
    if State.COPIED in states:
        return task._replace(notices=("dehazed, in place of the copy that an earlier job made",))
    if State.SOURCE_CHANGED not in states:
        return task
    return task._replace(notices=(_MADE_AGAIN_IN_SEQUENCE if task.is_frame else _MADE_AGAIN,))


def would_lose_a_picture(task: Task, states: list[State]) -> bool:
    """Whether another picture replaced its source. Its output may then be the only copy of the old one."""
    if states[:1] != [State.SOURCE_CHANGED]:
        return False
    with suppress(OSError, ValueError):  # a source that cannot be read fails later, and replaces nothing
        return isolated(is_another_picture, task.source, task.target, task.copy)
    return False


def remember(task: Task, path: Path, settings: Settings, outcome: Outcome | None = None) -> None:
    """Leave a record with a file that was just written. The main output also keeps the outcome."""
    if not task.source_state:  # a pipe
        return
    facts = {name: getattr(outcome, name) for name in _DEFAULTS} if outcome else {}
    facts = {name: value for name, value in facts.items() if value != _DEFAULTS[name]}
    record = Record(
        _source_key(task), task.source_state, settings.digest, settings.run, fingerprint(path), facts
    )
    write_record(path, record)


def skipped(task: Task, settings: Settings) -> Outcome:
    """The outcome of a task whose outputs are kept, with the measures from the job that made them."""
    states = [state_of(task, path, settings) for path in task.outputs]
    notices = tuple(NOTICES[state] for state in NOTICES if state in states)
    record = read_record(task.target, settings.run) if states[0] in (State.CURRENT, State.STALE) else None
    measures: dict[str, Any] = {name: record.outcome.get(name) for name in MEASURES} if record else {}
    return Outcome(str(task.source), str(task.target), "skipped", notices=notices, **measures)


def finished_in_this_run(task: Task, settings: Settings) -> Outcome | None:
    """The outcome of a task that finished while the job was stopping, and so was never reported."""
    record = read_record(task.target, settings.run)
    if record is None or record.run != settings.run:
        return None
    outcome = Outcome(str(task.source), str(task.target), "done", **record.outcome)
    return replace(outcome, notices=tuple(outcome.notices))
