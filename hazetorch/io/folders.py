"""Finding files in folders."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from .formats import FORMATS

_SIDECAR_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def _raise(error: OSError) -> None:
    raise error


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """A key that sorts `f2` before `f10`."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def walk(folder: Path, *, skip: Path | None = None) -> Iterator[Path]:
    """Every file under `folder` in sorted order, except hidden ones and the folder `skip`."""
    seen = {skip.resolve()} if skip else set()
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        here = Path(parent)
        ancestors = {above.resolve() for above in (here, *here.parents) if above.is_relative_to(folder)}
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".")
            and name not in _SIDECAR_FOLDERS
            and (here / name).resolve() not in seen | ancestors  # a link to an ancestor would loop
        )
        yield from (here / name for name in sorted(names) if not name.startswith("."))


def find(path: Path, suffixes: Collection[str] = FORMATS, *, skip: Path | None = None) -> list[Path]:
    """`path` itself, or the files under it that have one of `suffixes`."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_dir():
        return [path]
    files = [file for file in walk(path, skip=skip) if file.suffix.lower() in suffixes]
    if not files:
        raise ValueError(f"{path} holds no file ending in {', '.join(suffixes)}")
    return files
