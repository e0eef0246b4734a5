"""Going to a thumbnail and back, each in one pass over the full image."""

import numpy as np
from torch import Tensor

from .pointwise import recover_row
from .runtime import empty, jit, planes, run, table, tensor, unit

Array = np.ndarray
Cells = tuple[int, int, int]  # size, stride, padding


@jit
def _pool(
    image: Array, down: Cells, across: Cells, white: float, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, height, width = image.shape
    size, stride, padding = across
    padded, cells = np.zeros(width + 2 * padding, np.float32), np.empty(out.shape[3])
    total, lefts = padded[padding : padding + width], np.arange(len(cells)) * stride - padding
    widths = np.minimum(lefts + size, width) - np.maximum(lefts, 0)
    for c in range(channels):
        for i in range(top, end):
            y0, y1 = max(i * down[1] - down[2], 0), min(i * down[1] - down[2] + down[0], height)
            total[:], cells[:] = 0, 0
            for y in range(y0, y1):
                row = image[n, c, y]
                for x in range(width):
                    total[x] += np.float32(row[x])
            for k in range(size):  # across the cells, so that no addition waits for the last
                for j in range(len(cells)):
                    cells[j] += padded[np.uint64(j * stride + k)]
            for j in range(len(cells)):
                out[n, c, i, j] = cells[j] / ((y1 - y0) * widths[j] * white)


def average_cells(image: Tensor, down: Cells, across: Cells) -> Tensor:
    """`avg_pool2d` that leaves the padding out of each mean."""
    source = planes(image)
    shape = [(n + 2 * p - k) // s + 1 for n, (k, s, p) in zip(source.shape[2:], (down, across), strict=True)]
    out = np.empty((*source.shape[:2], *shape), np.float32)
    run(
        _pool, (len(out), shape[0], source.shape[3] * down[1]), source, down, across, float(unit(source)), out
    )
    return tensor(out, image)


@jit
def _locate(i: int, small: int, large: int) -> tuple[int, int, np.float32]:
    position = max((i + 0.5) * small / large - 0.5, 0.0)
    return int(position), min(int(position) + 1, small - 1), np.float32(position - int(position))


@jit
def _widen(coarse: Array, left: Array, right: Array, weight: Array, out: Array) -> None:
    for c in range(len(out)):
        row, result = coarse[c], out[c]
        for x in range(len(result)):
            result[x] = row[left[x]] + weight[x] * (row[right[x]] - row[left[x]])


@jit
def _blend(
    rows: Array, y: int, upper: Array, lower: Array, w: np.float32, scale: np.float32, out: Array
) -> None:
    """Row `y` of an image under a model that lies `w` of the way from `upper` to `lower`."""
    if len(rows) == 1:
        grey, u, u0, v, v0 = rows[0, y], upper[0], upper[1], lower[0], lower[1]
        for x in range(len(out)):
            level = np.float32(grey[x]) * scale
            p, q = u0[x] + u[x] * level, v0[x] + v[x] * level
            out[x] = p + w * (q - p)
        return
    red, green, blue = rows[0, y], rows[1, y], rows[2, y]
    ur, ug, ub, u0, vr, vg, vb, v0 = (
        upper[0],
        upper[1],
        upper[2],
        upper[3],
        lower[0],
        lower[1],
        lower[2],
        lower[3],
    )
    for x in range(len(out)):
        r, g, b = np.float32(red[x]), np.float32(green[x]), np.float32(blue[x])
        p = u0[x] + (ur[x] * r + ug[x] * g + ub[x] * b) * scale
        q = v0[x] + (vr[x] * r + vg[x] * g + vb[x] * b) * scale
        out[x] = p + w * (q - p)


@jit
def _affine(
    image: Array,
    model: Array,
    haze: tuple[Array, Array] | None,
    white: np.float32,
    out: Array,
    n: int,
    top: int,
    end: int,
) -> None:
    _, channels, height, width = image.shape
    left, right, weight = np.empty(width, np.uint32), np.empty(width, np.uint32), np.empty(width, np.float32)
    for x in range(width):
        left[x], right[x], weight[x] = _locate(x, model.shape[3], width)
    upper, lower = np.empty((channels + 1, width), np.float32), np.empty((channels + 1, width), np.float32)
    held, scale, row = -2, np.float32(1) / white, np.empty(width, np.float32)
    for y in range(top, end):
        above, below, w = _locate(y, model.shape[2], height)
        if above != held:
            upper, lower = lower, upper
            if above != held + 1:
                _widen(model[n, :, above], left, right, weight, upper)
            _widen(model[n, :, below], left, right, weight, lower)
            held = above
        if haze is None:
            _blend(image[n], y, upper, lower, w, scale, out[n, 0, y])
        else:
            _blend(image[n], y, upper, lower, w, scale, row)
            recover_row(image, row, haze[0], haze[1], white, out, n, y)


def apply_affine(image: Tensor, model: Tensor) -> Tensor:
    """Enlarge `model` (a slope per channel, then an offset) bilinearly and apply it to `image`."""
    source = planes(image)
    out = empty(source, 1)
    run(_affine, source.shape, source, planes(model), None, unit(source), out)
    return tensor(out, image)


def recover_affine(image: Tensor, model: Tensor, airlight: Tensor, t0: float | Tensor) -> Tensor:
    """The radiance under the transmission that `apply_affine` would give, which is never stored."""
    source = planes(image)
    out = empty(source, source.shape[1], source.dtype)
    haze = table(airlight, image, source.shape[1]), table(t0, image)
    run(_affine, source.shape, source, planes(model), haze, unit(source), out)
    return tensor(out, image)
