"""The three steps of a picture that fits in memory: read, dehaze, write."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..contract.checks import check_values
from ..contract.masks import blank
from ..io.atomic import copy_file
from ..io.decode import read_picture
from ..io.encode import FORMATS, check_fits, write_map, write_picture
from ..io.isolation import isolated
from ..io.labels import is_label_map
from ..io.metadata.xmp import is_full_panorama
from ..io.picture import Picture
from ..io.samples import brightest, choose_bands, from_image, own_scale, scene_of, to_image
from ..methods import Adaptive
from .compute import Request, Result
from .report import Outcome
from .settings import Settings
from .task import Task

_LABEL_MAP = "copied as it is: it looks like a mask or map; name the file itself to dehaze it"
_SEAM = "the ends of this panorama may not meet: only adaptive and visibility wrap round"


class Findings(NamedTuple):
    haze: float
    unchanged: bool
    transmission: Tensor | None
    depth: Tensor | None


def read(task: Task, settings: Settings, admit: Callable[[int], None] | None = None) -> Picture | None:
    """None for a mask or a map that was found among photographs."""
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
    """A copy cannot take another format's extension."""
    own = FORMATS.get(task.source.suffix.lower())
    if own not in (None, FORMATS[task.target.suffix.lower()]):
        task = task._replace(target=task.target.with_suffix(task.source.suffix))
    return copy(task, settings, [_LABEL_MAP])


def dehaze(
    task: Task, settings: Settings, picture: Picture, compute: Callable[[Request], Result]
) -> Findings:
    """The picture gets its new pixels in place, so that the old ones are freed."""
    pixels = picture.pixels
    height, width, _ = pixels.shape
    bands = choose_bands(pixels, picture.bands, settings.bands, settings.bit_depth)
    scene = scene_of(pixels, bands, settings.mask_for(height, width))
    if bands.white is None:
        white, notices = own_scale(brightest(pixels, bands, scene), pixels.dtype)
        bands = replace(bands, white=white)
        picture.notices += notices
    panorama = is_full_panorama(picture.meta.xmp, width, height)
    if panorama and not isinstance(settings.layer, Adaptive):
        picture.notices.append(_SEAM)

    image, mask = to_image(pixels, bands, scene)
    if image.is_floating_point():
        check_values(blank(image, mask))
    result = compute(Request(image, mask, maps=len(task.outputs) > 1, panorama=panorama))
    del image

    picture.pixels = from_image(result.radiance, pixels, bands, scene)
    picture.stated = bands
    return Findings(float(result.haze), _is_same(picture.pixels, pixels), result.transmission, result.depth)


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    """A few rows settle it for most pictures."""
    return np.array_equal(new[::32], old[::32]) and np.array_equal(new, old)


def write(task: Task, settings: Settings, picture: Picture, found: Findings) -> Outcome:
    for path, values in ((task.transmission, found.transmission), (task.depth, found.depth)):
        if path and values is not None and (settings.overwrite or not path.is_file()):
            write_map(path, values[0].float().numpy())

    same_form = picture.meta.family == FORMATS[task.target.suffix.lower()] and not picture.turned
    if task.target.is_file() and not settings.overwrite:
        notices = ["its output existed and was kept"]
    elif found.unchanged and same_form and not settings.quality:  # which saves time, and a JPEG generation
        copy_file(task.source, task.target)
        notices = []
    else:
        notices = picture.notices + write_picture(task.target, picture, quality=settings.quality)
    return task.done(notices, haze=found.haze, unchanged=found.unchanged)
