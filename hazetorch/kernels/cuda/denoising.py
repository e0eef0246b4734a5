"""The parts of the denoising filter that restoring uses; `cpu/denoising.py` has the formula.

A thread walks down a column. It keeps the sums of the last rows of its 5×5 window in registers.
"""

import triton
import triton.language as tl

from .pixels import BLUE, GREEN, RED, colors, grey_of
from .runtime import Value, unmasked


@triton.jit
def within(box: Value, height: Value, width: Value) -> Value:
    """The first row and the end of the rows that are in both the image and its box, then the columns'."""
    top, tall, left, wide = box
    return (
        tl.maximum(top, 0),
        tl.minimum(top + tall, height),
        tl.maximum(left, 0),
        tl.minimum(left + wide, width),
    )


@triton.jit
def is_within(y: Value, x: Value, bounds: Value) -> Value:
    return ((y >= bounds[0]) & (y < bounds[1])) & ((x >= bounds[2]) & (x < bounds[3]))


@triton.jit
def row_sums(
    image: Value, mask: Value, y: Value, x: Value, bounds: Value, width: Value, pixels: Value,
    C: tl.constexpr, PITCH: tl.constexpr,
) -> Value:  # fmt: skip
    """Over the valid ones among five pixels of a row: 1, I and I·grey."""
    area = tl.zeros(x.shape, tl.float32)
    sum_r, sum_g, sum_b = area, area, area
    sum_ry, sum_gy, sum_by = area, area, area
    at = y * width + x
    for k in tl.static_range(-2, 3):
        valid = is_within(y, x + k, bounds)
        if mask is not None:
            valid = unmasked(mask + k, at, valid)
        r, g, b = colors(image + k * PITCH, 0, pixels, at, valid, C, PITCH)
        grey = grey_of(r, g, b)
        area += valid.to(tl.float32)
        sum_r, sum_g, sum_b = sum_r + r, sum_g + g, sum_b + b
        sum_ry, sum_gy, sum_by = sum_ry + r * grey, sum_gy + g * grey, sum_by + b * grey
    return area, sum_r, sum_g, sum_b, sum_ry, sum_gy, sum_by


@triton.jit
def _plus(a: Value, b: Value) -> Value:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5], a[6] + b[6]


@triton.jit
def no_sums(x: Value) -> Value:
    zero = tl.zeros(x.shape, tl.float32)
    return zero, zero, zero, zero, zero, zero, zero


@triton.jit
def moved_down(one: Value, two: Value, three: Value, four: Value, entering: Value) -> Value:
    """From the sums of the last one to four rows, those of the last one to five when another has entered."""
    return entering, _plus(one, entering), _plus(two, entering), _plus(three, entering), _plus(four, entering)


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
def blended(pixel: Value, fit: Value, valid: Value, share: Value) -> Value:
    """Not clipped."""
    r, g, b = pixel
    mean = fit[0]
    slope = fit[1]
    offset = grey_of(r, g, b) - grey_of(mean[0], mean[1], mean[2])
    return (
        tl.where(valid, r + (mean[0] + slope[0] * offset - r) * share, r),
        tl.where(valid, g + (mean[1] + slope[1] * offset - g) * share, g),
        tl.where(valid, b + (mean[2] + slope[2] * offset - b) * share, b),
    )


@triton.jit
def store_gradients(
    out: Value, pixels: Value, exists: Value, grad: Value, direct: Value, pixel: Value, fit: Value,
    valid: Value, share: Value,
) -> None:  # fmt: skip
    """From `grad` of `blended`: the RGB gradients of the window's sums of I and I·grey, and the pixel's.

    `direct` is added to the last.
    """
    mean, slope, inverse, per_area = fit
    mean_grey = grey_of(mean[0], mean[1], mean[2])
    reach = (grey_of(pixel[0], pixel[1], pixel[2]) - mean_grey) * inverse
    grad_offset = (grad[0] * slope[0] + grad[1] * slope[1] + grad[2] * slope[2]) * share
    grad_means = (grad[0] * mean[0] + grad[1] * mean[1] + grad[2] * mean[2]) * share
    grad_mean_grey = -grad_offset - (grad_means - grad_offset * mean_grey) * reach
    weights = RED, GREEN, BLUE
    plane = tl.cast(pixels, tl.int64)
    for c in tl.static_range(3):
        grad_covariance = (grad[c] * share - grad_offset * weights[c]) * reach
        grad_mean = grad[c] * share - grad_covariance * mean_grey + grad_mean_grey * weights[c]
        own = grad[c] * (1 - share) + grad_offset * weights[c]
        tl.store(out + c * plane, tl.where(valid, grad_mean * per_area, 0.0), exists)
        tl.store(out + (3 + c) * plane, tl.where(valid, grad_covariance * per_area, 0.0), exists)
        tl.store(out + (6 + c) * plane, tl.where(valid, own, grad[c]) + direct[c], exists)
