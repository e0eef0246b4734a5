"""Dehazing a TIFF that is too large to hold: one pass for its thumbnail, and one that treats its bands.

The grid of `Adaptive` belongs to the whole picture, so bands meet without a seam.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contract.checks import check_values
from ..contract.masks import blank
from ..contract.precision import widened
from ..contract.steady import unchanged
from ..functional.grain import REACH
from ..functional.grid import box_around, box_from_row, cell_means, line_peaks, probes
from ..io.atomic import atomic
from ..io.encode import FORMATS
from ..io.formats.tiff.reader import Header, read_bands, read_header
from ..io.formats.tiff.writer import Writer
from ..io.isolation import isolated
from ..io.metadata import ifd
from ..io.metadata.xmp import is_full_panorama
from ..io.picture import Bands, Picture, check_size, full_scale
from ..io.samples import brightest, choose_bands, from_image, own_scale, scene_of, to_image
from ..methods.adaptive import Adaptive, Field
from ..methods.adaptive.parts import SIDE
from ..metrics.haziness import haze_in_thumbnail
from .compute import Compute
from .report import Outcome
from .settings import Settings
from .task import Task

_STREAM_ABOVE = 32_000_000  # pixels


class Band(NamedTuple):
    """Whole rows of the picture: as the file has them, and as tensors."""

    top: int
    pixels: np.ndarray
    scene: np.ndarray | None
    image: Tensor
    mask: Tensor


class Survey(NamedTuple):
    """What one pass finds."""

    means: Tensor  # `cell_means`, with their cover
    rows: Tensor  # `line_peaks`
    columns: Tensor
    brightest: float


def _joined(bands: list[Band], top: int, bottom: int) -> tuple[Tensor, Tensor]:
    """The image and the mask between two rows."""
    cuts = [(band, slice(max(top - band.top, 0), max(bottom - band.top, 0))) for band in bands]
    image = torch.cat([band.image[:, rows] for band, rows in cuts], 1)
    return image, torch.cat([band.mask[:, rows] for band, rows in cuts], 1)


@dataclass
class Stream:
    layer: Adaptive
    task: Task
    picture: Picture
    size: Header
    bands: Bands
    mask: np.ndarray | None
    device: torch.device
    advance: Callable[[float], None]

    def _read(self, visit: Callable[[Band], None], start: float, end: float) -> None:
        """One pass, over which the progress goes from `start` to `end`."""
        top = 0

        def take(pixels: np.ndarray) -> None:
            nonlocal top
            given = None if self.mask is None else self.mask[top : top + len(pixels)]
            scene = scene_of(pixels, self.bands, given)
            image, mask = to_image(pixels, self.bands, scene)
            image = image.to(self.device)
            if mask is None:
                mask = torch.ones_like(image[:1], dtype=torch.bool)
            else:
                mask = mask.to(self.device)
                image = blank(image, mask)
            visit(Band(top, pixels, scene, image, mask))
            top += len(pixels)
            self.advance(start + (end - start) * top / self.size.height)

        isolated(read_bands, self.task.source, callback=take)

    def _survey(self, box: Tensor, start: float, end: float) -> Survey:
        means = torch.zeros(len(self.bands.color or ()) + 1, SIDE, SIDE, device=self.device)
        across = probes(box.new_tensor(self.size.width))
        down = probes(box.new_tensor(self.size.height))
        rows = []
        columns = means.new_full((self.size.width,), -torch.inf)
        most = 0.0

        def visit(band: Band) -> None:
            nonlocal columns, most
            check_values(band.image)
            means.add_(cell_means(band.image, band.mask, box_from_row(box, band.top), SIDE))
            rows.append(line_peaks(band.image, band.mask, -1, across))
            inside = down[(down >= band.top) & (down < band.top + len(band.pixels))] - band.top
            columns = columns.maximum(line_peaks(band.image, band.mask, -2, inside))
            if not self.bands.white:
                most = max(most, brightest(band.pixels, self.bands, band.scene))

        self._read(visit, start, end)
        return Survey(means, torch.cat(rows), columns, most)

    def _rescaled(self, survey: Survey, whole: Tensor) -> tuple[Survey, list[str]]:
        """For a file that states no white: the survey on the scale of its own, with notices."""
        white, notices = own_scale(survey.brightest, self.picture.pixels.dtype)
        self.bands = replace(self.bands, white=white)
        gain = full_scale(self.picture.pixels.dtype) / white
        survey.means[:-1] *= gain
        rows, columns = (peaks.where(peaks < 0, peaks * gain) for peaks in (survey.rows, survey.columns))
        if gain != 1 and max(rows.max(), columns.max()) > 0.9:  # only now can a white bar be told
            _, rows, columns, _ = self._survey(whole, 0.3, 0.3)
        return survey._replace(rows=rows, columns=columns), notices

    def _treat(self, field: Field, writer: Writer) -> None:
        """The last pass. A band waits for the rows below it, which telling its grain needs."""
        held: list[Band] = []
        written = 0

        def write(band: Band) -> None:
            bottom = band.top + len(band.pixels)
            top = max(band.top - REACH, 0)
            image, mask = _joined(held, top, bottom + REACH)
            strip = replace(field, image=widened(image), box=box_from_row(field.box, top))
            result = self.layer._restore(strip, mask, unchanged)[:, band.top - top : bottom - top]
            writer.add(from_image(result, band.pixels, self.bands, band.scene), bottom == self.size.height)

        def visit(newest: Band) -> None:
            nonlocal written
            held.append(newest)
            read = newest.top + len(newest.pixels)
            ready = read if read == self.size.height else read - REACH
            for band in held:
                if band.top == written and band.top + len(band.pixels) <= ready:
                    write(band)
                    written += len(band.pixels)
            while held[0].top + len(held[0].pixels) <= written - REACH:
                del held[0]

        self._read(visit, 0.45, 1)

    @torch.inference_mode()
    def run(self) -> Outcome:
        whole = torch.tensor([0, self.size.height, 0, self.size.width], device=self.device)
        survey = self._survey(whole, 0, 0.3)
        notices: list[str] = []
        if self.bands.white is None:
            survey, notices = self._rescaled(survey, whole)
        box = box_around(survey.rows, survey.columns)
        if not box.equal(whole):  # an empty margin shows only after a pass
            survey = self._survey(box, 0.3, 0.45)
        field = self.layer._read(survey.means[:-1], box, survey.means, unchanged)
        with (
            atomic(self.task.target) as partial,
            partial.open("wb") as file,
            ThreadPoolExecutor(torch.get_num_threads()) as pool,
        ):
            picture = replace(self.picture, stated=self.bands)
            writer = Writer(file, picture, self.size.height, self.size.width, pool)
            self._treat(field, writer)
        haze = haze_in_thumbnail(survey.means, len(survey.means) - 1)
        return self.task.done(self.picture.notices + notices + writer.notices, haze=float(haze))


def stream_for(
    task: Task, settings: Settings, compute: Compute, advance: Callable[[float], None]
) -> Stream | None:
    """A large TIFF is streamed if the method allows, and the result is one TIFF."""
    layer = compute.layer
    if not isinstance(layer, Adaptive) or layer.weights == "v1":
        return None
    if [FORMATS[path.suffix.lower()] for path in task.outputs] != ["TIFF"]:
        return None
    with task.source.open("rb") as file:
        if file.read(4) not in ifd.MAGIC:
            return None
    header = isolated(read_header, task.source)
    if header is None:
        return None
    picture, height, width, rows_at_once = header
    if height * width <= min(_STREAM_ABOVE, settings.max_pixels) or rows_at_once >= height:
        return None

    check_size(width, height, settings.max_streamed_pixels, "--max-streamed-pixels")
    check_size(width, rows_at_once, settings.max_pixels)
    bands = choose_bands(picture.pixels, picture.bands, settings.bands, settings.bit_depth)
    layer = compute.layer_for(is_full_panorama(picture.meta.xmp, width, height))
    assert isinstance(layer, Adaptive)
    mask = settings.mask_for(height, width)
    return Stream(layer, task, picture, header, bands, mask, compute.device, advance)
