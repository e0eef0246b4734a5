"""The three steps for an image that fits in memory: read, dehaze, write."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..io.atomic import copy_file
from ..io.decode import read_picture
from ..io.encode import check_fits, write_map, write_picture
from ..io.formats import FORMATS
from ..io.labels import is_label_map
from ..io.metadata.xmp import is_full_panorama
from ..io.picture import Picture
from ..io.processes import isolated
from ..io.samples import Samples, share_white
from .compute import Request, Result
from .report import Outcome
from .settings import Settings
from .task import Task

_LABEL_MAP = "copied as it is: it looks like a mask or map; name the file itself to dehaze it"
_SEAM = "the left and right edges of this panorama may not meet: only adaptive and visibility can wrap"


class Dehazed(NamedTuple):
    haze: float
    unchanged: bool
    transmission: Tensor | None
    depth: Tensor | None


def read(task: Task, settings: Settings, admit: Callable[[int], None] | None = None) -> Picture | None:
    """Returns None for a label map that was found among photographs."""
    picture = isolated(read_picture, task.source, settings.max_pixels, callback=admit)
    if task.name and is_label_map(picture, Path(task.name)):
        return None
    check_fits(picture, FORMATS[task.target.suffix.lower()])
    return picture


def copy(task: Task, settings: Settings, notices: list[str]) -> Outcome:
    if settings.overwrite or not task.target.exists():
        copy_file(task.source, task.target)
    return task.done(notices, copied=True)


def copy_label_map(task: Task, settings: Settings) -> Outcome:
    """Copy a label map. It keeps its own extension, even under `--format`."""
    own = FORMATS.get(task.source.suffix.lower())
    if own not in (None, FORMATS[task.target.suffix.lower()]):
        task = task._replace(target=task.target.with_suffix(task.source.suffix))
    return copy(task, settings, [_LABEL_MAP])


def dehaze(task: Task, settings: Settings, picture: Picture, compute: Callable[[Request], Result]) -> Dehazed:
    """Replace the picture's pixels with the result, so that the old ones are freed."""
    pixels = picture.pixels
    height, width, _ = pixels.shape
    samples = Samples(pixels, settings.sample_options.bands_for(picture), settings.mask_for(height, width))
    picture.notices += share_white([samples])
    panorama = is_full_panorama(picture.meta.xmp, width, height)
    if panorama and not settings.layer.capabilities.panoramas:
        picture.notices.append(_SEAM)
    result = compute(Request(*samples.to_image(), maps=len(task.outputs) > 1, panorama=panorama))
    picture.pixels = samples.with_image(result.radiance)
    picture.stated = samples.bands
    return Dehazed(float(result.score), _is_same(picture.pixels, pixels), result.transmission, result.depth)


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    """Compare a few rows first, which is enough for most images."""
    return np.array_equal(new[::32], old[::32]) and np.array_equal(new, old)


def write(task: Task, settings: Settings, picture: Picture, found: Dehazed) -> Outcome:
    for path, values in ((task.transmission, found.transmission), (task.depth, found.depth)):
        if path and values is not None and (settings.overwrite or not path.is_file()):
            write_map(path, values[0].float().numpy())

    same_form = picture.meta.format_name == FORMATS[task.target.suffix.lower()].name and not picture.rotated
    if task.target.is_file() and not settings.overwrite:
        notices = ["its output existed and was kept"]
    # Copying saves time, and avoids another lossy encoding.
    elif found.unchanged and same_form and not settings.quality:
        copy_file(task.source, task.target)
        notices = []
    else:
        notices = picture.notices + write_picture(task.target, picture, quality=settings.quality)
    return task.done(notices, haze=found.haze, unchanged=found.unchanged)
