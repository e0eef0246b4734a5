"""`offset + slope · min(gain · image)`, over the channels and a window, in one pass.

A strip owns rows of the result. Its cost does not grow with the window's height, and only by the logarithm of
its width. For the gradient a thread owns a whole image, since any pixel of a window may receive it.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients
from .runtime import (
    Array,
    empty,
    inline,
    jit,
    kernel,
    per_image_sums,
    planes,
    run,
    run_whole,
    table,
    tensor,
    unit,
)
from .simd import LANES, fill, load, total


@jit
def _least(a: Any, b: Any) -> Any:
    return a if a < b else b  # unlike min(), this compiles to one vector instruction


@jit
def _minimum(a: Array, b: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = _least(a[x], b[x])


@jit
def _lower(out: Array, other: Array) -> None:
    for x in range(len(out)):
        out[x] = _least(out[x], other[x])


@jit
def _keep(row: Array, mask_bytes: Array, other: Any) -> None:
    for x in range(len(mask_bytes)):
        row[x] = row[x] if mask_bytes[x] else other


@jit
def _load(image: Array, y: int, gain: Array, lanes: int, rx: int, row: Array) -> bool:
    """Load row `y`: the minimum over channels, or with three `lanes` each channel after its own margin.

    Returns whether the row holds a NaN, which `_least` would drop.
    """
    channels, _, width = image.shape
    a = image[0, y]
    b = image[channels // 2, y]
    c = image[channels - 1, y]
    out = row[rx:]
    if lanes > 1:
        for lane in range(lanes):
            source = image[lane, y]
            out = row[rx + lane * (width + rx) :]
            for x in range(width):
                out[x] = source[x]
    elif row.itemsize == 1:
        for x in range(width):
            out[x] = _least(_least(a[x], b[x]), c[x])
    else:
        g0 = gain[0]
        g1 = gain[channels // 2]
        g2 = gain[channels - 1]
        for x in range(width):
            out[x] = _least(_least(np.float32(a[x]) * g0, np.float32(b[x]) * g1), np.float32(c[x]) * g2)
        has_nan = fill(0)
        for x in range(0, width, LANES):
            has_nan += (load(a, (x,)) * g0 + load(b, (x,)) * g1 + load(c, (x,)) * g2) * 0
        return total(has_nan) != 0
    return False


@jit
def _store(row: Array, gain: Array, lanes: int, rx: int, line: Array, out: Array) -> None:
    """Apply the gain, if `_load` has not, and then the offset and the slope."""
    offset = line[0]
    slope = line[1]
    g0 = gain[0] if row.itemsize == 1 else np.float32(1)
    if lanes > 1:
        b = row[len(out) + rx :]
        c = row[2 * (len(out) + rx) :]
        g1 = gain[1]
        g2 = gain[2]
        for x in range(len(out)):
            least = _least(_least(np.float32(row[x]) * g0, np.float32(b[x]) * g1), np.float32(c[x]) * g2)
            out[x] = offset + slope * least
    else:
        for x in range(len(out)):
            out[x] = offset + slope * (np.float32(row[x]) * g0)


@jit
def _along_row(scratch: Array, columns: int) -> Array:
    """Minima of the first row of `scratch`, in one of its two. A pass widens the window up to fourfold."""
    source = scratch[0]
    span = 1
    turn = 1
    while span < columns:
        wider = min(4 * span, columns)
        last = wider - span
        target = scratch[turn]
        second = source[min(span, last) :]
        third = source[min(2 * span, last) :]
        fourth = source[last:]
        for x in range(len(source) + 1 - wider):
            target[x] = _least(_least(source[x], second[x]), _least(third[x], fourth[x]))
        source = target
        span = wider
        turn = 1 - turn
    return source


@jit
def _strip(
    image: Array, gain: Array, line: Array, radius: int, lanes: int, far: Any, mask_bytes: Array | None,
    has_nan: Array, out: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """`line` is the offset and the slope, and `far` the largest value of the type to work in.

    Bytes with unequal gains cannot be compared before the end, so each channel then has a lane of the row.
    """
    _, _, height, width = image.shape
    ry = min(radius, height - 1)
    rx = min(radius, width - 1)
    rows = 2 * ry + 1
    columns = 2 * rx + 1
    length = lanes * (width + rx) + rx
    # Van Herk down the rows: a window is the tail of the last block of rows and the head of this one.
    tails = np.full((rows + 1, length), far)
    head = np.full(length, far)
    scratch = np.full((2, length), far)
    for y in range(top - ry, end + ry):
        slot = (y - top + ry) % rows
        row = tails[slot]
        if 0 <= y < height:
            if _load(image[n], y, gain[n], lanes, rx, row):
                has_nan[0] = True
            if mask_bytes is not None:
                for lane in range(lanes):
                    _keep(row[rx + lane * (width + rx) :], mask_bytes[n, 0, y], far)
        else:
            row[:] = far
        if slot == 0:
            head[:] = far
        _lower(head, row)
        if y - ry >= top:
            _minimum(head, tails[slot + 1], scratch[0])
            _store(_along_row(scratch, columns), gain[n], lanes, rx, line[n], out[n, 0, y - ry])
            if mask_bytes is not None:
                _keep(out[n, 0, y - ry], mask_bytes[n, 0, y - ry], np.float32(0))
        if slot == rows - 1:
            for i in range(rows - 2, 0, -1):
                _lower(tails[i], tails[i + 1])


def _minima(source: Array, gains: Array, line: Array, radius: int, mask_bytes: Array | None) -> Array | None:
    """None if the image holds a NaN or an infinity."""
    out = empty(source, 1)
    has_nan = np.zeros(1, bool)
    # A positive gain commutes with the minimum, and a vector holds four times as many bytes as floats.
    in_bytes = source.dtype == np.uint8 and (gains > 0).all()
    lanes = source.shape[1] if in_bytes and (gains != gains[:, :1]).any() else 1
    far = np.uint8(255) if in_bytes else np.float32(np.inf)
    run(_strip, source.shape, source, gains, line, radius, lanes, far, mask_bytes, has_nan, out, halo=radius)
    return None if has_nan[0] else out


def _operands(image: Tensor, gain: float | Tensor, mask: Tensor | None) -> tuple[Array, Array, Array | None]:
    source = planes(image if mask is None or image.dtype == torch.uint8 else torch.where(mask, image, 0))
    gains = table(gain, image, source.shape[1]) / unit(source)
    return source, gains, None if mask is None else planes(mask)


@kernel
def window_minimum(
    image: Tensor, size: int, gain: float | Tensor, offset: float, slope: float | Tensor, mask: Tensor | None
) -> Tensor:
    source, gains, mask_bytes = _operands(image, gain, mask)
    out = _minima(
        source, gains, np.hstack([table(offset, image), table(slope, image)]), size // 2, mask_bytes
    )
    return NotImplemented if out is None else tensor(out, image)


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
        _load(image[n], y, gain[n], 1, 0, least[y])
        if mask_bytes is not None:
            _keep(least[y], mask_bytes[n, 0, y], np.float32(np.inf))
    rows = np.zeros(width, np.int64)
    for y in range(height):
        column[:] = np.inf
        for near in range(max(y - radius, 0), min(y + radius + 1, height)):
            _lower(column, least[near])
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
    source, gains, mask_bytes = _operands(image, gain, mask)
    grad_image = np.zeros(source.shape, np.float32)
    sums = np.zeros((len(source), source.shape[1] + 1, 1))
    options = gains, table(slope, image), size // 2, mask_bytes
    run_whole(_route, len(source), source[0, 0].size, planes(grad), source, *options, grad_image, sums)
    grad_gain, grad_slope = per_image_sums(sums, image).split(source.shape[1], -3)
    return {"image": tensor(grad_image, image), "gain": grad_gain / float(unit(source)), "slope": grad_slope}
