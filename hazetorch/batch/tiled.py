"""Dehazing a TIFF that is too large for memory: one pass over its rows to estimate, and one to restore."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch

from ..datasets.labels import is_measured
from ..datasets.samples import Samples
from ..datasets.tiled import TiledTiff
from ..formats.atomic import atomic
from ..formats.images.tiff.writer import Writer
from ..formats.metadata.xmp import is_full_panorama
from ..layer.base import Masked
from ..layer.coarse import estimate_from_thumbnails, takes_tiles, thumbnail_of_tiles
from ..layer.context import Context
from ..layer.tiles import restore_tiles
from ..metrics.changes import Changes
from .engine import Engine
from .outputs import remember
from .report import Outcome
from .route import Route
from .settings import Settings
from .task import Task

_ESTIMATING = 0.45  # the share of the progress bar before the last pass


@torch.inference_mode()
def dehaze_in_tiles(
    task: Task, route: Route, settings: Settings, engine: Engine, advance: Callable[[float], None]
) -> Outcome:
    layer = engine.layer
    assert route.header and takes_tiles(layer)
    picture, height, width, _ = route.header
    source = TiledTiff(task.source, picture, settings.sample_options, settings.mask_for(height, width))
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
            yield engine.upload(image, mask)
            progress = start + (end - start) * bottom / height
            advance(progress)

    thumbnail = thumbnail_of_tiles(read, (height, width))
    if source.white_was_raised:
        thumbnail = thumbnail_of_tiles(read, (height, width))
    panorama = is_full_panorama(picture.meta.xmp, width, height)
    context = Context(
        panorama=panorama, score=True, is_measured=task.is_referenced or is_measured(picture, source.bands)
    )
    (haze,) = estimate_from_thumbnails(layer, [thumbnail], context)
    assert haze.score is not None
    with (
        atomic(task.target) as partial,
        partial.open("wb") as file,
        ThreadPoolExecutor(torch.get_num_threads()) as pool,
    ):
        writer = Writer(file, replace(picture, stated=source.bands), height, width, pool)
        for tile in restore_tiles(haze, read(last_pass=True)):
            (result,) = engine.transfers.download([tile], engine.transfers.mark())
            samples, (image, mask) = unwritten.popleft()
            changes.add(image, result, mask)
            writer.add(samples.with_image(result), samples.file_mask)
    notices = picture.notices + source.notices + writer.notices + changes.notices()
    outcome = task.done(notices, haze=float(haze.score), route=route.name(), **changes.measures())
    remember(task, task.target, settings, outcome)
    return outcome
