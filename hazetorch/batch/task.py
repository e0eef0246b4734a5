"""The work to be done for one file."""

import errno
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from ..io.video import CONTAINERS
from .report import Outcome

DISK_FULL = "the disk is full"


class Task(NamedTuple):
    source: Path
    target: Path
    transmission: Path | None = None
    depth: Path | None = None
    name: str | None = None  # within its folder, if it was found and not named by the user
    copy: bool = False
    is_frame: bool = False  # whether its folder is a sequence

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.target, self.transmission, self.depth) if path]

    @property
    def is_video(self) -> bool:
        return not self.copy and self.target.suffix.lower() in CONTAINERS

    @property
    def exists(self) -> bool:
        return all(path.is_file() for path in self.outputs)

    def absolute(self) -> "Task":
        paths = {name: path.absolute() for name, path in self._asdict().items() if isinstance(path, Path)}
        return self._replace(**paths)  # type: ignore[arg-type]

    def done(self, notices: Iterable[str], **facts: Any) -> Outcome:
        return Outcome(str(self.source), str(self.target), "done", notices=tuple(notices), **facts)

    def skipped(self) -> Outcome:
        return Outcome(str(self.source), str(self.target), "skipped")

    def failed(self, error: BaseException) -> Outcome:
        reason = str(error) or repr(error)
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            reason = DISK_FULL
        return Outcome(str(self.source), str(self.target), "failed", reason)


def split_sequences(tasks: list[Task]) -> tuple[list[Task], list[list[Task]]]:
    """The independent files, and the sequences. A plan lists the frames of a sequence together, in order."""
    frames = (task for task in tasks if task.is_frame)
    sequences = [list(own) for _, own in groupby(frames, lambda task: task.source.parent)]
    return [task for task in tasks if not task.is_frame], sequences
