"""The three steps for an image that fits in memory: read, dehaze, write."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..contract.orientation import as_stored
from ..datasets.labels import is_label_map, is_measured
from ..datasets.samples import Samples, frame_to_image, image_to_frame, share_white
from ..formats.atomic import copy_file, write_bytes
from ..formats.decode import read_picture
from ..formats.encode import check_fits, write_map, write_picture, write_upright_mask
from ..formats.errors import Damage
from ..formats.images import FORMATS, JPEG_2000, TIFF
from ..formats.metadata.scaling import without_scaling
from ..formats.metadata.xmp import is_full_panorama
from ..formats.picture import Bands, Picture
from ..layer.base import Dehazer
from ..layer.coarse import CoarseDehazer
from ..metrics.changes import Changes
from ..workers.processes import isolated
from .depth import MeasuredDepth
from .engine import Extras, Request, Result
from .outputs import LABEL_MAP, may_write, remember
from .report import Outcome
from .route import Kind, Route
from .settings import Settings
from .task import Task

_SEAM = "the left and right edges of this panorama may not meet: only adaptive and visibility can wrap"


class Dehazed(NamedTuple):
    result: Result  # without its radiance, which is in the picture
    unchanged: bool
    changes: Changes
    measured: MeasuredDepth


def read(
    task: Task, route: Route, settings: Settings, admit: Callable[[int], None] | None = None
) -> Picture | None:
    """Returns None for a label map that was found among photographs."""
    picture = isolated(read_picture, task.source, settings.max_pixels, route.subsamplings, callback=admit)
    if task.name and is_label_map(picture, Path(task.name)):
        return None
    check_fits(picture, FORMATS[task.target.suffix.lower()])
    return picture


def _keeps_orientation(task: Task, settings: Settings, output: Path) -> bool:
    format = FORMATS.get(output.suffix.lower())
    return (
        (settings.keep_orientation or task.is_referenced) and format is not None and format.holds_orientation
    )


def _wrote_turned_mask(task: Task, settings: Settings) -> bool:
    if task.belongs_to is None or task.target.suffix != ".msk":
        return False
    if _keeps_orientation(task, settings, task.target.with_suffix("")):
        return False
    return isolated(write_upright_mask, task.source, task.belongs_to, task.target)


def _wrote_without_scaling(task: Task) -> bool:
    """In a format other than its own and TIFF, an image has its scale and offset applied."""
    if task.belongs_to is None or not task.target.name.endswith(".aux.xml"):
        return False
    format = FORMATS.get(Path(task.target.name.removesuffix(".aux.xml")).suffix.lower())
    if format in (None, TIFF, FORMATS.get(task.belongs_to.suffix.lower())):
        return False
    write_bytes(task.target, without_scaling(task.source.read_bytes()))
    return True


def copy(task: Task, settings: Settings, notices: list[str]) -> Outcome:
    outcome = task.done(notices, copied=True, route=str(Kind.COPY))
    if may_write(task, task.target, settings):
        if not (_wrote_turned_mask(task, settings) or _wrote_without_scaling(task)):
            copy_file(task.source, task.target)
        remember(task, task.target, settings, outcome)
    return outcome


def copy_label_map(task: Task, settings: Settings) -> Outcome:
    """Copy a label map. It keeps its own extension, even under `--format`."""
    own = FORMATS.get(task.source.suffix.lower())
    if own not in (None, FORMATS[task.target.suffix.lower()]):
        task = task._replace(target=task.target.with_suffix(task.source.suffix))
    return copy(task, settings, [LABEL_MAP])


def seam_notices(layer: Dehazer) -> list[str]:
    """For a panorama."""
    return [] if any(isinstance(module, CoarseDehazer) for module in layer.modules()) else [_SEAM]


def _bands_to_write(task: Task, picture: Picture, used: Bands) -> Bands:
    """In its own format, a file keeps the order of its bands, and samples that have a scale beside them."""
    format = FORMATS[task.target.suffix.lower()]
    holds_all = format is JPEG_2000 or set(picture.bands.color or ()) == set(used.color or ())
    if format.name != picture.meta.format_name or format is TIFF or not holds_all:
        return used
    white = picture.bands.white if used.color_scaling else used.white
    return replace(picture.bands, white=white, linear=used.linear, scaling={})


def dehaze(
    task: Task, settings: Settings, picture: Picture, compute: Callable[[list[Request]], list[Result]]
) -> Dehazed:
    """Replace the picture's pixels with the result, so that the old ones are freed."""
    pixels = picture.pixels
    chroma = picture.chroma
    height, width, _ = pixels.shape
    bands = settings.sample_options.bands_for(picture)
    samples = Samples(pixels, bands, settings.mask_for(height, width, picture.turned), picture.valid)
    picture.notices += share_white([samples]) + samples.notices()
    panorama = is_full_panorama(picture.meta.xmp, width, height)
    if panorama:
        picture.notices += seam_notices(settings.layer)
    image, mask = samples.to_image() if picture.planes is None else (frame_to_image(picture.planes), None)
    measured = MeasuredDepth(task, settings)
    depth = measured.for_frame(height, width, picture.turned)
    extras = Extras(True, len(task.outputs) > 1, panorama, task.is_referenced or is_measured(picture, bands))
    (result,) = compute([Request(image, mask, extras, depth)])
    measured.add(result)
    changes = Changes()
    changes.add(image, result.radiance, mask)
    del image  # so that it is freed before the result is copied
    if chroma is None:
        picture.pixels = samples.with_image(result.radiance)
        picture.stated = _bands_to_write(task, picture, samples.bands)
    else:
        picture.set_planes(image_to_frame(result.radiance))
    unchanged = _is_same(picture.pixels, pixels) and np.array_equal(picture.chroma, chroma)  # type: ignore[arg-type]
    return Dehazed(result._replace(radiance=None), unchanged, changes, measured)


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    """Compare a few rows first, which is enough for most images."""
    return all(np.array_equal(new[::step], old[::step], equal_nan=new.dtype.kind == "f") for step in (32, 1))


def write(task: Task, route: Route, settings: Settings, picture: Picture, found: Dehazed) -> Outcome:
    _, score, transmission, depth, _ = found.result
    turned_back = 1
    if picture.meta_as_stored and _keeps_orientation(task, settings, task.target):
        turned_back = picture.turned
        picture.turn_back()
    elif picture.turned != 1 and (settings.keep_orientation or task.is_referenced):
        picture.notices.append(
            "turned upright: its orientation cannot be kept in this format; JPEG and TIFF keep it"
        )
    for path, values in ((task.transmission, transmission), (task.depth, depth)):
        if path and values is not None and may_write(task, path, settings):
            write_map(path, as_stored(values[0].float().numpy(), turned_back))
            remember(task, path, settings)

    assert score is not None
    used = route.name(picture.chroma is not None)
    facts = {"haze": float(score), "unchanged": found.unchanged, "route": used, **found.changes.measures()}
    facts |= found.measured.measures()
    if not may_write(task, task.target, settings):
        return task.done(["its output existed and was kept"], **facts)
    same_form = picture.meta.format_name == FORMATS[task.target.suffix.lower()].name and picture.turned == 1
    # Copying saves time, and avoids another lossy encoding.
    if found.unchanged and same_form and not settings.quality:
        copy_file(task.source, task.target)
        notices: list[str] = [notice for notice in picture.notices if isinstance(notice, Damage)]
    else:
        notices = picture.notices + write_picture(task.target, picture, quality=settings.quality)
    outcome = task.done(notices + found.measured.notices() + found.changes.notices(), **facts)
    remember(task, task.target, settings, outcome)
    return outcome
