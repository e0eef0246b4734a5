"""A job that restores from measured depth: which map each file has, and the visibility in its report."""

import math
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..datasets.depth import SUFFIXES, problems_of
from ..datasets.pairing import find_pairs
from ..formats.collisions import protect_inputs
from ..formats.inputs import check_exists
from ..methods.known_depth import UNDETERMINED
from .engine import Result
from .settings import Settings, fitted
from .task import Task


def with_depth_maps(tasks: list[Task], inputs: list[Path], depth: Path) -> list[Task]:
    """One file is the map of a fixed camera. The maps of a folder are paired by name."""
    check_exists(depth)
    if depth.is_dir():
        maps = {x: y for source in inputs for x, y in find_pairs(source, depth, "depth", SUFFIXES)[1][0]}
    else:
        maps = {task.source: depth for task in tasks}
    if not maps:
        raise ValueError(f"no map in {depth} is named like an image; for a fixed camera, give one file")
    protect_inputs(set(maps.values()), (path for task in tasks for path in task.outputs))
    used = {path.resolve() for path in maps.values()}
    return [
        task._replace(copy=True, transmission=None, depth=None, is_frame=False)
        if task.source.resolve() in used
        else task._replace(measured_depth=None if task.copy else maps.get(task.source))
        for task in tasks
    ]


class MeasuredDepth:
    """The map of one image or video, and what was measured with it. Without `--depth` it does nothing."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self._format = settings.depth_format
        self._values: np.ndarray | None = None
        self._visibilities: list[float] = []
        self._problems: list[str] = []
        if self._format is None:
            return
        if task.measured_depth is None:
            raise ValueError("it has no depth map of its name, or two that fit equally")
        self._values = self._format.read(task.measured_depth)
        self._problems = problems_of(self._values)

    def for_frame(self, height: int, width: int, orientation: int) -> Tensor | None:
        if self._values is None:
            return None
        return torch.from_numpy(fitted(self._values, "depth map", height, width, orientation))[None]

    def add(self, result: Result) -> None:
        if result.visibility is not None:
            self._visibilities.append(float(result.visibility))

    def _determined(self) -> list[float]:
        known = [value for value in self._visibilities if not math.isnan(value)]
        return known if 2 * len(known) > len(self._visibilities) else []

    def notices(self) -> list[str]:
        is_guess = self._visibilities and not self._determined()
        return [*self._problems, *([UNDETERMINED] if is_guess else [])]

    def measures(self) -> dict[str, Any]:
        if self._format is None or not self._format.is_metric or not self._determined():
            return {}
        return {"visibility": float(f"{median(self._determined()):.3g}")}
