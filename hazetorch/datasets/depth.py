"""Reading depth and transmission maps."""

from pathlib import Path

import numpy as np

from ..defaults import Unit
from .tensors import read_isolated

SUFFIXES = (".png", ".tif", ".tiff", ".pfm", ".npy", ".pgm")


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


def read_depth(path: Path, unit: Unit, scale: float = 1.0) -> np.ndarray:
    """Depth as float32 `(H, W)`, with NaN in holes: zero, negative or non-finite values.

    "m" gives `scale · value` and "mm" a thousandth of that; "disparity" gives `scale / value`; "relative"
    gives `scale` at the map's largest value.
    """
    values = _read_values(path).astype(np.float32)
    values[~(np.isfinite(values) & (values > 0))] = np.nan
    if np.isnan(values).all():
        raise ValueError(f"{path} has no valid depth: every value is zero, negative or not finite")
    if unit == "disparity":
        return np.float32(scale) / values
    divisors = {"m": 1, "mm": 1000, "relative": float(np.nanmax(values))}
    return values * np.float32(scale / divisors[unit])


def read_transmission(path: Path) -> np.ndarray:
    """Transmission in [0, 1] as float32 `(H, W)`; integer files span their type's range."""
    values = _read_values(path)
    values = (values / (1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max)).astype(np.float32)
    if (values[np.isfinite(values)] > 1.001).any():
        raise ValueError(f"{path} has values above 1, so it is not a transmission map; is it depth?")
    return values
