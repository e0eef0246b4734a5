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
def through_blend(grad: Value, pixel: Value, fit: Value, valid: Value, share: Value) -> Value:
    """From `grad` of `blended`: the gradients of the window's sums, and that of the pixel itself."""
    mean, slope, inverse, per_area = fit
    mean_grey = grey_of(mean[0], mean[1], mean[2])
    reach = (grey_of(pixel[0], pixel[1], pixel[2]) - mean_grey) * inverse
    grad_offset = (grad[0] * slope[0] + grad[1] * slope[1] + grad[2] * slope[2]) * share
    grad_means = (grad[0] * mean[0] + grad[1] * mean[1] + grad[2] * mean[2]) * share
    grad_mean_grey = -grad_offset - (grad_means - grad_offset * mean_grey) * reach
    dr, dg, db = grad[0] * share, grad[1] * share, grad[2] * share
    by_ry = (dr - grad_offset * RED) * reach
    by_gy = (dg - grad_offset * GREEN) * reach
    by_by = (db - grad_offset * BLUE) * reach
    grad_sums = (
        tl.zeros(reach.shape, tl.float32),
        tl.where(valid, (dr - by_ry * mean_grey + grad_mean_grey * RED) * per_area, 0.0),
        tl.where(valid, (dg - by_gy * mean_grey + grad_mean_grey * GREEN) * per_area, 0.0),
        tl.where(valid, (db - by_by * mean_grey + grad_mean_grey * BLUE) * per_area, 0.0),
        tl.where(valid, by_ry * per_area, 0.0),
        tl.where(valid, by_gy * per_area, 0.0),
        tl.where(valid, by_by * per_area, 0.0),
    )
    return grad_sums, (
        tl.where(valid, grad[0] - dr + grad_offset * RED, grad[0]),
        tl.where(valid, grad[1] - dg + grad_offset * GREEN, grad[1]),
        tl.where(valid, grad[2] - db + grad_offset * BLUE, grad[2]),
    )


@triton.jit
def _shifted(values: Value, by: tl.constexpr) -> Value:
    return tl.gather(values, (tl.arange(0, values.shape[0]) + by) & (values.shape[0] - 1), 0)


@triton.jit
def _across(values: Value) -> Value:
    """Sums over five columns. The two at each end of the block are wrong."""
    pairs = values + _shifted(values, 1)
    return _shifted(pairs, -2) + pairs + _shifted(values, 2)


@triton.jit
def through_windows(columns: Value, pixel: Value, valid: Value) -> Value:
    """A pixel's gradient by the windows that contain it, from `through_blend` summed over five rows."""
    r, g, b = pixel
    grey = grey_of(r, g, b)
    by_ry, by_gy, by_by = _across(columns[4]), _across(columns[5]), _across(columns[6])
    grad_grey = by_ry * r + by_gy * g + by_by * b
    return (
        tl.where(valid, _across(columns[1]) + by_ry * grey + grad_grey * RED, 0.0),
        tl.where(valid, _across(columns[2]) + by_gy * grey + grad_grey * GREEN, 0.0),
        tl.where(valid, _across(columns[3]) + by_by * grey + grad_grey * BLUE, 0.0),
    )
