"""Georeferencing sidecar files, which are copied next to their image's output."""

import os
from collections.abc import Iterator
from pathlib import Path

from ..formats.images import FORMATS
from .task import Task

_ANY_FORMAT = (".wld", ".prj", ".rpb")
_APPENDED = (".aux.xml", ".msk")  # these follow the image's extension; the others replace it


def _world_suffixes(image_suffix: str) -> tuple[str, str]:
    """The world file extensions that GDAL looks for, such as `.pgw` and `.pngw` for `.png`."""
    suffix = image_suffix.lower()
    return f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"


_WORLD = tuple(dict.fromkeys(suffix for image in FORMATS for suffix in _world_suffixes(image)))
SUFFIXES = (*_WORLD, *_ANY_FORMAT, *_APPENDED)


def _beside(image: Path, suffix: str) -> Path:
    base = str(image) if suffix in _APPENDED else os.path.splitext(image)[0]
    return Path(base + suffix)


def _find(image: Path, suffix: str) -> Path | None:
    path = _beside(image, suffix)
    spellings = path, path.with_suffix(path.suffix.upper())
    return next(filter(os.path.isfile, spellings), None)


def _world_file(task: Task) -> Iterator[Task]:
    """A world file that matches the source's extension is renamed to match the output's. Others keep their
    name.
    """
    own = _world_suffixes(task.source.suffix)
    wanted = _world_suffixes(task.target.suffix)
    for suffix in dict.fromkeys((*own, *_WORLD)):
        if found := _find(task.source, suffix):
            renamed = suffix in own and suffix not in wanted
            yield Task(found, _beside(task.target, wanted[0] if renamed else suffix), copy=True)
            return


def sidecars(task: Task) -> Iterator[Task]:
    if not task.is_video:
        yield from _world_file(task)
    for suffix in (*_ANY_FORMAT, *_APPENDED):
        if found := _find(task.source, suffix):
            yield Task(found, _beside(task.target, suffix), copy=True)
