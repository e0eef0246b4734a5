"""Refusing outputs that would overwrite an input, or each other."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path


def identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    if status.st_ino == 0:  # as for every file on some network drives
        return os.path.normcase(path.resolve())
    return status.st_dev, status.st_ino


def protect_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Raise if an output is an input, under any name or link."""
    taken = {identity(path) for path in inputs} - {None}
    for path in outputs:
        if identity(path) in taken:
            raise ValueError(f"{path} is an input, and inputs are never overwritten; choose another output")


def check_distinct(outputs: Iterable[tuple[Path, Path]]) -> None:
    """Raise if two `(source, output)` pairs share an output."""
    owners: dict[str, Path] = {}
    for source, path in outputs:
        key = os.path.abspath(path)
        key = key.casefold() if sys.platform in ("darwin", "win32") else key
        if key in owners:
            raise ValueError(
                f"{owners[key]} and {source} would both be written to {path}; rename one, or run them apart"
            )
        owners[key] = source
