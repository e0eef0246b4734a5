"""Vectors of pixels as three colours. A grey image reads as three equal channels."""

from typing import Any

from ..geometry import BT601
from .runtime import Array, inline
from .simd import load, store

RED, GREEN, BLUE = BT601
Colors = tuple[Any, Any, Any]


@inline
def colors(image: Array, n: int, y: int, x: int, scale: float) -> Colors:
    last = image.shape[1] - 1
    return (
        load(image, (n, 0, y, x)) * scale,
        load(image, (n, last // 2, y, x)) * scale,
        load(image, (n, last, y, x)) * scale,
    )


@inline
def store_colors(out: Array, n: int, y: int, x: int, pixel: Colors, white: float) -> None:
    last = out.shape[1] - 1
    store(out, (n, 0, y, x), pixel[0] * white)
    store(out, (n, last // 2, y, x), pixel[1] * white)
    store(out, (n, last, y, x), pixel[2] * white)


@inline
def grey_of(pixel: Colors) -> Any:
    return pixel[0] * RED + pixel[1] * GREEN + pixel[2] * BLUE


@inline
def clip(value: Any) -> Any:
    return min(max(value, 0), 1)


@inline
def scaled(three: Colors, factor: Any) -> Colors:
    return three[0] * factor, three[1] * factor, three[2] * factor


@inline
def plus(three: Colors, other: Colors, factor: Any) -> Colors:
    """`three + other · factor`."""
    return three[0] + other[0] * factor, three[1] + other[1] * factor, three[2] + other[2] * factor
