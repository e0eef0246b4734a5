"""Dehazing a TIFF that is too large for memory: one pass over its rows to estimate, and one to restore."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch

from ..datasets.samples import Samples
from ..datasets.tiled import TiledTiff
from ..formats.atomic import atomic
from ..formats.decode import read_tiff_header
from ..formats.filetypes import first_bytes
from ..formats.images import FORMATS, TIFF, identify
from ..formats.images.tiff.reader import Header
from ..formats.images.tiff.writer import Writer
from ..formats.metadata.xmp import is_full_panorama
from ..formats.picture import check_size
from ..layer.base import Masked
from ..layer.tiles import estimate_in_tiles, restore_tiles
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .compute import Compute
from .outputs import remember
from .report import Outcome
from .settings import Settings
from .task import Task

_STREAM_ABOVE = 32_000_000  # pixels
_ESTIMATING = 0.45  # the share of the progress bar before the last pass


def header_if_streamed(task: Task, settings: Settings, compute: Compute) -> Header | None:
    """A large TIFF is streamed if the method can be tiled and the only output is a TIFF."""
    if not compute.capabilities.tiles or [FORMATS[path.suffix.lower()] for path in task.outputs] != [TIFF]:
        return None
    # Checking the signature here saves a call to a decoder process.
    header = isolated(read_tiff_header, task.source) if identify(first_bytes(task.source)) is TIFF else None
    if header is None:
        return None
    _, height, width, rows_at_once = header
    if height * width <= min(_STREAM_ABOVE, settings.max_pixels) or rows_at_once >= height:
        return None
    check_size(width, height, settings.max_streamed_pixels, "--max-streamed-pixels")
    check_size(width, rows_at_once, settings.max_pixels)
    return header


@torch.inference_mode()
def dehaze_streamed(
    task: Task, header: Header, settings: Settings, compute: Compute, advance: Callable[[float], None]
) -> Outcome:
    picture, height, width, _ = header
    source = TiledTiff(task.source, picture, settings.sample_options, settings.mask_for(height, width))
    layer = compute.layer_for(is_full_panorama(picture.meta.xmp, width, height))
    unwritten = deque[tuple[Samples, Masked]]()
    changes = Changes()
    progress = 0.0

    def read(last_pass: bool = False) -> Iterator[Masked]:
        nonlocal progress
        start = progress
        end = 1 if last_pass else (start + 2 * _ESTIMATING) / 3  # the number of passes is not known yet
        for bottom, samples in source.tiles():
            image, mask = samples.to_image()
            if last_pass:
                unwritten.append((samples, (image, mask)))
            yield image.to(compute.device), None if mask is None else mask.to(compute.device)
            progress = start + (end - start) * bottom / height
            advance(progress)

    haze = estimate_in_tiles(layer, read, (height, width))
    if source.white_was_raised:
        haze = estimate_in_tiles(layer, read, (height, width))
    with (
        atomic(task.target) as partial,
        partial.open("wb") as file,
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
    ):
        writer = Writer(file, replace(picture, stated=source.bands), height, width, pool)
        for result in restore_tiles(layer.restore, read(last_pass=True), haze):
            samples, (image, mask) = unwritten.popleft()
            changes.add(image, result, mask)
            writer.add(samples.with_image(result), samples.file_mask)
    notices = picture.notices + source.notices + writer.notices + changes.notices()
    outcome = task.done(notices, haze=float(haze.score), **changes.measures())
    remember(task, task.target, settings, outcome)
    return outcome
