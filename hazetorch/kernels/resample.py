"""Going to a thumbnail and back, each in one pass over the full image."""

import numpy as np
from torch import Tensor

from .runtime import empty, jit, planes, run, tensor, unit

Array = np.ndarray
Cells = tuple[int, int, int]  # size, stride, padding


@jit
def _pool(
    image: Array, down: Cells, across: Cells, white: float, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, height, width = image.shape
    total = np.empty(width, np.float32)
    for c in range(channels):
        for i in range(top, end):
            y0, y1 = max(i * down[1] - down[2], 0), min(i * down[1] - down[2] + down[0], height)
            total[:] = 0
            for y in range(y0, y1):
                row = image[n, c, y]
                for x in range(width):
                    total[x] += np.float32(row[x])
            for j in range(out.shape[3]):
                x0, x1 = max(j * across[1] - across[2], 0), min(j * across[1] - across[2] + across[0], width)
                cell = 0.0
                for x in range(np.uint64(x0), np.uint64(x1)):
                    cell += total[x]
                out[n, c, i, j] = cell / ((y1 - y0) * (x1 - x0) * white)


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
def _affine(image: Array, model: Array, white: np.float32, out: Array, n: int, top: int, end: int) -> None:
    _, channels, height, width = image.shape
    left, right, weight = np.empty(width, np.uint32), np.empty(width, np.uint32), np.empty(width, np.float32)
    for x in range(width):
        left[x], right[x], weight[x] = _locate(x, model.shape[3], width)
    upper, lower = np.empty((channels + 1, width), np.float32), np.empty((channels + 1, width), np.float32)
    held, scale = -2, np.float32(1) / white
    for y in range(top, end):
        above, below, w = _locate(y, model.shape[2], height)
        if above != held:
            upper, lower = lower, upper
            if above != held + 1:
                _widen(model[n, :, above], left, right, weight, upper)
            _widen(model[n, :, below], left, right, weight, lower)
            held = above
        result, u, v = out[n, 0, y], upper[channels], lower[channels]
        for x in range(width):
            result[x] = u[x] + w * (v[x] - u[x])
        for c in range(channels):
            row, u, v = image[n, c, y], upper[c], lower[c]
            for x in range(width):
                result[x] += (u[x] + w * (v[x] - u[x])) * (np.float32(row[x]) * scale)


def apply_affine(image: Tensor, model: Tensor) -> Tensor:
    """Enlarge `model` (a slope per channel, then an offset) bilinearly and apply it to `image`."""
    source = planes(image)
    out = empty(source, 1)
    run(_affine, source.shape, source, planes(model), unit(source), out)
    return tensor(out, image)
