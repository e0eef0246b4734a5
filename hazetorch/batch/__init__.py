"""Dehazing files and folders: the job behind `hazetorch dehaze`.

`plan` makes a `Task` of each file. `local` or `cluster` hands those to a `Worker`, which sends each its
way: as a `still`, a `video`, or a `stream` of bands. For many stills, the worker runs in `forks`. The frames
of a `sequence` go together, and a `pipe` needs no plan.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..contract.arrays import AnyMask, to_mask
from ..defaults import DEFAULT_METHOD, MAX_PIXELS, MAX_STREAMED_PIXELS, PIPE
from ..io.tensors import read_mask
from ..layer.base import Dehazer
from ..methods import build
from .collisions import protect_inputs
from .job import check_machine, record, start
from .pipe import PipeJob
from .plan import plan
from .report import Outcome, Report
from .settings import Settings, compare_with_first_run

__all__ = ["Outcome", "Report", "dehaze_files"]
AnyPath = str | PathLike[str]


def dehaze_files(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    method: str | Dehazer = DEFAULT_METHOD,
    *,
    format: str | None = None,
    quality: int | None = None,
    codec: str | None = None,
    encoder_preset: str | None = None,
    sequence: bool = False,
    mask: AnyPath | AnyMask = None,
    bands: Sequence[int] | None = None,
    bit_depth: int | None = None,
    include: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    copy_others: bool = False,
    save_transmission: bool = False,
    save_depth: bool = False,
    overwrite: bool = False,
    max_pixels: int = MAX_PIXELS,
    max_streamed_pixels: int = MAX_STREAMED_PIXELS,
    device: str = "auto",
    batch_size: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    progress: Callable[[Report], None] | None = None,
    file_progress: Callable[[str, float], None] | None = None,
    **options: Any,
) -> Report:
    """Dehaze images, videos and folders of them. The arguments are those of `hazetorch dehaze`.

    A file that fails is recorded in the report and the rest go on. A plan that would lose data raises before
    anything is written. `progress` sees the growing report at the start and after each file, and
    `file_progress` the source and the finished share of a picture that is streamed. The string "-" is
    standard input or output.
    """
    settings = Settings(
        layer=build(method, **options),
        mask=_fixed_mask(mask),
        bands=None if bands is None else tuple(bands),
        bit_depth=bit_depth,
        quality=quality,
        codec=codec,
        encoder_preset=encoder_preset,
        sequence=sequence,
        overwrite=overwrite,
        max_pixels=max_pixels,
        max_streamed_pixels=max_streamed_pixels,
        device=device,
        batch_size=batch_size,
        workers=workers,
    )
    sources = _as_list(inputs)
    notify = progress or (lambda report: None)
    if PIPE in (*sources, output):
        if len(sources) != 1 or ray or include or exclude or copy_others:
            raise ValueError(
                "a pipe takes one input, and none of --ray, --include, --exclude and --copy-others"
            )
        job = PipeJob(sources[0], output, format, settings, transmission=save_transmission, depth=save_depth)
        return record(job.run(), Report(1), notify)

    tasks, ignored = plan(
        [Path(source) for source in sources],
        Path(output),
        format,
        transmission=save_transmission,
        depth=save_depth,
        include=_as_list(include),
        exclude=_as_list(exclude),
        copy_others=copy_others,
        sequence=sequence,
    )
    if isinstance(mask, str | PathLike):
        protect_inputs([Path(mask)], (path for task in tasks for path in task.outputs))
    if not ray:  # whose nodes may have what this machine lacks
        check_machine(settings, [task.target.suffix for task in tasks if task.is_video])

    report = Report(len(tasks), len(ignored), ignored_files=list(map(str, ignored)))
    if tasks[0].target != Path(output):  # it is a folder
        report.warnings = compare_with_first_run(Path(output), settings)
    if progress is None:  # or else that shows them
        for line in report.warnings:
            warnings.warn(line, stacklevel=2)

    return record(start(tasks, settings, report, ray, file_progress), report, notify)


def _as_list(one_or_many: Any) -> list[Any]:
    return [one_or_many] if isinstance(one_or_many, str | PathLike) else list(one_or_many)


def _fixed_mask(mask: AnyPath | AnyMask) -> np.ndarray | None:
    if isinstance(mask, str | PathLike):
        return read_mask(Path(mask))
    valid = to_mask(mask)
    if valid is None:
        return None
    is_bool = isinstance(valid, Tensor) and valid.dtype == torch.bool
    if not is_bool or valid.shape[-2:].numel() != valid.numel():
        raise ValueError("mask must be a file, or one bool map of (H, W) or (1, H, W)")
    return valid.reshape(valid.shape[-2:]).cpu().numpy()
