"""Sidecar files of georeferencing, masks and flight logs, which are copied next to their image's output."""

import os
from collections.abc import Iterator
from pathlib import Path

from ..formats.images import FORMATS
from .task import Task

_ANY_FORMAT = (".wld", ".prj", ".rpb")
_CAMERA_MODEL = ("_rpc.txt", "_RPC.TXT", "_RPC.txt")  # these two keep their spelling
_FLIGHT_LOG = (".srt", ".SRT")
_APPENDED = (".aux.xml", ".msk")  # these follow the image's extension; the others replace it


def _world_suffixes(image_suffix: str) -> tuple[str, str]:
    """The world file extensions that GDAL looks for, such as `.pgw` and `.pngw` for `.png`."""
    suffix = image_suffix.lower()
    return f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w"


_WORLD = tuple(dict.fromkeys(suffix for image in FORMATS for suffix in _world_suffixes(image)))
SUFFIXES = (*_WORLD, *_ANY_FORMAT, *_APPENDED, *_CAMERA_MODEL, *_FLIGHT_LOG)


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
            yield Task(
                found,
                _beside(task.target, wanted[0] if renamed else suffix),
                copy=True,
                belongs_to=task.source,
            )
            return


def sidecars(task: Task) -> Iterator[Task]:
    if not task.is_video:
        yield from _world_file(task)
    for suffix in (*_ANY_FORMAT, *_APPENDED):
        if found := _find(task.source, suffix):
            yield Task(found, _beside(task.target, suffix), copy=True, belongs_to=task.source)
    for spellings in (_CAMERA_MODEL, _FLIGHT_LOG):
        for suffix in spellings:
            if os.path.isfile(found := _beside(task.source, suffix)):
                yield Task(found, _beside(task.target, suffix), copy=True, belongs_to=task.source)
                break


def with_sidecars(tasks: list[Task]) -> list[Task]:
    """A sidecar describes the pixels as they are stored. Only a mask can be turned with them."""
    result = []
    found: dict[tuple[Path, Path], Task] = {}  # two images of one name may share a sidecar
    for task in tasks:
        own = list(sidecars(task))
        is_referenced = any(sidecar.target.suffix.lower() not in (".msk", ".srt") for sidecar in own)
        result.append(task._replace(is_referenced=is_referenced))
        for sidecar in own:
            found.setdefault((sidecar.source, sidecar.target), sidecar._replace(is_referenced=is_referenced))
    return [*result, *found.values()]
