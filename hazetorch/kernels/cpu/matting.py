"""Soft matting: building the stencil, and its product in each iteration.

The stencil is `(N, 12, H, W)`: each pixel's weight w with the 12 pixels after it in its 5×5 window.
The product is (L + λ)·v = λ·v + Σ w·(v − neighbour), over those and the 12 before. A strip owns rows.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import whole_windows
from .runtime import Array, array, empty, inline, jit, kernel, planes, run, table, tensor
from .simd import LANES, fill, get, load, put, root, store, where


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


@kernel
def stencil_product(weights: Tensor, x: Tensor, lam: float | Tensor) -> Tensor:
    source = planes(x)
    out = empty(source, 1)
    run(_multiply, source.shape, planes(weights), source, table(lam, x), out, cost=4)
    return tensor(out, x)
