"""Histograms. A strip counts each of its rows apart, as `(N, H, bins)`, so no two threads share a bin."""

import numpy as np
import torch
from torch import Tensor

from .runtime import Array, jit, kernel, planes, run

_0 = np.float32(0)


@jit
def _count(values: Array, out: Array, n: int, top: int, end: int) -> None:
    bins = out.shape[2]
    quarter = values.shape[3] // 4
    index = np.empty(values.shape[3], np.uint16)
    for y in range(top, end):
        row = values[n, 0, y]
        counts = out[n, y]
        for x in range(len(row)):
            index[x] = np.int32(min(row[x] * np.float32(bins), np.float32(bins - 1)) if row[x] > 0 else _0)
        # Neighbouring pixels often share a bin, and increments of one bin are serial. So interleave four
        # distant pixels.
        for x in range(quarter):
            for part in range(4):
                counts[index[np.uint64(x + part * quarter)]] += 1
        for i in index[4 * quarter :]:
            counts[i] += 1


@kernel
def bin_counts(values: Tensor, bins: int) -> Tensor:
    if values.shape[-3] > 1:
        return NotImplemented
    source = planes(values)
    out = np.zeros((len(source), source.shape[2], bins), np.int32)
    run(_count, source.shape, source, out)
    return torch.from_numpy(out.sum(1, dtype=np.int32).reshape(*values.shape[:-3], bins))
