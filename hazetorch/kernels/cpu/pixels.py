"""Arithmetic on vectors of pixels. In `Colors`, a grey image reads as three equal channels."""

from typing import Any

from ..geometry import BT601
from .channels import load_channels
from .runtime import Array, inline
from .simd import LANES, evens, fill, get, load, running

RED, GREEN, BLUE = BT601
Colors = tuple[Any, Any, Any]


@inline
def lane_numbers() -> Any:
    """0, 1, 2 and so on."""
    return running(fill(1), fill(-1))


@inline
def colors(image: Array, n: int, y: int, x: int, scale: float) -> Colors:
    return scaled(load_channels(image, n, y, x), scale)


@inline
def blocked_at(rows: Array, row: int, at: int) -> Colors:
    """Three adjacent vectors of a `scratch` row."""
    return get(rows, (row, at)), get(rows, (row, at + LANES)), get(rows, (row, at + 2 * LANES))


@inline
def pair_means(rows: Array, k: int, x: int) -> Any:
    """A `scratch` row at half its width."""
    first = get(rows, (k, 2 * x)) + get(rows, (k, 2 * x + 1))
    second = get(rows, (k, 2 * x + LANES)) + get(rows, (k, 2 * x + LANES + 1))
    return evens(first, second) * 0.5


@inline
def grey_of(pixel: Colors) -> Any:
    return pixel[0] * RED + pixel[1] * GREEN + pixel[2] * BLUE


@inline
def luma_at(image: Array, n: int, y: int, x: int) -> Any:
    """In the image's own scale."""
    return load(image, (n, 0, y, x)) if image.shape[1] == 1 else grey_of(load_channels(image, n, y, x))


@inline
def clip(value: Any) -> Any:
    return min(max(value, 0), 1)


@inline
def clipped(pixel: Colors, white: float) -> Colors:
    return min(max(pixel[0], 0), white), min(max(pixel[1], 0), white), min(max(pixel[2], 0), white)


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
