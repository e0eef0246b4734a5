"""The matting Laplacian as a stencil: each pixel's weight w with the 12 pixels after it in its 5×5 window.

The product is L·v = Σ w·(v − neighbour), over those and the 12 before. Images are taken as one long row, and
pairs of pixels that would wrap around a row have weight zero.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    cdiv,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    program,
    read,
    write,
)

_WINDOWS = 128  # one per thread


def has_windows(image: Tensor) -> bool:
    return min(image.shape[-2:]) >= 3


@triton.jit
def _centred(column: Value, is_pixel: Value) -> Value:
    return tl.where(is_pixel, column - tl.sum(tl.where(is_pixel, column, 0.0), 0)[None, :] / 9, 0.0)


@triton.jit
def _column(plane: Value, c: Value, at: Value, whole: Value, width: Value, eps: Value) -> Value:
    """A channel's 9 centred pixels over a row of √eps·I, for each window."""
    cell = tl.arange(0, 16)[:, None]
    pixels = read(plane + (at + cell // 3 * width + cell % 3), whole & (cell < 9))
    # Exact for near values, unlike subtracting the mean at once.
    pixels -= read(plane + (at + width + 1), whole)
    return tl.where(cell == 9 + c, tl.sqrt(eps), _centred(pixels, cell < 9))


@triton.jit
def _less_projection(column: Value, unit: Value) -> Value:
    return column - unit * tl.sum(column * unit, 0)[None, :]


@triton.jit
def _normalized(column: Value) -> Value:
    return column / tl.sqrt_rn(tl.sum(column * column, 0))[None, :]


@program()
def _bases(
    image: Value, mask: Value, out: Value, eps: Value, EPS: tl.constexpr, pixels: Value, width: Value,
    C: tl.constexpr, WINDOWS: tl.constexpr,
) -> None:  # fmt: skip
    """Gram-Schmidt, as in the stage. A program owns the windows whose top left corners are WINDOWS pixels.

    `out` has 9 planes for each channel's column of Q, and then one that is 1/9. All are 0 where there is no
    whole window.
    """
    n, at, valid = flat_block(pixels, WINDOWS)
    at = at[None, :]
    valid = valid[None, :]
    cell = tl.arange(0, 16)[:, None]
    whole = (at % width < width - 2) & (at + 2 * width < pixels)
    if mask is not None:
        near = tl.load(mask + n * pixels + (at + cell // 3 * width + cell % 3), whole & (cell < 9), 1)
        whole = whole & (tl.min(near.to(tl.int32), 0) != 0)[None, :]
    image += n * C * pixels
    eps = option(eps, EPS, n)
    red = _normalized(_column(image, 0, at, whole, width, eps))
    green, blue = red, red
    if C > 1:
        green = _column(image + pixels, 1, at, whole, width, eps)
        green = _normalized(_less_projection(_less_projection(green, red), red))
        blue = _column(image + 2 * pixels, 2, at, whole, width, eps)
        for _ in tl.static_range(2):
            blue = _less_projection(_less_projection(blue, red), green)
        blue = _normalized(blue)
    basis = red, green, blue
    out += n * (9 * C + 1) * pixels + at
    plane = pixels.to(tl.int64)
    for c in tl.static_range(C):
        tl.store(out + (9 * c + cell) * plane, _centred(basis[c], cell < 9), valid & (cell < 9))
    tl.store(out + 9 * C * plane, tl.where(whole, 1 / 9, 0.0), valid)


@program()
def _weights(
    bases: Value, out: Value, pixels: Value, width: Value, C: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """A program owns BLOCK pixels. Each window that holds both pixels of a pair adds 1/9 + Σ Qᵢ·Qⱼ."""
    n, at, valid = flat_block(pixels, BLOCK)
    bases += n * (9 * C + 1) * pixels
    plane = pixels.to(tl.int64)
    for k in tl.static_range(12):
        total = tl.zeros((BLOCK,), tl.float32)
        for i in tl.static_range(9):
            # The pixel is cell i of this window, and its neighbour lies (k + 3) // 5 rows below.
            if i // 3 + (k + 3) // 5 < 3 and (i % 3 + (k + 3) % 5 >= 2 and i % 3 + (k + 3) % 5 < 5):
                corner = at - (i // 3 * width + i % 3)
                exists = valid & (corner >= 0)
                total += read(bases + 9 * C * plane + corner, exists)
                for c in tl.static_range(C):
                    own = bases + (9 * c + i) * plane + corner
                    other = own + ((k + 3) // 5 * 3 + (k + 3) % 5 - 2) * plane
                    total += read(own, exists) * read(other, exists)
        tl.store(out + (n * 12 + k) * pixels + at, total, valid)


@kernel
def affinities(image: Tensor, eps: float | Tensor, mask: Tensor | None) -> Tensor:
    if not has_windows(image):
        return NotImplemented
    count, channels, _, width = image.shape
    bases = empty(image, 9 * channels + 1)
    out = empty(image, 12, dtype=image.dtype)
    programs = count * cdiv(area(image), _WINDOWS)
    sizes = area(image), width, channels, _WINDOWS
    launch(_bases, programs, dense(image), dense(mask), bases, *each(eps, image), *sizes)
    launch(_weights, programs, bases, out, *sizes)
    return out


@triton.jit
def pair(
    weights: Value, k: tl.constexpr, n: Value, at: Value, valid: Value, pixels: Value, width: Value
) -> Value:
    """The weights with neighbour `k` after each pixel and before it, and the distance to them."""
    step = (k + 3) // 5 * width + ((k + 3) % 5 - 2)
    plane = weights + (n * 12 + k) * pixels
    return read(plane + at, valid), read(plane + (at - step), valid & (at >= step)), step


@triton.jit
def product(
    weights: Value, x: Value, n: Value, at: Value, valid: Value, pixels: Value, width: Value
) -> Value:
    """L·x and x, at some pixels of image `n`."""
    x += n * pixels
    own = read(x + at, valid)
    total = tl.zeros(at.shape, tl.float32)
    for k in tl.static_range(12):
        after, before, step = pair(weights, k, n, at, valid, pixels, width)
        total += after * (own - read(x + (at + step), at + step < pixels))
        total += before * (own - read(x + (at - step), valid & (at >= step)))
    return total, own


@program()
def _residual(
    weights: Value, x: Value, target: Value, out: Value, lam: Value, LAM: tl.constexpr, pixels: Value,
    width: Value, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK pixels."""
    n, at, valid = flat_block(pixels, BLOCK)
    smoothness, own = product(weights, x, n, at, valid, pixels, width)
    closeness = (read(target + n * pixels + at, valid) - own) * option(lam, LAM, n)
    write(out + n * pixels + at, closeness - smoothness, valid)


@kernel
def matting_residual(weights: Tensor, x: Tensor, target: Tensor, lam: float | Tensor) -> Tensor:
    if not has_windows(x):
        return NotImplemented
    out = empty(x, 1, dtype=x.dtype)
    given = dense(weights), dense(x), dense(target)
    launch(_residual, all_blocks(x), *given, out, *each(lam, x), area(x), x.shape[-1], BLOCK, num_warps=16)
    return out
