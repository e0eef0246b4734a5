"""Means over cells of whole pixels. A strip owns rows of cells: it sums down the columns, then across."""

import numpy as np
from torch import Tensor

from .runtime import Array, jit, kernel, planes, run, tensor, unit

Cells = tuple[int, int, int]  # size, stride, padding


@jit
def _pool(
    image: Array, down: Cells, across: Cells, white: float, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, height, width = image.shape
    size, stride, padding = across
    tall, step, margin = down
    padded = np.zeros(width + 2 * padding, np.float32)
    cells = np.empty(out.shape[3])
    total = padded[padding : padding + width]
    lefts = np.arange(len(cells)) * stride - padding
    widths = np.minimum(lefts + size, width) - np.maximum(lefts, 0)
    for c in range(channels):
        for i in range(top, end):
            y0 = max(i * step - margin, 0)
            y1 = min(i * step - margin + tall, height)
            total[:] = 0
            cells[:] = 0
            for y in range(y0, y1):
                row = image[n, c, y]
                for x in range(width):
                    total[x] += np.float32(row[x])
            for k in range(size):  # across the cells, so that no addition waits for the last
                for j in range(len(cells)):
                    cells[j] += padded[np.uint64(j * stride + k)]
            for j in range(len(cells)):
                out[n, c, i, j] = cells[j] / ((y1 - y0) * widths[j] * white)


def _count(length: int, size: int, stride: int, padding: int) -> int:
    return (length + 2 * padding - size) // stride + 1


@kernel
def average_cells(image: Tensor, down: Cells, across: Cells) -> Tensor:
    source = planes(image)
    shape = _count(source.shape[2], *down), _count(source.shape[3], *across)
    out = np.empty((*source.shape[:2], *shape), np.float32)
    rows_of_cells = len(out), shape[0], source[0, 0].size // shape[0]
    run(_pool, rows_of_cells, source, down, across, float(unit(source)), out)
    return tensor(out, image)
