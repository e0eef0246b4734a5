"""The three steps for an image that fits in memory: read, dehaze, write."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..contract.ycbcr import YCbCr
from ..datasets.labels import is_label_map
from ..datasets.samples import SampleOptions, Samples, share_white
from ..formats.atomic import copy_file
from ..formats.decode import read_picture
from ..formats.encode import check_fits, write_map, write_picture
from ..formats.images import FORMATS, JPEG
from ..formats.images.jpeg import subsampling_for
from ..formats.images.jpeg_planes import SUBSAMPLINGS
from ..formats.metadata.xmp import is_full_panorama
from ..formats.picture import Picture
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .compute import Compute, Request, Result
from .outputs import may_write, remember
from .report import Outcome
from .settings import Settings
from .task import Task

_LABEL_MAP = "copied as it is: it looks like a mask or map; name the file itself to dehaze it"
_SEAM = "the left and right edges of this panorama may not meet: only adaptive and visibility can wrap"


class Dehazed(NamedTuple):
    haze: float
    unchanged: bool
    changes: Changes
    transmission: Tensor | None
    depth: Tensor | None


def _subsamplings_in_ycbcr(task: Task, settings: Settings, compute: Compute) -> tuple[str, ...]:
    """A JPEG stays in YCbCr if it is written with the same subsampling, and nothing else needs its RGB."""
    needs_rgb = (
        settings.mask is not None or settings.sample_options != SampleOptions() or len(task.outputs) > 1
    )
    if needs_rgb or not compute.takes_ycbcr or FORMATS[task.target.suffix.lower()] is not JPEG:
        return ()
    if settings.quality:
        return tuple({subsampling_for(settings.quality)}.intersection(SUBSAMPLINGS))
    return SUBSAMPLINGS


def read(
    task: Task, settings: Settings, compute: Compute, admit: Callable[[int], None] | None = None
) -> Picture | None:
    """Returns None for a label map that was found among photographs."""
    subsamplings = _subsamplings_in_ycbcr(task, settings, compute)
    picture = isolated(read_picture, task.source, settings.max_pixels, subsamplings, callback=admit)
    if task.name and is_label_map(picture, Path(task.name)):
        return None
    check_fits(picture, FORMATS[task.target.suffix.lower()])
    return picture


def copy(task: Task, settings: Settings, notices: list[str]) -> Outcome:
    outcome = task.done(notices, copied=True)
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


def _dehaze_ycbcr(picture: Picture, hazy: YCbCr, compute: Callable[[Request], Result]) -> Dehazed:
    score, result, _, _ = compute(Request(hazy))
    changes = Changes()
    changes.add(hazy, result)
    picture.set_planes(result)
    unchanged = _is_same(result.luma[0], hazy.luma[0]) and np.array_equal(result.chroma, hazy.chroma)
    return Dehazed(float(score), unchanged, changes, None, None)


def dehaze(task: Task, settings: Settings, picture: Picture, compute: Callable[[Request], Result]) -> Dehazed:
    """Replace the picture's pixels with the result, so that the old ones are freed."""
    if picture.planes is not None:
        return _dehaze_ycbcr(picture, picture.planes, compute)
    pixels = picture.pixels
    height, width, _ = pixels.shape
    samples = Samples(
        pixels, settings.sample_options.bands_for(picture), settings.mask_for(height, width), picture.valid
    )
    picture.notices += share_white([samples]) + samples.notices()
    panorama = is_full_panorama(picture.meta.xmp, width, height)
    if panorama and not settings.layer.capabilities.panoramas:
        picture.notices.append(_SEAM)
    image, mask = samples.to_image()
    result = compute(Request(image, mask, maps=len(task.outputs) > 1, panorama=panorama))
    changes = Changes()
    changes.add(image, result.radiance, mask)
    del image  # so that it is freed before the result is copied
    picture.pixels = samples.with_image(result.radiance)
    picture.stated = samples.bands
    unchanged = _is_same(picture.pixels, pixels)
    return Dehazed(float(result.score), unchanged, changes, result.transmission, result.depth)


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    """Compare a few rows first, which is enough for most images."""
    return all(np.array_equal(new[::step], old[::step], equal_nan=new.dtype.kind == "f") for step in (32, 1))


def write(task: Task, settings: Settings, picture: Picture, found: Dehazed) -> Outcome:
    for path, values in ((task.transmission, found.transmission), (task.depth, found.depth)):
        if path and values is not None and may_write(task, path, settings):
            write_map(path, values[0].float().numpy())
            remember(task, path, settings)

    facts = {"haze": found.haze, "unchanged": found.unchanged, **found.changes.measures()}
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
