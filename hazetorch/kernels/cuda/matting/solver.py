"""An iteration of conjugate gradients in seven launches, four of which are the preconditioner's.

A kernel that makes a vector also sums its parts of the dot product, and the next kernel adds those up.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime import (
    BLOCK,
    Value,
    area,
    dense,
    each,
    empty,
    kernel,
    launch,
    option,
    own_part,
    parts,
    program,
    read,
    sum_of_parts,
)
from .laplacian import has_windows, product
from .multilevel import correct


@program()
def _multiply(
    weights: Value, p: Value, q: Value, partial: Value, lam: Value, LAM: tl.constexpr, width: Value,
    pixels: Value, parts: Value, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """q = (L + lam·I) p, and the parts of p·q."""
    n, part = own_part(parts)
    total = tl.zeros((BLOCK,), tl.float32)
    for start in range(part * BLOCK, pixels, parts * BLOCK):
        at = start + tl.arange(0, BLOCK)
        value, own = product(weights, p, n, at, at < pixels, pixels, width)
        value += own * option(lam, LAM, n)
        tl.store(q + n * pixels + at, value, at < pixels)
        total += own * value
    tl.store(partial + tl.program_id(0), tl.sum(total))


@triton.jit
def _add_multiple(
    out: Value, first: Value, second: Value, factor: Value, pixels: Value, parts: Value, BLOCK: tl.constexpr
) -> None:
    n, part = own_part(parts)
    for start in range(part * BLOCK, pixels, parts * BLOCK):
        at = start + tl.arange(0, BLOCK)
        valid = at < pixels
        value = read(first + n * pixels + at, valid) + factor * read(second + n * pixels + at, valid)
        tl.store(out + n * pixels + at, value, valid)


@program("x", "r", "p", "q", "new_x", "new_r", "pixels")
def _step(
    x: Value, r: Value, p: Value, q: Value, rz: Value, active: Value, partial: Value, new_x: Value,
    new_r: Value, pixels: Value, parts: Value, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, _ = own_part(parts)
    curvature = sum_of_parts(partial, n, parts)
    moves = (tl.load(active + n) != 0) & (tl.load(rz + n) > 0) & (curvature > 0)
    alpha = tl.where(moves, tl.div_rn(tl.load(rz + n), curvature), 0.0)
    _add_multiple(new_x, x, p, alpha, pixels, parts, BLOCK)
    _add_multiple(new_r, r, q, -alpha, pixels, parts, BLOCK)


@program("z", "p", "new_p", "pixels")
def _turn(
    z: Value, p: Value, rz: Value, active: Value, partial: Value, new_p: Value, new_rz: Value, pixels: Value,
    parts: Value, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, part = own_part(parts)
    total = sum_of_parts(partial, n, parts)
    tl.store(new_rz + n, total, part == 0)
    turns = (tl.load(active + n) != 0) & (tl.load(rz + n) > 0)
    _add_multiple(new_p, z, p, tl.where(turns, tl.div_rn(total, tl.load(rz + n)), 0.0), pixels, parts, BLOCK)


@kernel
def cg_iteration(
    x: Tensor, r: Tensor, p: Tensor, rz: Tensor, active: Tensor, weights: Tensor, lam: Tensor,
    mask: Tensor | None, color: Tensor, jacobi: Tensor, levels: Tensor,
) -> tuple[Tensor, ...]:  # fmt: skip
    if not has_windows(x):
        return NotImplemented
    x, r, p, rz, active = map(dense, (x, r, p, rz, active))
    q, new_x, new_r, new_p = (empty(x, 1) for _ in range(4))
    new_rz = empty(x, 1, 1, 1)
    partial = empty(x, 1, parts(x))
    programs = partial.numel()
    sizes = area(x), parts(x), BLOCK
    launch(
        _multiply, programs, dense(weights), p, q, partial, *each(lam, x), x.shape[-1], *sizes, num_warps=16
    )
    launch(_step, programs, x, r, p, q, rz, active, partial, new_x, new_r, *sizes)
    z, partial = correct(new_r, mask, color, jacobi, levels)
    launch(_turn, programs, z, p, rz, active, partial, new_p, new_rz, *sizes)
    return new_x, new_r, new_p, new_rz, z


@program()
def _sum_squares(
    first: Value, second: Value, partial: Value, pixels: Value, parts: Value, BLOCK: tl.constexpr
) -> None:
    n, part = own_part(parts)
    firsts = tl.zeros((BLOCK,), tl.float32)
    seconds = firsts
    for start in range(part * BLOCK, pixels, parts * BLOCK):
        at = start + tl.arange(0, BLOCK)
        a = read(first + n * pixels + at, at < pixels)
        b = read(second + n * pixels + at, at < pixels)
        firsts += a * a
        seconds += b * b
    tl.store(partial + 2 * n * parts + part, tl.sum(firsts))
    tl.store(partial + (2 * n + 1) * parts + part, tl.sum(seconds))


@program()
def _divide_norms(partial: Value, out: Value, lam: Value, LAM: tl.constexpr, parts: Value) -> None:
    """A program owns one image."""
    n = tl.program_id(0).to(tl.int64)
    ratio = sum_of_parts(partial, 2 * n, parts) / tl.maximum(sum_of_parts(partial, 2 * n + 1, parts), 1.0)
    tl.store(out + n, tl.sqrt(ratio) / option(lam, LAM, n))


@kernel
def relative_residual(r: Tensor, target: Tensor, lam: Tensor) -> Tensor:
    partial = empty(r, 2, parts(r))
    out = empty(r, 1, 1, 1)
    launch(_sum_squares, len(r) * parts(r), dense(r), dense(target), partial, area(r), parts(r), BLOCK)
    launch(_divide_norms, len(r), partial, out, *each(lam, r), parts(r))
    return out
