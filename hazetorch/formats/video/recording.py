"""The output file of a live stream. A stream cannot be read twice, so what was recorded must stay."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from ..atomic import create_locked


class Recording:
    """A file for FFmpeg that is written in place. If a write fails, it is cut back to the last checkpoint.

    FFmpeg may replace the error of a write with any other, so `error` keeps it.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path = path
        self.suffix = path.suffix
        self.error: OSError | None = None
        self.has_frames = False
        self.is_kept = False
        self._overwrite = overwrite
        self._complete = 0

    def __enter__(self) -> Self:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # An earlier file stays until there is a frame to replace it with.
        if self._overwrite and os.path.lexists(self.path):
            self._written, self._file = create_locked(self.path.parent)
        else:
            self._written = self.path
            self._file = self.path.open("xb", buffering=0)  # exclusive, so that two jobs never share it
        self.seek: Callable[..., int] = self._file.seek
        self.tell = self._file.tell
        return self

    def __exit__(self, *_: Any) -> None:
        with self._file:
            if self.error:
                self._file.truncate(self._complete)
            self.is_kept = self.has_frames and self._file.seek(0, 2) > 0
        if self.is_kept:
            self._publish()
        else:
            self._written.unlink()
        if self.error:
            raise self.error

    def write(self, data: bytes) -> int:
        """After a failure nothing more is written, so no header comes to describe what is missing."""
        rest = memoryview(data)
        while rest and not self.error:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self.error = error
        return len(data)

    def checkpoint(self) -> None:
        """Call it between packets. It raises the error of a write since the last call."""
        if self.error:
            raise self.error
        self._complete = self._file.tell()
        if self.has_frames and self._complete and sys.platform != "win32":  # there, an open file cannot move
            self._publish()

    def _publish(self) -> None:
        if self._written != self.path:
            self._written = self._written.replace(self.path)
