"""Planning a job: what happens to each file, and every output's name, before anything is written."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from ..formats.collisions import check_distinct, protect_inputs
from ..formats.filetypes import MEDIA, check_format_matches, image_suffix, missing_suffix, suffix_for
from ..formats.folders import naturally_sorted, walk
from ..formats.images import FORMATS
from ..formats.inputs import check_exists
from ..formats.unsupported import unsupported, unsupported_warnings
from ..formats.video import CONTAINERS
from .sidecars import SUFFIXES, with_sidecars
from .task import Task

Tasks = dict[Path, Task]  # by source


class Plan(NamedTuple):
    tasks: list[Task]
    ignored: list[Path]
    warnings: list[str]


def _matches(name: Path, globs: Sequence[str]) -> bool:
    """Whether a glob matches any consecutive parts of the path: a name, a folder, or several with slashes."""
    parts = name.parts
    runs = ["/".join(parts[i:j]) for i in range(len(parts)) for j in range(i + 1, len(parts) + 1)]
    return any(
        fnmatchcase(run, glob.removeprefix("./").removeprefix("**/").rstrip("/"))
        for glob in globs
        for run in runs
    )


class _Entry(NamedTuple):
    source: Path
    name: Path  # under the output folder
    ending: str | None  # see `missing_suffix`
    found: bool  # in a folder, and not named by the user


def _entries(inputs: list[Path], output: Path) -> Iterator[_Entry]:
    several_folders = sum(path.is_dir() for path in inputs) > 1
    for path in inputs:
        if not path.is_dir():
            ending = "" if path.suffix.lower() in MEDIA else image_suffix(path)
            yield _Entry(path, Path(path.name), ending, found=False)
            continue
        if path.resolve() == output.resolve():
            raise ValueError(
                f"{output} is an input, and inputs are never overwritten; choose another output folder"
            )
        parent = path.resolve().name if several_folders else ""
        for file in walk(path, skip=output):
            yield _Entry(file, parent / file.relative_to(path), missing_suffix(file), found=True)


def _is_one_file(inputs: list[Path]) -> bool:
    return len(inputs) == 1 and not inputs[0].is_dir()


def _task_for_file(inputs: list[Path], output: Path, suffix: str) -> Task:
    """The task for an output that is named as an image or a video."""
    if not _is_one_file(inputs):
        raise ValueError(f"{output} names one file; for several inputs give an output folder")
    check_format_matches(suffix, output)
    if output.suffix.lower() in CONTAINERS and (remedy := unsupported(inputs[0])):
        raise ValueError(f"{inputs[0]}: {remedy}")
    if (inputs[0].suffix.lower() in CONTAINERS) != (output.suffix.lower() in CONTAINERS):
        raise ValueError(f"{inputs[0]} and {output} must both be images or both be videos")
    return Task(inputs[0], output)


def _tasks_for_folder(
    inputs: list[Path], output: Path, suffix: str, include: Sequence[str], exclude: Sequence[str]
) -> tuple[Tasks, Tasks]:
    """The media to dehaze into the output folder, and a copy of each other file."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} exists and is not a folder")
    if _is_one_file(inputs) and output.suffix[1:].isalpha() and not output.is_dir():
        raise ValueError(
            f"cannot write {output.suffix} files; use one of {', '.join(MEDIA)}, or an existing folder"
        )
    media: Tasks = {}
    others: Tasks = {}
    for source, name, ending, found in _entries(inputs, output):
        selected = (not include or _matches(name, include)) and not _matches(name, exclude)
        if ending is None or not selected:
            others[source] = Task(
                source, output / name, name=name.as_posix() if selected else None, copy=True
            )
            continue
        target = output / name.with_name(name.name + ending)
        if suffix and target.suffix.lower() in FORMATS:
            target = target.with_suffix(suffix)
        media[source] = Task(source, target, name=name.as_posix() if found else None)

    if not media:
        places = ", ".join(map(str, inputs)) or "the empty list of inputs"
        narrowed = " that --include and --exclude leave" if include or exclude else ""
        reasons = "".join(f"; {line}" for line in unsupported_warnings(others))
        raise ValueError(f"found no images or videos in {places}{narrowed}{reasons}")
    return media, others


def with_maps(task: Task, *, transmission: bool, depth: bool) -> Task:
    if task.target.suffix.lower() not in FORMATS:
        return task
    stem = task.target.stem
    return task._replace(
        transmission=task.target.with_name(f"{stem}_transmission.png") if transmission else None,
        depth=task.target.with_name(f"{stem}_depth.tiff") if depth else None,
    )


def _may_have_sidecars(inputs: list[Path], others: Tasks) -> bool:
    """Folders have been listed already, so the fifty possible sidecar names per file need not be probed."""
    if not all(path.is_dir() for path in inputs):
        return True
    return any(path.name.lower().endswith(SUFFIXES) for path in others)


def _as_sequences(tasks: list[Task]) -> list[Task]:
    """The images of each folder as its frames, in order."""
    by_source = {task.source: task._replace(is_frame=not task.is_video) for task in tasks}
    folders = groupby(sorted(by_source, key=lambda path: path.parent), lambda path: path.parent)
    return [by_source[path] for _, paths in folders for path in naturally_sorted(list(paths))]


def plan(
    inputs: list[Path],
    output: Path,
    format: str | None,
    *,
    transmission: bool,
    depth: bool,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    copy_others: bool = False,
    sequence: bool = False,
) -> Plan:
    suffix = suffix_for(format, FORMATS)
    for path in inputs:
        check_exists(path)
    if output.suffix.lower() in MEDIA and not output.is_dir():
        task = _task_for_file(inputs, output, suffix)
        media = {task.source: task}
        others: Tasks = {}
    else:
        media, others = _tasks_for_folder(inputs, output, suffix, include, exclude)

    tasks = [with_maps(task, transmission=transmission, depth=depth) for task in media.values()]
    if sequence:
        tasks = _as_sequences(tasks)
    if _may_have_sidecars(inputs, others):
        tasks = with_sidecars(tasks)
    used = {task.source for task in tasks}
    ignored = [path for path in others if path not in used]
    if copy_others:
        tasks += [others[path] for path in ignored]
        ignored = []

    protect_inputs([*used, *others], (path for task in tasks for path in task.outputs))
    check_distinct((task.source, path) for task in tasks for path in task.outputs)
    selected = (path for path, task in others.items() if task.name and path not in used)
    return Plan(tasks, ignored, unsupported_warnings(selected))
