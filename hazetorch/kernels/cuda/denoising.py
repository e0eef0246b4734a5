"""The denoising filter, for calls that need gradients; `cpu/denoising.py` has the formula.

A program owns `_BLOCK` pixels of one image, taken as one long row. Each pixel reads its whole 5×5
window, mostly from the cache. The gradient takes two launches: one for each window's sums, and one that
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
    passed,
    unmasked,
)

_BLOCK = 256  # one or two pixels per thread, since each holds seven sums


def _programs(image: Tensor) -> int:
    return count(image) * triton.cdiv(area(image), _BLOCK)


@triton.jit
def _valid(mask: Value, box: Value, n: Value, y: Value, x: Value, pixels: Value, width: Value) -> Value:
    """Whether a position is inside the image and its box, and not masked."""
    top, tall, left, wide = box_of(box, n)
    at = y * width + x
    in_image = (x >= 0) & (x < width) & (at >= 0) & (at < pixels)
    in_box = (y >= top) & (y < top + tall) & (x >= left) & (x < left + wide)
    return unmasked(mask, n * pixels + at, in_image & in_box)


@triton.jit
def _window_fit(
    image: Value, mask: Value, box: Value, n: Value, at: Value, pixels: Value, width: Value, eps: Value,
    C: tl.constexpr,
) -> Value:  # fmt: skip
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
    return fit_from_sums((area, sum_r, sum_g, sum_b, sum_ry, sum_gy, sum_by), eps)


@triton.jit
def fit_from_sums(sums: Value, eps: Value) -> Value:
    """The window's mean colour, its slopes by grey, 1 / (variance + eps), and 1 / area."""
    area, sum_r, sum_g, sum_b, sum_ry, sum_gy, sum_by = sums
    per_area = 1 / tl.maximum(area, 1.0)
    mean_r, mean_g, mean_b = sum_r * per_area, sum_g * per_area, sum_b * per_area
    mean_grey = grey_of(mean_r, mean_g, mean_b)
    with_r = sum_ry * per_area - mean_r * mean_grey
    with_g = sum_gy * per_area - mean_g * mean_grey
    with_b = sum_by * per_area - mean_b * mean_grey
    inverse = 1 / (tl.abs(grey_of(with_r, with_g, with_b)) + eps)
    return (mean_r, mean_g, mean_b), (with_r * inverse, with_g * inverse, with_b * inverse), inverse, per_area


@triton.jit
def blended(r: Value, g: Value, b: Value, mean: Value, slope: Value, valid: Value, share: Value) -> Value:
    offset = grey_of(r, g, b) - grey_of(mean[0], mean[1], mean[2])
    return (
        tl.where(valid, r + (mean[0] + slope[0] * offset - r) * share, r),
        tl.where(valid, g + (mean[1] + slope[1] * offset - g) * share, g),
        tl.where(valid, b + (mean[2] + slope[2] * offset - b) * share, b),
    )


