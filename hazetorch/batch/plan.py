"""Deciding every output's name, and refusing a plan that would lose data."""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..io.encode import FORMATS
from ..io.folders import walk
from ..io.video import CONTAINERS

_MEDIA = {**FORMATS, **CONTAINERS}
_PREVIEWS = (".thm", ".thumb", ".tmp", ".bak", ".part")  # JPEG inside, but not the user's photographs
_SIGNATURES = {b"\xff\xd8\xff": ".jpg", b"\x89PNG": ".png"}


class Task(NamedTuple):
    source: Path
    target: Path
    transmission: Path | None = None
    depth: Path | None = None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.target, self.transmission, self.depth) if path]

    @property
    def is_video(self) -> bool:
        return self.target.suffix.lower() in CONTAINERS


def _sniff(path: Path) -> str | None:
    """The right extension for a JPEG or PNG that has a strange one, or none."""
    try:
        with path.open("rb") as file:
            head = file.read(4)
    except OSError:
        return None
    return next((suffix for magic, suffix in _SIGNATURES.items() if head.startswith(magic)), None)


def _entries(inputs: list[Path], output: Path) -> Iterator[tuple[Path, Path | None]]:
    """Each file with its name under the output folder, or None if it is not media."""
    several = sum(path.is_dir() for path in inputs) > 1
    for path in inputs:
        if not path.is_dir():
            known = path.suffix.lower() in _MEDIA
            yield path, Path(path.name if known else path.name + (_sniff(path) or ".png"))
            continue
        if path.resolve() == output.resolve():
            raise ValueError(
                f"{output} is an input, and inputs are never overwritten; choose another output folder"
            )
        for file in walk(path, skip=output):
            name, suffix = (
                (path.resolve().name if several else "") / file.relative_to(path),
                file.suffix.lower(),
            )
            if suffix in _MEDIA:
                yield file, name
            else:
                found = suffix not in _PREVIEWS and file.is_file() and _sniff(file)
                yield file, name.with_name(name.name + found) if found else None


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def protect_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Raise if an output is an input, under any name or link."""
    taken = {_identity(path) for path in inputs} - {None}
    for path in outputs:
        if _identity(path) in taken:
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


def plan(
    inputs: list[Path], output: Path, format: str | None, *, transmission: bool, depth: bool
) -> tuple[list[Task], int]:
    """The tasks of a job, and how many files it ignores."""
    suffix = format and f".{format.lower().lstrip('.')}"
    if suffix and suffix not in FORMATS:
        raise ValueError(f"unknown format {format!r}; choose one of {', '.join(s[1:] for s in FORMATS)}")
    for path in inputs:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
    one_file = len(inputs) == 1 and not inputs[0].is_dir()
    targets: dict[Path, Path] = {}
    ignored = 0
    if output.suffix.lower() in _MEDIA and not output.is_dir():
        if not one_file:
            raise ValueError(f"{output} names one file; for several inputs give an output folder")
        if suffix and FORMATS[suffix] != _MEDIA[output.suffix.lower()]:
            raise ValueError(f"the format {format} contradicts the name {output}")
        if (inputs[0].suffix.lower() in CONTAINERS) != (output.suffix.lower() in CONTAINERS):
            raise ValueError(f"{inputs[0]} and {output} must both be images or both be videos")
        targets[inputs[0]] = output
    elif output.exists() and not output.is_dir():
        raise ValueError(f"{output} exists and is not a folder")
    elif one_file and output.suffix[1:].isalpha() and not output.is_dir():
        raise ValueError(
            f"cannot write {output.suffix} files; use one of {', '.join(_MEDIA)}, or an existing folder"
        )
    else:
        for source, name in _entries(inputs, output):
            if name is None:
                ignored += 1
            else:
                targets[source] = output / (
                    name.with_suffix(suffix) if suffix and name.suffix.lower() in FORMATS else name
                )
    if not targets:
        raise ValueError(
            f"found no images or videos in {', '.join(map(str, inputs)) or 'the empty list of inputs'}"
        )

    def beside(target: Path, ending: str, wanted: bool) -> Path | None:
        return target.with_name(target.stem + ending) if wanted and target.suffix.lower() in FORMATS else None

    tasks = [
        Task(
            source,
            target,
            beside(target, "_transmission.png", transmission),
            beside(target, "_depth.tiff", depth),
        )
        for source, target in targets.items()
    ]
    protect_inputs(targets, (path for task in tasks for path in task.outputs))
    check_distinct((task.source, path) for task in tasks for path in task.outputs)
    return tasks, ignored
