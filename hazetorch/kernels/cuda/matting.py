"""Soft matting's product and conjugate-gradient update; `cpu/matting.py` has the formula.

A program owns BLOCK pixels of one image. The backward pass is one more solve with these kernels.
"""

import triton
import triton.language as tl
from torch import Tensor

from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    read,
    write,
)


@triton.jit
def _multiply(
    weights: Value, x: Value, out: Value, lam: Value, LAM: tl.constexpr, pixels: Value, width: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The stencil product. Pairs of pixels that would wrap around a row have weight zero."""
    n, at, valid = flat_block(pixels, BLOCK)
    own = read(x + n * pixels + at, valid)
    total = own * option(lam, LAM, n)
    for k in tl.static_range(12):
        step = (k + 3) // 5 * width + (k + 3) % 5 - 2
        weight = weights + (n * 12 + k) * pixels + at
        after = valid & (at + step < pixels)
        before = valid & (at >= step)
        total += read(weight, after) * (own - read(x + n * pixels + at + step, after))
        total += read(weight - step, before) * (own - read(x + n * pixels + at - step, before))
    write(out + n * pixels + at, total, valid)


@kernel
def stencil_product(weights: Tensor, x: Tensor, lam: float | Tensor) -> Tensor:
    if min(x.shape[-2:]) < 3:
        return NotImplemented
    out = empty(x, 1, dtype=x.dtype)
    sizes = area(x), x.shape[-1]
    launch(_multiply, all_blocks(x), dense(weights), dense(x), out, *each(lam, x), *sizes, BLOCK, num_warps=8)
    return out


@triton.jit
def _step(
    x: Value, r: Value, p: Value, q: Value, rz: Value, curvature: Value, new_x: Value, new_r: Value,
    pixels: Value, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, valid = flat_block(pixels, BLOCK)
    top = tl.load(rz + n)
    bottom = tl.load(curvature + n)
    at = n * pixels + at
    alpha = tl.where((top > 0) & (bottom > 0), top / bottom, 0.0)
    write(new_x + at, read(x + at, valid) + alpha * read(p + at, valid), valid)
    write(new_r + at, read(r + at, valid) - alpha * read(q + at, valid), valid)


@kernel
def cg_step(x: Tensor, r: Tensor, p: Tensor, q: Tensor, rz: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    curvature = (p * q).sum(-1).sum(-1)
    new_x = empty(x, 1, dtype=x.dtype)
    new_r = empty(r, 1, dtype=r.dtype)
    operands = map(dense, (x, r, p, q, rz * active, curvature))
    launch(_step, all_blocks(x), *operands, new_x, new_r, area(x), BLOCK)
    return new_x, new_r
