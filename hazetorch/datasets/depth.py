"""Reading depth and transmission maps."""

from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
import torch

from ..defaults import Unit
from ..functional.depth import depth_problems
from .tensors import read_isolated

SUFFIXES = (".png", ".tif", ".tiff", ".pfm", ".npy", ".pgm")
_DIVISORS = {"m": 1, "mm": 1000, "kitti": 256}
_CITYSCAPES = np.float32(
    2262.52 * 0.209313
)  # the focal length in pixels times the baseline, of its usual rig
_INVERSE_RANGE = 20  # the farthest depth over the nearest, which relative inverse depth does not tell


def _read_pfm(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        words: list[bytes] = []
        while len(words) < 4 and (line := file.readline(200)):
            words += line.split(b"#")[0].split()
        if len(words) != 4 or words[0] not in (b"Pf", b"PF"):
            raise ValueError("not a PFM file")
        kind, width, height, scale = words
        values = np.frombuffer(file.read(), "<f4" if float(scale) < 0 else ">f4")
    # PFM stores the bottom row first.
    return values.reshape(int(height), int(width), 1 if kind == b"Pf" else 3)[::-1]


def _read_values(path: Path) -> np.ndarray:
    """The numbers as stored, `(H, W)`."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".npy":
            values = np.load(path, allow_pickle=False)
            values = values[0] if values.ndim == 3 and len(values) == 1 else values
        else:
            values = _read_pfm(path) if suffix == ".pfm" else read_isolated(path).pixels
    except (EOFError, OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable map: {error}") from error
    if values.ndim == 3 and values.shape[2] <= 4:
        if values.shape[2] > 2 and not np.array_equal(values[..., 0], values[..., 2], equal_nan=True):
            raise ValueError(f"{path} is a colour picture, not a map; give the values it was drawn from")
        values = values[..., 0]
    if values.ndim != 2 or values.dtype.kind not in "uif":
        raise ValueError(f"{path} holds {values.dtype} of shape {values.shape}, not an (H, W) map of numbers")
    return values


@dataclass(frozen=True)
class DepthFormat:
    """What the values of a depth map mean. The manual has the formulas."""

    unit: Unit
    scale: float = 1.0

    def __post_init__(self) -> None:
        if self.unit not in get_args(Unit):
            raise ValueError(f"--depth needs --depth-unit: one of {', '.join(get_args(Unit))}")
        if not 0 < self.scale < np.inf:
            raise ValueError(f"--depth-scale must be positive, not {self.scale}")

    @property
    def is_metric(self) -> bool:
        return self.unit not in ("relative", "inverse")

    def read(self, path: Path) -> np.ndarray:
        """Depth as float32 `(H, W)`, with NaN in holes. It may be infinite."""
        stored = _read_values(path)
        if self.unit in ("kitti", "cityscapes") and stored.dtype != np.uint16:
            raise ValueError(
                f"{path} holds {stored.dtype}, but {self.unit} has 16-bit PNG; check --depth-unit"
            )
        values = stored.astype(np.float32)
        is_valid = values >= 0 if self.unit == "inverse" else values > 0
        if self.unit not in ("m", "mm"):  # Middlebury marks a disparity's holes with infinity
            is_valid &= np.isfinite(values)
        values[~is_valid] = np.nan
        if not (values > 0).any():
            raise ValueError(f"{path} has no valid depth: every value is zero, negative or not finite")
        with np.errstate(divide="ignore"):
            return self._converted(values)

    def _converted(self, values: np.ndarray) -> np.ndarray:
        scale = np.float32(self.scale)
        if self.unit == "disparity":
            return scale / values
        if self.unit == "cityscapes":
            return scale * _CITYSCAPES * 256 / (values - 1)
        if self.unit == "inverse":
            return scale / (1 + (_INVERSE_RANGE - 1) * values / np.nanmax(values))
        divisor = _DIVISORS.get(self.unit) or float(np.nanmax(values))
        return values * np.float32(self.scale / divisor)


def problems_of(depth: np.ndarray) -> list[str]:
    return depth_problems(torch.from_numpy(depth)[None])


def read_transmission(path: Path) -> np.ndarray:
    """Transmission in [0, 1] as float32 `(H, W)`; integer files span their type's range."""
    values = _read_values(path)
    values = (values / (1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max)).astype(np.float32)
    if (values[np.isfinite(values)] > 1.001).any():
        raise ValueError(f"{path} has values above 1, so it is not a transmission map; is it depth?")
    return values
