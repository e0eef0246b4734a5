"""Dehazing files and folders: the job behind `hazetorch dehaze`."""

from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from ..io.decode import MAX_PIXELS
from ..io.encode import QUALITY
from ..methods import DEFAULT_METHOD, build
from ..methods.base import Dehazer
from .job import execute
from .plan import plan
from .report import Outcome, Report
from .worker import Settings

__all__ = ["Outcome", "Report", "dehaze_files"]
AnyPath = str | PathLike[str]


def dehaze_files(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    method: str | Dehazer = DEFAULT_METHOD,
    *,
    format: str | None = None,
    quality: int = QUALITY,
    save_transmission: bool = False,
    save_depth: bool = False,
    overwrite: bool = False,
    max_pixels: int = MAX_PIXELS,
    device: str = "auto",
    batch_size: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    progress: Callable[[Report], None] | None = None,
    **options: Any,
) -> Report:
    """Dehaze images, videos and folders of them. The arguments are those of `hazetorch dehaze`.

    A file that fails is recorded in the report and the rest go on. A plan that would lose data raises before
    anything is written. `progress` sees the growing report at the start and after each file.
    """
    settings = Settings(build(method, **options), quality, overwrite, max_pixels, device, batch_size, workers)
    sources = [Path(inputs)] if isinstance(inputs, str | PathLike) else [Path(path) for path in inputs]
    tasks, ignored = plan(sources, Path(output), format, transmission=save_transmission, depth=save_depth)
    return execute(tasks, Report(len(tasks), ignored=ignored), settings, ray, progress)
