"""The picture without its grain; `cpu/grain.py` has the formula.

A program owns `GRAIN_BLOCK` pixels of one image, taken as one long row. Each pixel reads its whole 5×5
window, which the cache serves. The gradient takes two launches: one for each window's sums, and one that
gathers those.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .grid import box_of
from .pixels import BLUE, GREEN, RED, colors, grey_of, write_colors
from .runtime import (
    Value,
    area,
    clip,
    count,
    dense,
    empty,
    flat_block,
    kernel,
    launch,
    on_scene,
    passed,
)

GRAIN_BLOCK = 256  # a pixel or two to a thread, since each holds seven sums


def grain_programs(image: Tensor) -> int:
    return count(image) * triton.cdiv(area(image), GRAIN_BLOCK)


@triton.jit
def _valid(mask: Value, box: Value, n: Value, y: Value, x: Value, pixels: Value, width: Value) -> Value:
    """Whether a place is in the image, in its box and on its scene."""
    top, tall, left, wide = box_of(box, n)
    at = y * width + x
    in_image = (x >= 0) & (x < width) & (at >= 0) & (at < pixels)
    in_box = (y >= top) & (y < top + tall) & (x >= left) & (x < left + wide)
    return on_scene(mask, n * pixels + at, in_image & in_box)


@triton.jit
def _window_fit(
    image: Value, mask: Value, box: Value, n: Value, at: Value, pixels: Value, width: Value, eps: Value,
    C: tl.constexpr,
) -> Value:  # fmt: skip
    """The window's mean colour, its slopes by grey, 1 / (variance + eps), and 1 / area."""
    area = tl.zeros(at.shape, tl.float32)
    sum_r, sum_g, sum_b = area, area, area
    sum_ry, sum_gy, sum_by = area, area, area
    row = at // width
    column = at % width
    for tap in range(25):
        y = row + (tap // 5 - 2)
        x = column + (tap % 5 - 2)
        valid = _valid(mask, box, n, y, x, pixels, width)
        r, g, b = colors(image, n, pixels, y * width + x, valid, C)
        grey = grey_of(r, g, b)
        area += valid.to(tl.float32)
        sum_r, sum_g, sum_b = sum_r + r, sum_g + g, sum_b + b
        sum_ry, sum_gy, sum_by = sum_ry + r * grey, sum_gy + g * grey, sum_by + b * grey
    per_area = 1 / tl.maximum(area, 1.0)
    mean_r, mean_g, mean_b = sum_r * per_area, sum_g * per_area, sum_b * per_area
    mean_grey = grey_of(mean_r, mean_g, mean_b)
    with_r = sum_ry * per_area - mean_r * mean_grey
    with_g = sum_gy * per_area - mean_g * mean_grey
    with_b = sum_by * per_area - mean_b * mean_grey
    inverse = 1 / (tl.abs(grey_of(with_r, with_g, with_b)) + eps)
    return (mean_r, mean_g, mean_b), (with_r * inverse, with_g * inverse, with_b * inverse), inverse, per_area


@triton.jit
def _blended(r: Value, g: Value, b: Value, mean: Value, slope: Value, valid: Value, share: Value) -> Value:
    offset = grey_of(r, g, b) - grey_of(mean[0], mean[1], mean[2])
    return (
        tl.where(valid, r + (mean[0] + slope[0] * offset - r) * share, r),
        tl.where(valid, g + (mean[1] + slope[1] * offset - g) * share, g),
        tl.where(valid, b + (mean[2] + slope[2] * offset - b) * share, b),
    )


@triton.jit
def smooth_colors(
    image: Value, mask: Value, box: Value, n: Value, at: Value, pixels: Value, width: Value, eps: Value,
    share: Value, C: tl.constexpr,
) -> Value:  # fmt: skip
    r, g, b = colors(image, n, pixels, at, at < pixels, C)
    mean, slope, _, _ = _window_fit(image, mask, box, n, at, pixels, width, eps, C)
    valid = _valid(mask, box, n, at // width, at % width, pixels, width)
    r, g, b = _blended(r, g, b, mean, slope, valid, share)
    return clip(r, 0.0, 1.0), clip(g, 0.0, 1.0), clip(b, 0.0, 1.0)


@triton.jit
def _smooth(
    image: Value, mask: Value, box: Value, out: Value, pixels: Value, width: Value, eps: Value, share: Value,
    C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, exists = flat_block(pixels, BLOCK)
    r, g, b = smooth_colors(image, mask, box, n, at, pixels, width, eps, share, C)
    write_colors(out, n, pixels, at, exists, r, g, b, C)


@kernel
def without_grain(image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float) -> Tensor:
    channels, height, width = image.shape[-3:]
    out = empty(image, channels)
    given = dense(image), dense(mask), dense(box)
    launch(
        _smooth, grain_programs(image), *given, out, height * width, width, eps, share, channels, GRAIN_BLOCK
    )
    return out


@triton.jit
def _pull_on_fits(
    grad: Value, image: Value, mask: Value, box: Value, pulls: Value, pixels: Value, width: Value, eps: Value,
    share: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Three colours a pixel: the gradients for its window's sums of I and of I·y, and for itself apart."""
    n, at, exists = flat_block(pixels, BLOCK)
    valid = _valid(mask, box, n, at // width, at % width, pixels, width)
    pixel = colors(image, n, pixels, at, exists, C)
    mean, slope, inverse, per_area = _window_fit(image, mask, box, n, at, pixels, width, eps, C)
    result = _blended(pixel[0], pixel[1], pixel[2], mean, slope, valid, share)
    dr, dg, db = colors(grad, n, pixels, at, exists, C)
    on_result = (
        passed(dr * (C / 3), result[0], 0.0, 1.0),
        passed(dg * (C / 3), result[1], 0.0, 1.0),
        passed(db * (C / 3), result[2], 0.0, 1.0),
    )
    mean_grey = grey_of(mean[0], mean[1], mean[2])
    reach = (grey_of(pixel[0], pixel[1], pixel[2]) - mean_grey) * inverse
    on_offset = (on_result[0] * slope[0] + on_result[1] * slope[1] + on_result[2] * slope[2]) * share
    on_means = (on_result[0] * mean[0] + on_result[1] * mean[1] + on_result[2] * mean[2]) * share
    on_mean_grey = -on_offset - (on_means - on_offset * mean_grey) * reach
    weights = RED, GREEN, BLUE
    for c in tl.static_range(3):
        on_covariance = (on_result[c] * share - on_offset * weights[c]) * reach
        on_mean = on_result[c] * share - on_covariance * mean_grey + on_mean_grey * weights[c]
        own = on_result[c] * (1 - share) + on_offset * weights[c]
        tl.store(pulls + (n * 9 + c) * pixels + at, on_mean * per_area, exists)
        tl.store(pulls + (n * 9 + 3 + c) * pixels + at, on_covariance * per_area, exists)
        tl.store(pulls + (n * 9 + 6 + c) * pixels + at, tl.where(valid, own, on_result[c]), exists)


@triton.jit
def _pull_on_pixels(
    pulls: Value, image: Value, mask: Value, box: Value, out: Value, pixels: Value, width: Value,
    C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Add to each pixel's own gradient that of the windows which it lies in."""
    n, at, exists = flat_block(pixels, BLOCK)
    row = at // width
    column = at % width
    valid = _valid(mask, box, n, row, column, pixels, width)
    r, g, b = colors(image, n, pixels, at, valid, C)
    grey = grey_of(r, g, b)
    dr, dg, db = colors(pulls, 3 * n + 2, pixels, at, exists, 3)
    for tap in range(25):
        y = row + (tap // 5 - 2)
        x = column + (tap % 5 - 2)
        both = valid & _valid(mask, box, n, y, x, pixels, width)
        on_r, on_g, on_b = colors(pulls, 3 * n, pixels, y * width + x, both, 3)
        on_ry, on_gy, on_by = colors(pulls, 3 * n + 1, pixels, y * width + x, both, 3)
        on_grey = on_ry * r + on_gy * g + on_by * b
        dr += on_r + on_ry * grey + on_grey * RED
        dg += on_g + on_gy * grey + on_grey * GREEN
        db += on_b + on_by * grey + on_grey * BLUE
    if C == 1:
        dr += dg + db
    write_colors(out, n, pixels, at, exists, dr, dg, db, C)


@without_grain.gradient
def without_grain_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float
) -> Gradients:
    channels, height, width = image.shape[-3:]
    pulls = empty(image, 9)
    out = empty(image, channels, dtype=image.dtype)
    given = dense(image), dense(mask), dense(box)
    sizes = height * width, width
    programs = grain_programs(image)
    launch(_pull_on_fits, programs, dense(grad), *given, pulls, *sizes, eps, share, channels, GRAIN_BLOCK)
    launch(_pull_on_pixels, programs, pulls, *given, out, *sizes, channels, GRAIN_BLOCK)
    return {"image": out}
