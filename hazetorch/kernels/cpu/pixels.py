"""Arithmetic on vectors of pixels. In `Colors`, a grey image reads as three equal channels."""

from typing import Any

from ..geometry import BT601
from .runtime import Array, inline
from .simd import fill, get, load, running, store

RED, GREEN, BLUE = BT601
Colors = tuple[Any, Any, Any]


@inline
def lane_numbers() -> Any:
    """0, 1, 2 and so on."""
    return running(fill(1), fill(-1))


@inline
def colors(image: Array, n: int, y: int, x: int, scale: float) -> Colors:
    last = image.shape[1] - 1
    return (
        load(image, (n, 0, y, x)) * scale,
        load(image, (n, last // 2, y, x)) * scale,
        load(image, (n, last, y, x)) * scale,
    )


@inline
def three_at(rows: Array, first: int, x: int) -> Colors:
    """Load from three consecutive planes of a `scratch` array."""
    return get(rows, (first, x)), get(rows, (first + 1, x)), get(rows, (first + 2, x))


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
def exponential(value: Any) -> Any:
    """`exp` of a number or a vector, clamped to ±20: a Taylor series of x / 64, squared six times."""
    x = min(max(value, -20), 20) * (1 / 64)
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(6):
        power *= power
    return power


@inline
def scaled(three: Colors, factor: Any) -> Colors:
    return three[0] * factor, three[1] * factor, three[2] * factor


@inline
def plus(three: Colors, other: Colors, factor: Any) -> Colors:
    """`three + other · factor`."""
    return three[0] + other[0] * factor, three[1] + other[1] * factor, three[2] + other[2] * factor
