"""The three steps for an image that fits in memory: read, dehaze, write."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..datasets.labels import is_label_map
from ..datasets.samples import Samples, frame_to_image, image_to_frame, share_white
from ..formats.atomic import copy_file
from ..formats.decode import read_picture
from ..formats.encode import check_fits, write_map, write_picture
from ..formats.images import FORMATS
from ..formats.metadata.xmp import is_full_panorama
from ..formats.picture import Picture
from ..layer.coarse import CoarseDehazer
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .engine import Engine, Extras, Request, Result, Video
from .outputs import may_write, remember
from .report import Outcome
from .route import Kind, Route
from .settings import Settings
from .task import Task

_LABEL_MAP = "copied as it is: it looks like a mask or map; name the file itself to dehaze it"
_SEAM = "the left and right edges of this panorama may not meet: only adaptive and visibility can wrap"


class Dehazed(NamedTuple):
    result: Result  # without its radiance, which is in the picture
    unchanged: bool
    changes: Changes


def read(
    task: Task, route: Route, settings: Settings, admit: Callable[[int], None] | None = None
) -> Picture | None:
    """Returns None for a label map that was found among photographs."""
    picture = isolated(read_picture, task.source, settings.max_pixels, route.subsamplings, callback=admit)
    if task.name and is_label_map(picture, Path(task.name)):
        return None
    check_fits(picture, FORMATS[task.target.suffix.lower()])
    return picture


def copy(task: Task, settings: Settings, notices: list[str]) -> Outcome:
    outcome = task.done(notices, copied=True, route=str(Kind.COPY))
    if may_write(task, task.target, settings):
        copy_file(task.source, task.target)
        remember(task, task.target, settings, outcome)
    return outcome


def copy_label_map(task: Task, settings: Settings) -> Outcome:
    """Copy a label map. It keeps its own extension, even under `--format`."""
    own = FORMATS.get(task.source.suffix.lower())
    if own not in (None, FORMATS[task.target.suffix.lower()]):
        task = task._replace(target=task.target.with_suffix(task.source.suffix))
    return copy(task, settings, [_LABEL_MAP])


def dehaze(
    task: Task, settings: Settings, picture: Picture, engine: Engine, video: Video | None = None
) -> Dehazed:
    """Replace the picture's pixels with the result, so that the old ones are freed."""
    pixels = picture.pixels
    chroma = picture.chroma
    height, width, _ = pixels.shape
    bands = settings.sample_options.bands_for(picture)
    samples = Samples(pixels, bands, settings.mask_for(height, width), picture.valid)
    picture.notices += share_white([samples]) + samples.notices()
    panorama = is_full_panorama(picture.meta.xmp, width, height)
    if panorama and not any(isinstance(module, CoarseDehazer) for module in engine.layer.modules()):
        picture.notices.append(_SEAM)
    image, mask = samples.to_image() if picture.planes is None else (frame_to_image(picture.planes), None)
    (result,) = engine([Request(image, mask, Extras(True, len(task.outputs) > 1, panorama))], video)
    changes = Changes()
    changes.add(image, result.radiance, mask)
    del image  # so that it is freed before the result is copied
    if chroma is None:
        picture.pixels = samples.with_image(result.radiance)
        picture.stated = samples.bands
    else:
        picture.set_planes(image_to_frame(result.radiance))
    unchanged = _is_same(picture.pixels, pixels) and np.array_equal(picture.chroma, chroma)  # type: ignore[arg-type]
    return Dehazed(result._replace(radiance=None), unchanged, changes)


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    """Compare a few rows first, which is enough for most images."""
    return all(np.array_equal(new[::step], old[::step], equal_nan=new.dtype.kind == "f") for step in (32, 1))


def write(task: Task, route: Route, settings: Settings, picture: Picture, found: Dehazed) -> Outcome:
    _, score, transmission, depth = found.result
    for path, values in ((task.transmission, transmission), (task.depth, depth)):
        if path and values is not None and may_write(task, path, settings):
            write_map(path, values[0].float().numpy())
            remember(task, path, settings)

    assert score is not None
    used = route.name(picture.chroma is not None)
    facts = {"haze": float(score), "unchanged": found.unchanged, "route": used, **found.changes.measures()}
    if not may_write(task, task.target, settings):
        return task.done(["its output existed and was kept"], **facts)
    same_form = picture.meta.format_name == FORMATS[task.target.suffix.lower()].name and not picture.rotated
    # Copying saves time, and avoids another lossy encoding.
    if found.unchanged and same_form and not settings.quality:
        copy_file(task.source, task.target)
        notices = []
    else:
        notices = picture.notices + write_picture(task.target, picture, quality=settings.quality)
    outcome = task.done(notices + found.changes.notices(), **facts)
    remember(task, task.target, settings, outcome)
    return outcome
