"""Finding files in folders."""

import os
import re
from collections.abc import Collection, Iterator
from decimal import Decimal
from pathlib import Path

from .collisions import identity
from .images import FORMATS

_SIDECAR_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def _raise(error: OSError) -> None:
    raise error


def _has_decimals(paths: list[Path]) -> bool:
    """Whether names such as `1.05` and `1.1` hold fractions. In `1.9` and `1.10`, the second part counts."""
    parts = {match for path in paths for match in re.findall(r"[0-9]\.([0-9]+)", path.stem)}
    return not any(len(part) > 1 and part.endswith("0") for part in parts) or len(set(map(len, parts))) == 1


def naturally_sorted(paths: list[Path]) -> list[Path]:
    """`f2` comes before `f10`, and the timestamp `1.05` before `1.1`."""
    number = r"([0-9]+(?:\.[0-9]+)?)" if _has_decimals(paths) else r"([0-9]+)"

    def key(path: Path) -> tuple[list[str | Decimal], str]:
        parts = re.split(number, path.stem.casefold())
        return [Decimal(part) if i % 2 else part for i, part in enumerate(parts)], path.name

    return sorted(paths, key=key)


def walk(folder: Path, *, skip: Path | None = None) -> Iterator[Path]:
    """Every file under `folder` in sorted order, except hidden ones and the folder `skip`."""
    skipped = {identity(skip)} - {None} if skip else set()
    ancestors = {str(folder): skipped | {identity(folder)}}  # a link to one of them would loop
    for parent, folders, names in os.walk(folder, onerror=_raise, followlinks=True):
        here = Path(parent)
        above = ancestors.pop(parent)
        found = {name: identity(here / name) for name in folders if not name.startswith(".")}
        folders[:] = sorted(
            name for name in found if name not in _SIDECAR_FOLDERS and found[name] not in above
        )
        ancestors |= {os.path.join(parent, name): above | {found[name]} for name in folders}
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
