"""The gradient of `window_minimum`. A thread owns a whole image, since any pixel may receive it."""

import numpy as np
from torch import Tensor

from ..backends import Gradients
from .runtime import Array, inline, jit, per_image_sums, planes, run_whole, table, tensor, unit
from .windows import keep_valid, load_least, lower, operands_of, window_minimum


@inline
def _add_gradient(
    image: Array, gain: Array, slope: Array, grad_image: Array, sums: Array,
    n: int, y: int, x: int, value: float, grad_value: float,
) -> None:  # fmt: skip
    """Share the gradient of a pixel's minimum among the channels that have its `value`."""
    channels = image.shape[1]
    ties = 0
    for c in range(channels):
        ties += np.float32(image[n, c, y, x]) * gain[n, c] == value
    sums[n, channels, 0] += grad_value * value
    for c in range(channels):
        if np.float32(image[n, c, y, x]) * gain[n, c] == value:
            grad_image[n, c, y, x] += grad_value * slope[n, 0] * gain[n, c] / ties
            sums[n, c, 0] += grad_value * slope[n, 0] * image[n, c, y, x] / ties


@inline
def _enters(column: Array, x: int, value: float) -> bool:
    """Whether a lesser value comes into the window here."""
    return x < len(column) and column[x] < value


@jit
def _route(
    grad: Array, image: Array, gain: Array, slope: Array, radius: int, mask_bytes: Array | None,
    grad_image: Array, sums: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """Give each window's gradient to its first minimum: in the leftmost column, the topmost.

    `sums` gets the gradients of the gains, then of the slope.
    """
    channels, height, width = image.shape[1:]
    least = np.empty((height, width), np.float32)
    column = np.empty(width, np.float32)
    for y in range(height):
        load_least(image[n], y, gain[n], least[y])
        if mask_bytes is not None:
            keep_valid(least[y], mask_bytes[n, 0, y], np.float32(np.inf))
    rows = np.zeros(width, np.int64)
    for y in range(height):
        column[:] = np.inf
        for near in range(max(y - radius, 0), min(y + radius + 1, height)):
            lower(column, least[near])
        x = 0
        while x < width:
            # The minimum stays the same until it leaves the window or a smaller value enters.
            best = max(x - radius, 0)
            for other in range(best + 1, min(x + radius + 1, width)):
                best = other if column[other] < column[best] else best
            while x < width and best >= x - radius:
                grad_value = 0.0
                value = column[best]
                while x < width and best >= x - radius and not _enters(column, x + radius, value):
                    grad_value += grad[n, 0, y, x] if mask_bytes is None or mask_bytes[n, 0, y, x] else 0
                    x += 1
                if grad_value != 0:
                    row = max(rows[best], y - radius)
                    while least[row, best] != value:
                        row += 1
                    rows[best] = row
                    _add_gradient(image, gain, slope, grad_image, sums, n, row, best, value, grad_value)
                if _enters(column, x + radius, value):
                    best = x + radius


@window_minimum.gradient
def window_minimum_gradient(
    grad: Tensor,
    needs: list[str],
    image: Tensor,
    size: int,
    gain: float | Tensor,
    offset: float,
    slope: float | Tensor,
    mask: Tensor | None,
) -> Gradients:
    source, gains, mask_bytes = operands_of(image, gain, mask)
    grad_image = np.zeros(source.shape, np.float32)
    sums = np.zeros((len(source), source.shape[1] + 1, 1))
    options = gains, table(slope, image), size // 2, mask_bytes
    run_whole(_route, len(source), source[0, 0].size, planes(grad), source, *options, grad_image, sums)
    grad_gain, grad_slope = per_image_sums(sums, image).split(source.shape[1], -3)
    return {"image": tensor(grad_image, image), "gain": grad_gain / float(unit(source)), "slope": grad_slope}
