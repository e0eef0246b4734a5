"""Whether a source that has changed is still the one that an output was made from, completed or edited.

A memory card that is used again puts another photograph under the same name. The output stands for the
earlier source, since it keeps its time of capture and its edges.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from .filetypes import missing_suffix
from .metadata import exif
from .preview import read_preview
from .unsupported import unsupported
from .video import CONTAINERS, creation_time, sample_frames

_SIDE = 24  # of the thumbnails that are compared
# Of unrelated photographs, about one pair in 2,000 reaches the first, and one in 25 the second.
_MIN_CORRELATION = 0.45
_MIN_CORRELATION_AT_SAME_TIME = 0.25  # a camera without a clock stamps all pictures alike
_CROPS = (1, 0.9, 0.8)  # the fractions of a side that an edit may keep
_CHUNK = 2**20


class _Shot(NamedTuple):
    grey: Image.Image
    time: object  # of capture; None if the file does not say


def _shot(path: Path) -> _Shot:
    if path.suffix.lower() in CONTAINERS:
        (frame,), _ = sample_frames(path, 1, 8 * _SIDE)
        return _Shot(Image.fromarray(frame.mean(0, dtype=np.float32)), creation_time(path))
    picture = read_preview(path, 8 * _SIDE)
    color = picture.pixels[..., list(picture.bands.color or [0])].astype(np.float32)
    time = exif.capture_time(picture.meta.tags or exif.parse(picture.meta.exif))
    return _Shot(Image.fromarray(np.nan_to_num(color, posinf=0, neginf=0).mean(-1)), time)


def _edges(grey: Image.Image, box: tuple[float, float, float, float] | None = None) -> np.ndarray:
    """The differences between neighbours, across and down. The root keeps one strong edge from dominating."""
    small = np.asarray(grey.resize((_SIDE, _SIDE), Image.Resampling.BOX, box), float)
    steps = np.stack([np.diff(small, axis=1)[1:], np.diff(small, axis=0)[:, 1:]])
    return np.sign(steps) * np.sqrt(np.abs(steps))


def _correlation(old: np.ndarray, new: np.ndarray) -> float:
    """Over the rows that the old one has: a file that was cut short is blank below."""
    rows = np.flatnonzero(old[0].any(-1))
    if len(rows) < 3:
        return 1.0  # so little would be lost
    a, b = (edges[:, : rows[-1]] for edges in (old, new))
    a, b = (edges - edges.mean((1, 2), keepdims=True) for edges in (a, b))  # most pictures are bright above
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) + 1e-12))


def _crops(grey: Image.Image) -> list[tuple[float, float, float, float]]:
    def spans(length: int) -> set[tuple[float, float]]:
        return {
            (length * (1 - kept) * at, length * min((1 - kept) * at + kept, 1))
            for kept in _CROPS
            for at in (0, 0.5, 1)
        }

    return [
        (left, top, right, bottom) for left, right in spans(grey.width) for top, bottom in spans(grey.height)
    ]


def _likeness(old: Image.Image, new: Image.Image) -> float:
    edges = _edges(new)
    return max(_correlation(_edges(old, box), edges) for box in _crops(old))


def _is_start_of(part: Path, whole: Path) -> bool:
    with part.open("rb") as first, whole.open("rb") as second:
        return all(chunk == second.read(len(chunk)) for chunk in iter(lambda: first.read(_CHUNK), b""))


def is_another_picture(source: Path, output: Path, is_copy: bool) -> bool:
    """It raises if either cannot be read."""
    if is_copy and _is_start_of(output, source):
        return False
    if is_copy and missing_suffix(source) is None:
        return unsupported(source) is not None  # such as a raw file, and not a text
    old = _shot(output)
    new = _shot(source)
    if not (old.time and new.time):
        return _likeness(old.grey, new.grey) < _MIN_CORRELATION
    if old.time != new.time:
        return True
    turns = (new.grey.rotate(angle, expand=True) for angle in (0, 90, 180, 270))
    return all(_likeness(old.grey, grey) < _MIN_CORRELATION_AT_SAME_TIME for grey in turns)
