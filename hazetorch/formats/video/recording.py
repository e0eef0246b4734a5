"""The output file of a live stream. A stream cannot be read twice, so what was recorded must stay."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self


class Recording:
    """A file for FFmpeg that is written in place. If a write fails, it is cut back to the last checkpoint.

    FFmpeg may replace the error of a write with any other, so `error` keeps it.
    """

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path = path
        self.suffix = path.suffix
        self.error: OSError | None = None
        self.is_kept = False
        self._overwrite = overwrite
        self._complete = 0

    def __enter__(self) -> Self:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._overwrite:
            self.path.unlink(missing_ok=True)
        self._file = self.path.open("xb", buffering=0)  # exclusive, so that two jobs never share it
        self.seek: Callable[..., int] = self._file.seek
        self.tell = self._file.tell
        return self

    def __exit__(self, *_: Any) -> None:
        with self._file:
            if self.error:
                self._file.truncate(self._complete)
            self.is_kept = self._file.seek(0, 2) > 0
        if not self.is_kept:
            self.path.unlink()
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
