"""Dehazing files and folders: the job behind `hazetorch dehaze`.

`plan` makes a `Task` for each file, and `local` or `cluster` passes the tasks to a `Worker`, for many images
in `forks`. `route` chooses how a file is read and written: as a `still` image, a frame of a `sequence`, a
`video`, or `tiled`. Each of those hands its pixels to the `engine`. A `pipe` needs no plan. `outputs` decides
which existing files are kept, by the records that were left with them.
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
from ..datasets.depth import DepthFormat
from ..datasets.samples import SampleOptions
from ..datasets.tensors import read_mask
from ..defaults import DEFAULT_METHOD, MAX_PIXELS, MAX_STREAMED_PIXELS, PIPE, Unit
from ..formats.collisions import protect_inputs
from ..layer.base import Dehazer
from ..methods import REGISTERED, build, build_for_depth
from .depth import with_depth_maps
from .job import FileJob, check_machine, follow
from .pipe import PipeJob
from .plan import plan
from .report import Outcome, Report
from .settings import Settings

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
    depth: AnyPath | None = None,
    depth_unit: Unit | None = None,
    depth_scale: float = 1.0,
    bands: Sequence[int] | None = None,
    bit_depth: int | None = None,
    linear: bool = False,
    keep_orientation: bool = False,
    include: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    copy_others: bool = False,
    save_transmission: bool = False,
    save_depth: bool = False,
    overwrite: bool = False,
    redo_stale: bool = False,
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
    """Dehaze images, videos and folders. This is the job behind `hazetorch dehaze`.

    A file that fails is recorded in the report, and the job continues. A plan that would overwrite an input
    raises before anything is written. Running the same job again continues it, and redoes the outputs
    whose sources have changed.

    Args:
        inputs: Files and folders, or "-" for standard input.
        output: A folder, a file name for a single input, or "-" for standard output.
        method: The name of a method, or a layer.
        format: The extension of image outputs, such as "png". None keeps that of each input.
        quality: For lossy formats, from 1 to 100. None is a JPEG's own quality, else 95, or 87 for video.
        codec: An FFmpeg video encoder, such as "libx265".
        encoder_preset: A preset of that encoder, such as "veryfast".
        sequence: Treat the images of each folder as the frames of a video, with temporal smoothing.
        mask: One mask for all inputs: an image file that is white at valid pixels, or a bool `(H, W)` map.
        depth: Measured depth to restore from, in place of a method: a folder of maps that are named like the
            images, or one map for a fixed camera. The options are then those of `hazetorch.dehaze`.
        depth_unit: That of the maps: "m", "mm", "kitti", "cityscapes", "disparity", "relative", "inverse".
        depth_scale: Multiplies the depth.
        bands: The bands that hold red, green and blue, or the one that holds grey, numbered from 1.
        bit_depth: The bits in use in 16-bit files. None infers them from each file.
        linear: The images hold linear light, although no profile says so.
        keep_orientation: Store each image as its source was, with its orientation tag. It is still dehazed
            upright. A video always keeps its tag.
        include: Globs. Only matching files are dehazed.
        exclude: Globs. Matching files are not dehazed.
        copy_others: Copy the files that are not dehazed.
        save_transmission: Also write `NAME_transmission.png`.
        save_depth: Also write `NAME_depth.tiff`.
        overwrite: Replace existing outputs, in place of skipping them.
        redo_stale: Replace only the outputs that an earlier job made with other settings, unless they were
            edited since.
        max_pixels: The largest image to hold in memory.
        max_streamed_pixels: The largest TIFF to process in tiles.
        device: "auto", "cpu", "cuda", "cuda:1" or "mps". "auto" is a GPU, unless the CPU would be quicker.
        batch_size: Images per batch. None is 8 on a GPU and 1 on the CPU.
        workers: Files in progress at once, or with `ray` the number of actors.
        ray: Run on Ray: "local", or the address of a cluster.
        progress: Called with the report at the start and after each file.
        file_progress: Called with the source and the finished fraction of a TIFF that is processed in tiles.
        **options: Arguments for the class of the named method.

    Returns:
        The report.

    Example:
        >>> from PIL import Image
        >>> Image.new("RGB", (64, 48), "grey").save("hazy.png")
        >>> batch.dehaze_files("hazy.png", "clear.jpg", strength=1.2).ok
        True
    """
    if depth is not None and method in REGISTERED:  # an option of a user's own method
        options["depth"] = depth
        depth = None
    maps = None if depth is None else Path(depth)
    settings = Settings(
        layer=build_for_depth(method, **options) if maps else build(method, **options),
        depth_format=DepthFormat(depth_unit, depth_scale) if maps else None,  # type: ignore[arg-type]
        mask=_fixed_mask(mask),
        sample_options=SampleOptions(None if bands is None else tuple(bands), bit_depth, linear),
        quality=quality,
        codec=codec,
        encoder_preset=encoder_preset,
        sequence=sequence,
        overwrite=overwrite,
        redo_stale=redo_stale,
        max_pixels=max_pixels,
        max_streamed_pixels=max_streamed_pixels,
        device=device,
        batch_size=batch_size,
        workers=workers,
        keep_orientation=keep_orientation,
    )
    sources = _as_list(inputs)
    notify = progress or (lambda report: None)
    if PIPE in (*sources, output):
        if len(sources) != 1 or ray or include or exclude or copy_others:
            raise ValueError(
                "a pipe takes one input, and none of --ray, --include, --exclude and --copy-others"
            )
        pipe = PipeJob(
            sources[0],
            output,
            format,
            settings,
            transmission=save_transmission,
            depth=save_depth,
            measured_depth=maps,
        )
        return follow(pipe.run(), Report(1), notify)

    tasks, ignored, unsupported = plan(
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
    if maps:
        tasks = with_depth_maps(tasks, [Path(source) for source in sources], maps)
    if isinstance(mask, str | PathLike):
        protect_inputs([Path(mask)], (path for task in tasks for path in task.outputs))
    if not ray:  # Ray's nodes may have devices and encoders that this machine lacks
        check_machine(settings, [task.target.suffix for task in tasks if task.is_video])

    job = FileJob(tasks, settings, None if tasks[0].target == Path(output) else Path(output))
    report = Report(len(tasks), len(ignored), files=job.settled(), ignored_files=list(map(str, ignored)))
    report.warnings = unsupported + job.warnings()
    if progress is None:  # otherwise the callback shows them
        for line in report.warnings:
            warnings.warn(line, stacklevel=2)

    return follow(job.run(ray, file_progress), report, notify, job.unreported)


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
