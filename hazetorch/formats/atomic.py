"""Atomic writes: a file appears complete or not at all.

Each write has its own temporary file, and holds a lock on it. So two jobs never share one, and a file whose
lock is free was left by a process that was killed.
"""

import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_SUFFIX = ".hazetorch-partial"
_ABANDONED_SECONDS = 24 * 3600  # on a file system without locks


def _try_lock(file: BinaryIO) -> bool | None:
    """Whether the lock was free, or None if the file system has no locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def create_locked(folder: Path) -> tuple[Path, BinaryIO]:
    while True:
        path = folder / f".{secrets.token_hex(8)}{_SUFFIX}"
        file = path.open("xb", buffering=0)
        if _try_lock(file) is not False and path.exists():
            return path, file
        file.close()  # another job took it for abandoned before it was locked


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write, and move it to `path` on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, file = create_locked(path.parent)
    try:
        yield partial
        os.fsync(file.fileno())  # otherwise a power cut could leave an empty file that a rerun would skip
        if sys.platform == "win32":
            file.close()
        os.replace(partial, path)
    finally:
        file.close()
        partial.unlink(missing_ok=True)


def _remove_if_abandoned(path: Path) -> None:
    if sys.platform == "win32":
        path.unlink()  # which fails for an open file
        return
    with path.open("r+b") as file:  # deleted while locked, so that a writer that has just created it notices
        free = _try_lock(file)
        if free or (free is None and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS):
            path.unlink()


def remove_abandoned(folder: Path) -> None:
    """Delete the temporary files that killed processes left in a folder."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if name.startswith(".") and name.endswith(_SUFFIX):
                with suppress(OSError):
                    _remove_if_abandoned(folder / name)


def copy_file(source: Path, path: Path) -> None:
    with atomic(path) as partial:
        shutil.copyfile(source, partial)


def write_bytes(path: Path, data: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(data)
