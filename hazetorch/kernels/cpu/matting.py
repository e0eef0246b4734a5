"""Soft matting: building the stencil, and the steps of each iteration.

The stencil is `(N, 12, H, W)`: each pixel's weight w with the 12 pixels after it in its 5×5 window.
The product is (L + λ)·v = λ·v + Σ w·(v − neighbour), over those and the 12 before. A strip owns rows.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import whole_windows
from .runtime import Array, array, empty, inline, jit, kernel, planes, run, table, tensor
from .simd import LANES, fill, get, load, put, root, store, total, where

_BLOCK = 1024


@inline
def _inner(basis: Array, a: int, b: int, count: int) -> Any:
    sums = fill(0)
    for i in range(count):
        sums += get(basis, (a, i, 0)) * get(basis, (b, i, 0))
    return sums


@inline
def _centre(basis: Array, c: int) -> None:
    mean = fill(0)
    for i in range(9):
        mean += get(basis, (c, i, 0))
    for i in range(9):
        put(basis, (c, i, 0), get(basis, (c, i, 0)) - mean / 9)


@inline
def _orthonormalise(image: Array, n: int, y: int, x: int, eps: float, basis: Array) -> None:
    """Gram-Schmidt for a vector of windows. A column has a channel's 9 pixels, then a row of √eps·I."""
    channels = image.shape[1]
    for c in range(channels):
        middle = load(image, (n, c, y + 1, x + 1))
        for i in range(9):
            put(basis, (c, i, 0), load(image, (n, c, y + i // 3, x + i % 3)) - middle)
        for i in range(3):
            put(basis, (c, 9 + i, 0), fill((i == c) * np.sqrt(eps)))
        _centre(basis, c)
        for turn in range(2 * c):  # twice over the earlier columns
            overlap = _inner(basis, c, turn % c, 12)
            for i in range(12):
                put(basis, (c, i, 0), get(basis, (c, i, 0)) - overlap * get(basis, (turn % c, i, 0)))
        scale = 1 / root(_inner(basis, c, c, 12))
        for i in range(12):
            put(basis, (c, i, 0), get(basis, (c, i, 0)) * scale)
    for c in range(channels):
        _centre(basis, c)


@jit
def _affinities(image: Array, eps: Array, whole: Array, out: Array, n: int, top: int, end: int) -> None:
    """Each window adds 1/9 + Σ Qᵢ·Qⱼ to the weight of its pixels i and j, if i lies in this strip."""
    basis = np.empty((3, 12, LANES), np.float32)
    for y in range(max(top - 2, 0), min(end, whole.shape[2])):
        for x in range(0, whole.shape[3], LANES):
            _orthonormalise(image, n, y, x, eps[n, 0], basis)
            counts = load(whole, (n, 0, y, x))
            for i in range(8):
                if not top <= y + i // 3 < end:
                    continue
                for j in range(i + 1, 9):
                    shared = fill(1 / 9)
                    for c in range(image.shape[1]):
                        shared += get(basis, (c, i, 0)) * get(basis, (c, j, 0))
                    neighbour = 5 * (j // 3 - i // 3) + j % 3 - i % 3 - 1
                    place = n, neighbour, y + i // 3, x + i % 3
                    store(out, place, load(out, place) + where(counts, shared, 0))


@kernel
def affinities(image: Tensor, eps: float | Tensor, mask: Tensor | None) -> Tensor:
    source = planes(image)
    out = np.zeros((len(source), 12, *source.shape[2:]), np.float32)
    mask_bytes = torch.ones_like(image[:, :1], dtype=torch.bool) if mask is None else mask
    whole = array(whole_windows(mask_bytes)).view(np.uint8)
    run(_affinities, source.shape, source, table(eps, image), whole, out, halo=2, cost=20)
    return tensor(out, image)


@jit
def _multiply(weights: Array, v: Array, lam: Array, out: Array, n: int, top: int, end: int) -> None:
    """The stencil product. Pairs of pixels that would leave the image have weight zero."""
    height, width = v.shape[2:]
    for y in range(top, end):
        # Away from the first and last rows, what lies beyond a row is another row, and needs no check.
        inner = y > 2 and width > 2 and (height - y - 3) * width > LANES + 2
        for x in range(0, width, LANES):
            own = load(v, (n, 0, y, x))
            sums = own * lam[n, 0]
            for dy in range(3):
                for dx in range(-2 if dy else 1, 3):
                    k = 5 * dy + dx - 1
                    after = (n, 0, y + dy, x + dx)
                    before = (n, 0, y - dy, x - dx)
                    if inner:
                        sums += get(weights, (n, k, y, x)) * (own - get(v, after))
                        sums += get(weights, (n, k, y - dy, x - dx)) * (own - get(v, before))
                        continue
                    if y + dy < height:
                        sums += load(weights, (n, k, y, x)) * (own - load(v, after))
                    if y >= dy:
                        sums += load(weights, (n, k, y - dy, x - dx)) * (own - load(v, before))
            store(out, (n, 0, y, x), sums)


@jit
def _dot(a: Array, b: Array) -> Any:
    """The dot product of two rows. Blocks are accumulated in float64 to keep precision."""
    result = 0.0
    for start in range(0, len(a), _BLOCK):
        sums = fill(0)
        for i in range(start, min(start + _BLOCK, len(a)), LANES):
            sums += load(a, (i,)) * load(b, (i,))
        result += total(sums)
    return np.float32(result)


def _rows(*tensors: Tensor) -> list[Array]:
    """Each image as one long row."""
    return [array(values).reshape(len(values), -1) for values in tensors]


@jit
def _step(
    x: Array, r: Array, p: Array, q: Array, rz: Array, active: Array, new_x: Array, new_r: Array
) -> None:
    for n in range(len(x)):
        curvature = _dot(p[n], q[n])
        moves = active[n, 0] and rz[n, 0] > 0 and curvature > 0
        alpha = rz[n, 0] / curvature if moves else np.float32(0)
        for i in range(0, x.shape[1], LANES):
            store(new_x, (n, i), load(x, (n, i)) + load(p, (n, i)) * alpha)
            store(new_r, (n, i), load(r, (n, i)) - load(q, (n, i)) * alpha)


@kernel
def cg_step(x: Tensor, r: Tensor, p: Tensor, q: Tensor, rz: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    rows = _rows(x, r, p, q, rz, active)
    new_x = np.empty_like(rows[0])
    new_r = np.empty_like(rows[0])
    _step(*rows, new_x, new_r)
    return torch.from_numpy(new_x.reshape(x.shape)), torch.from_numpy(new_r.reshape(x.shape))


@jit
def _turn(z: Array, r: Array, p: Array, previous: Array, active: Array, out: Array, rz: Array) -> None:
    for n in range(len(z)):
        rz[n] = _dot(r[n], z[n])
        beta = rz[n] / previous[n, 0] if active[n, 0] and previous[n, 0] > 0 else np.float32(0)
        for i in range(0, z.shape[1], LANES):
            store(out, (n, i), load(z, (n, i)) + load(p, (n, i)) * beta)


@kernel
def cg_direction(z: Tensor, r: Tensor, p: Tensor, previous: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    rows = _rows(z, r, p, previous, active)
    out = np.empty_like(rows[0])
    rz = np.empty(len(z), np.float32)
    _turn(*rows, out, rz)
    return torch.from_numpy(out.reshape(z.shape)), torch.from_numpy(rz.reshape(previous.shape))


@kernel
def dot(a: Tensor, b: Tensor) -> Tensor:
    sums = [_dot(*pair) for pair in zip(*_rows(a, b), strict=True)]
    return torch.from_numpy(np.array(sums, np.float32).reshape(-1, 1, 1, 1))


@kernel
def stencil_product(weights: Tensor, x: Tensor, lam: float | Tensor) -> Tensor:
    source = planes(x)
    out = empty(source, 1)
    run(_multiply, source.shape, planes(weights), source, table(lam, x), out, cost=4)
    return tensor(out, x)
