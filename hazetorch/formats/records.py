"""The record that a job leaves with each output: what it was made from, with which settings, and the outcome.

It is an extended attribute of the file, so that the folder holds only results. Where there are none, it is a
line of a hidden journal in the folder.
"""

import hashlib
import json
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

ATTRIBUTE = "user.hazetorch"
_JOURNAL = ".hazetorch.jsonl"
_FORMAT = 1
_SAMPLE_BYTES = 4096


class Record(NamedTuple):
    source: str  # a digest of its absolute path
    source_state: str  # see `fingerprint`
    settings: str  # a digest
    run: str  # identifies the job that wrote it
    output_state: str
    outcome: dict[str, Any]  # the fields of its `Outcome` that are not at their defaults


def digest(*parts: str | bytes) -> str:
    return hashlib.blake2s(b"\0".join(map(os.fsencode, parts)), digest_size=6).hexdigest()


def fingerprint(path: Path) -> str:
    """A digest of a file's size, modification time and middle bytes; empty if it cannot be read.

    The bytes tell apart files that came from one archive, with equal sizes and times.
    """
    try:
        if not path.is_file():  # opening a named pipe would block
            return ""
        with path.open("rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            file.seek(max(status.st_size - _SAMPLE_BYTES, 0) // 2)
            return digest(f"{status.st_size} {status.st_mtime_ns}", file.read(_SAMPLE_BYTES))
    except OSError:
        return ""


def write_record(path: Path, record: Record) -> None:
    """If it cannot be stored, the output counts as the user's own file, which is never replaced unasked."""
    fields = [_FORMAT, *record]
    with suppress(AttributeError, OSError):
        os.setxattr(path, ATTRIBUTE, json.dumps(fields, separators=(",", ":")).encode())
        return
    with suppress(OSError), (path.parent / _JOURNAL).open("ab", buffering=0) as journal:
        # The line break comes first, so that a line which a killed job left unfinished spoils no other.
        journal.write(b"\n" + json.dumps([path.name, fields]).encode())


def _parsed(fields: Any) -> Record | None:
    with suppress(TypeError, ValueError):
        version, *values = fields
        if version == _FORMAT and isinstance(Record(*values).outcome, dict):
            return Record(*values)
    return None


class _Journal:
    """The last record of each name. Each look-up reads only the lines that were added since the last."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._read = 0
        self._records: dict[str, Record | None] = {}

    def find(self, name: str) -> Record | None:
        with self._path.open("rb") as file:
            start = file.seek(self._read)
            added = file.read()
        for line in added.splitlines():
            with suppress(TypeError, ValueError):
                key, fields = json.loads(line)
                self._records[key] = _parsed(fields)
        self._read = start + max(added.rfind(b"\n"), 0)  # the last line may be unfinished
        return self._records.get(name)


@lru_cache(maxsize=8)
def _journal(path: Path, run: str) -> _Journal:
    """A later run starts again, because the journal may have been deleted."""
    return _Journal(path)


def read_record(path: Path, run: str) -> Record | None:
    """The record of an output, for the job `run`."""
    with suppress(AttributeError, OSError, ValueError):
        return _parsed(json.loads(os.getxattr(path, ATTRIBUTE)))
    with suppress(OSError):
        return _journal(path.parent / _JOURNAL, run).find(path.name)
    return None
