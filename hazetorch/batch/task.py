"""The work to be done for one file."""

from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from ..formats.errors import describe
from ..formats.video import CONTAINERS
from .devices import is_out_of_memory
from .report import Outcome


class Task(NamedTuple):
    source: Path
    target: Path
    transmission: Path | None = None  # this and `depth` are further outputs
    depth: Path | None = None
    name: str | None = None  # within its folder, if it was found and not named by the user
    copy: bool = False
    measured_depth: Path | None = None  # the map that it is restored from
    is_frame: bool = False  # whether its folder is a sequence
    belongs_to: Path | None = None  # for a sidecar, the source of its image or video
    is_referenced: bool = False  # whether a sidecar has its georeferencing, which is of the stored pixels
    is_stream: bool = False  # whether it is a video in a pipe
    source_state: str = ""  # the fingerprint of the source when the job started
    notices: tuple[str, ...] = ()  # those known before the file is read

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.target, self.transmission, self.depth) if path]

    @property
    def is_video(self) -> bool:
        return self.is_stream or (not self.copy and self.target.suffix.lower() in CONTAINERS)

    def absolute(self) -> "Task":
        paths = {name: path.absolute() for name, path in self._asdict().items() if isinstance(path, Path)}
        return self._replace(**paths)  # type: ignore[arg-type]

    def done(self, notices: Iterable[str], **facts: Any) -> Outcome:
        plain = tuple(map(str, (*self.notices, *notices)))
        return Outcome(str(self.source), str(self.target), "done", notices=plain, **facts)

    def failed(self, error: Exception) -> Outcome:
        reason = describe(MemoryError() if is_out_of_memory(error) else error)
        return Outcome(str(self.source), str(self.target), "failed", reason)


def split_sequences(tasks: list[Task]) -> tuple[list[Task], list[list[Task]]]:
    """The independent files, and the sequences. A plan lists the frames of a sequence together, in order."""
    frames = (task for task in tasks if task.is_frame)
    sequences = [list(own) for _, own in groupby(frames, lambda task: task.source.parent)]
    return [task for task in tasks if not task.is_frame], sequences
