"""EXIF's eight orientations, for arrays and tensors. Decoders use it, so it needs no torch."""

from typing import Any

import numpy as np

_TRANSPOSED = (5, 6, 7, 8)
_FLIPPED_DOWN = (3, 4, 7, 8)  # after the transposition
_FLIPPED_ACROSS = (2, 3, 6, 7)
_INVERSES = {6: 8, 8: 6}


def is_transposed(orientation: int) -> bool:
    return orientation in _TRANSPOSED


def upright(values: Any, orientation: int, axes: tuple[int, int] = (-2, -1)) -> Any:
    """Stored pixels as they are shown. `axes` are those of the rows and of the columns."""
    if orientation in _TRANSPOSED:
        values = values.swapaxes(*axes)
    for axis, flipped in zip(axes, (_FLIPPED_DOWN, _FLIPPED_ACROSS), strict=True):
        if orientation in flipped:
            values = np.flip(values, axis) if isinstance(values, np.ndarray) else values.flip(axis)
    return values


def as_stored(values: Any, orientation: int, axes: tuple[int, int] = (-2, -1)) -> Any:
    """The inverse of `upright`."""
    return upright(values, _INVERSES.get(orientation, orientation), axes)


def upright_point(
    x: float, y: float, orientation: int, size: tuple[float, float] = (1, 1)
) -> tuple[float, float]:
    """Where a point is shown, in a stored image of this width and height."""
    width, height = size
    if orientation in _TRANSPOSED:
        x, y = y, x
        width, height = height, width
    return (
        width - x if orientation in _FLIPPED_ACROSS else x,
        height - y if orientation in _FLIPPED_DOWN else y,
    )