@triton.jit
def _smooth(
    image: Value, mask: Value, box: Value, out: Value, pixels: Value, width: Value, eps: Value, share: Value,
    C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, exists = flat_block(pixels, BLOCK)
    r, g, b = colors(image, n, pixels, at, exists, C)
    mean, slope, _, _ = _window_fit(image, mask, box, n, at, pixels, width, eps, C)
    valid = _valid(mask, box, n, at // width, at % width, pixels, width)
    r, g, b = blended(r, g, b, mean, slope, valid, share)
    write_colors(out, n, pixels, at, exists, clip(r, 0.0, 1.0), clip(g, 0.0, 1.0), clip(b, 0.0, 1.0), C)


@kernel
def denoise_image(image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float) -> Tensor:
    channels, height, width = image.shape[-3:]
    out = empty(image, channels)
    given = dense(image), dense(mask), dense(box)
    launch(
        _smooth,
        _programs(image),
        *given,
        out,
        height * width,
        width,
        eps,
        share,
        channels,
        _BLOCK,
    )
    return out


@triton.jit
def _backward_fits(
    grad: Value, image: Value, mask: Value, box: Value, grads: Value, pixels: Value, width: Value, eps: Value,
    share: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Per pixel, three RGB gradients: of its window's sums of I and of I·y, and directly of itself."""
    n, at, exists = flat_block(pixels, BLOCK)
    valid = _valid(mask, box, n, at // width, at % width, pixels, width)
    pixel = colors(image, n, pixels, at, exists, C)
    mean, slope, inverse, per_area = _window_fit(image, mask, box, n, at, pixels, width, eps, C)
    result = blended(pixel[0], pixel[1], pixel[2], mean, slope, valid, share)
    dr, dg, db = colors(grad, n, pixels, at, exists, C)
    grad_result = (
        passed(dr * (C / 3), result[0], 0.0, 1.0),
        passed(dg * (C / 3), result[1], 0.0, 1.0),
        passed(db * (C / 3), result[2], 0.0, 1.0),
    )
    mean_grey = grey_of(mean[0], mean[1], mean[2])
    reach = (grey_of(pixel[0], pixel[1], pixel[2]) - mean_grey) * inverse
    grad_offset = (grad_result[0] * slope[0] + grad_result[1] * slope[1] + grad_result[2] * slope[2]) * share
    grad_means = (grad_result[0] * mean[0] + grad_result[1] * mean[1] + grad_result[2] * mean[2]) * share
    grad_mean_grey = -grad_offset - (grad_means - grad_offset * mean_grey) * reach
    weights = RED, GREEN, BLUE
    for c in tl.static_range(3):
        grad_covariance = (grad_result[c] * share - grad_offset * weights[c]) * reach
        grad_mean = grad_result[c] * share - grad_covariance * mean_grey + grad_mean_grey * weights[c]
        own = grad_result[c] * (1 - share) + grad_offset * weights[c]
        tl.store(grads + (n * 9 + c) * pixels + at, grad_mean * per_area, exists)
        tl.store(grads + (n * 9 + 3 + c) * pixels + at, grad_covariance * per_area, exists)
        tl.store(grads + (n * 9 + 6 + c) * pixels + at, tl.where(valid, own, grad_result[c]), exists)


@triton.jit
def _backward_pixels(
    grads: Value, image: Value, mask: Value, box: Value, out: Value, pixels: Value, width: Value,
    C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Add to each pixel's direct gradient those of all windows that contain it."""
    n, at, exists = flat_block(pixels, BLOCK)
    row = at // width
    column = at % width
    valid = _valid(mask, box, n, row, column, pixels, width)
    r, g, b = colors(image, n, pixels, at, valid, C)
    grey = grey_of(r, g, b)
    dr, dg, db = colors(grads, 3 * n + 2, pixels, at, exists, 3)
    for tap in range(25):
        y = row + (tap // 5 - 2)
        x = column + (tap % 5 - 2)
        both = valid & _valid(mask, box, n, y, x, pixels, width)
        grad_r, grad_g, grad_b = colors(grads, 3 * n, pixels, y * width + x, both, 3)
        grad_ry, grad_gy, grad_by = colors(grads, 3 * n + 1, pixels, y * width + x, both, 3)
        grad_grey = grad_ry * r + grad_gy * g + grad_by * b
        dr += grad_r + grad_ry * grey + grad_grey * RED
        dg += grad_g + grad_gy * grey + grad_grey * GREEN
        db += grad_b + grad_by * grey + grad_grey * BLUE
    if C == 1:
        dr += dg + db
    write_colors(out, n, pixels, at, exists, dr, dg, db, C)


@denoise_image.gradient
def denoise_image_gradient(
    grad: Tensor, needs: list[str], image: Tensor, mask: Tensor | None, box: Tensor, eps: float, share: float
) -> Gradients:
    channels, height, width = image.shape[-3:]
    grads = empty(image, 9)
    out = empty(image, channels, dtype=image.dtype)
    given = dense(image), dense(mask), dense(box)
    sizes = height * width, width
    programs = _programs(image)
    launch(_backward_fits, programs, dense(grad), *given, grads, *sizes, eps, share, channels, _BLOCK)
    launch(_backward_pixels, programs, grads, *given, out, *sizes, channels, _BLOCK)
    return {"image": out}
