"""Box sums, which are their own gradient.

A program owns ROWS rows and SPAN − 2·rx columns of one plane, and its lanes cover rx more on either side. It
keeps one running sum a column, adding the row that enters the window and taking away the one that leaves;
a scan then sums along the row. ROWS is too few for float32 to drift.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from .runtime import Value, cdiv, dense, empty, kernel, launch, own_tile, program, read, write

ROWS = 32
_WIDEST = 2048


@triton.jit
def tile(height: Value, width: Value, rx: Value, ROWS: tl.constexpr, SPAN: tl.constexpr) -> Value:
    """This program's plane and rows, its columns, which of them exist, and which end its own windows."""
    plane, i, j = own_tile(tl.cdiv(height, ROWS), tl.cdiv(width, SPAN - 2 * rx))
    top = i * ROWS
    lane = tl.arange(0, SPAN)
    x = j * (SPAN - 2 * rx) - rx + lane
    inside = (x >= 0) & (x < width)
    own = (lane >= 2 * rx) & (x - rx < width)
    return plane, top, tl.minimum(top + ROWS, height), x, inside, own


@triton.jit
def row(y: Value, width: Value) -> Value:
    return tl.cast(y, tl.int64) * width


@triton.jit
def windows(columns: Value, rx: Value) -> Value:
    """Sums of the 2·rx + 1 columns that end at each lane. Scanning differences keeps each term small."""
    before = tl.arange(0, columns.shape[0]) - 2 * rx - 1
    return tl.cumsum(columns - tl.where(before >= 0, tl.gather(columns, tl.maximum(before, 0), 0), 0.0), 0)


def sweep(function: Any, planes: Tensor, radius: int, *args: Any) -> bool:
    """Launch a kernel that uses `tile` over all of `planes`; False if the window is too wide."""
    height, width = planes.shape[-2:]
    ry = min(radius, height - 1)
    rx = min(radius, width - 1)
    span = max(256, triton.next_power_of_2(3 * rx))
    if span > _WIDEST:
        return False
    programs = planes.shape[:-2].numel() * cdiv(height, ROWS) * cdiv(width, span - 2 * rx)
    warps = min(max(span // 128, 4), 16)
    launch(function, programs, *args, height, width, ry, rx, ROWS, span, num_warps=warps)
    return True


@program()
def _sum(
    values: Value, out: Value, height: Value, width: Value, ry: Value, rx: Value, ROWS: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:  # fmt: skip
    plane, top, end, x, inside, own = tile(height, width, rx, ROWS, SPAN)
    columns = tl.zeros((SPAN,), tl.float32)
    at = plane * height * width + x
    for y in range(tl.maximum(top - 2 * ry, -ry), end):
        columns += read(values + at + row(y + ry, width), inside & (y + ry < height))
        if y >= top:
            write(out + at + row(y, width) - rx, windows(columns, rx), own)
            columns -= read(values + at + row(y - ry, width), inside & (y >= ry))


@kernel
def box_sum(values: Tensor, radius: int) -> Tensor:
    out = empty(values, values.shape[-3])
    return out if sweep(_sum, out, radius, dense(values), out) else NotImplemented


@box_sum.gradient
def box_sum_gradient(grad: Tensor, needs: list[str], values: Tensor, radius: int) -> Gradients:
    return {"values": box_sum.forward(grad, radius)}
