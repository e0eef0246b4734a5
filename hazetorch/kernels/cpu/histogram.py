"""Histograms. The maps are minima or maxima over windows, so they are counted in runs of equal values.

An image is one long row. A strip owns blocks of it, and counts each apart, so no two threads share a bin.
"""

import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from .runtime import Array, inline, jit, kernel, planes, run
from .simd import LANES, differing, load

_BLOCK = 1 << 16
_BITS = 64


@inline
def _bin(value: float, bins: int) -> np.uint32:
    return np.uint32(min(value * np.float32(bins), np.float32(bins - 1)) if value > 0 else np.float32(0))


@inline
def _count_block(values: Array, counts: Array) -> None:
    start = np.uint64(0)  # of the present run
    for first in range(0, len(values), _BITS):
        ends = np.uint64(0)  # a bit for each value that differs from the next; beyond the block, they are 0
        for x in range(0, _BITS, LANES):
            ends |= differing(load(values, (first + x,)), load(values, (first + x + 1,))) << np.uint64(x)
        while ends:
            end = np.uint64(first + 1) + np.uint64(trailing_zeros(ends))
            counts[_bin(values[start], len(counts))] += end - start
            start = end
            ends &= ends - np.uint64(1)
    counts[0] += np.uint64(len(values)) - start  # a last run of zeros has no end


@jit
def _count(values: Array, out: Array, n: int, first: int, end: int) -> None:
    for block in range(first, end):
        _count_block(values[n, block * _BLOCK : (block + 1) * _BLOCK], out[n, block])


@kernel
def bin_counts(values: Tensor, bins: int) -> Tensor:
    source = planes(values)
    source = source.reshape(len(source), -1)
    out = np.zeros((len(source), -(-source.shape[1] // _BLOCK), bins), np.uint32)
    run(_count, (*out.shape[:2], _BLOCK), source, out)
    return torch.from_numpy(out.sum(1, dtype=np.int32).reshape(*values.shape[:-3], bins))
