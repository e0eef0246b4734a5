"""The one place that chooses how a file is processed."""

from enum import StrEnum, auto
from typing import NamedTuple

from ..datasets.samples import SampleOptions
from ..formats.decode import read_tiff_header
from ..formats.filetypes import first_bytes
from ..formats.images import FORMATS, JPEG, TIFF, identify
from ..formats.images.jpeg import subsampling_for
from ..formats.images.jpeg_planes import SUBSAMPLINGS
from ..formats.images.tiff.reader import Header
from ..formats.picture import check_size
from ..layer.coarse import takes_tiles, takes_ycbcr
from ..workers.processes import isolated
from .engine import Engine
from .settings import Settings
from .task import Task

_TILES_ABOVE = 32_000_000  # pixels


class Kind(StrEnum):
    COPY = auto()
    IMAGE = auto()  # whole, in memory
    SEQUENCE = auto()  # the same, as a frame that is smoothed with those before it
    TILES = auto()
    VIDEO = auto()


class Route(NamedTuple):
    kind: Kind
    subsamplings: tuple[str, ...] = ()  # in which the source may leave its pixels in YCbCr
    header: Header | None = None  # for tiles

    def name(self, was_ycbcr: bool = False) -> str:
        return f"{self.kind}_ycbcr" if was_ycbcr else str(self.kind)


def choose_route(task: Task, settings: Settings, engine: Engine) -> Route:
    if task.copy:
        return Route(Kind.COPY)
    in_ycbcr = settings.mask is None and takes_ycbcr(engine.layer)
    if task.is_video:
        return Route(Kind.VIDEO, SUBSAMPLINGS if in_ycbcr else ())
    outputs = [FORMATS[path.suffix.lower()] for path in task.outputs]
    kind = Kind.SEQUENCE if task.is_frame else Kind.IMAGE
    if in_ycbcr and outputs == [JPEG] and settings.sample_options == SampleOptions():
        written = {subsampling_for(settings.quality)} if settings.quality else SUBSAMPLINGS
        return Route(kind, tuple(name for name in SUBSAMPLINGS if name in written))
    may_be_tiled = kind is Kind.IMAGE and outputs == [TIFF] and takes_tiles(engine.layer)
    if may_be_tiled and (header := _header_if_large(task, settings)):
        return Route(Kind.TILES, header=header)
    return Route(kind)


def _header_if_large(task: Task, settings: Settings) -> Header | None:
    """That of a large TIFF which can be read in parts."""
    # Checking the signature here saves a call to a decoder process.
    header = isolated(read_tiff_header, task.source) if identify(first_bytes(task.source)) is TIFF else None
    if header is None:
        return None
    _, height, width, rows_at_once = header
    if height * width <= min(_TILES_ABOVE, settings.max_pixels) or rows_at_once >= height:
        return None
    check_size(width, height, settings.max_streamed_pixels, "--max-streamed-pixels")
    check_size(width, rows_at_once, settings.max_pixels)
    return header
