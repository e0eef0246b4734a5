"""Airlight selection that reads the score once, then only the blocks that can hold a candidate.

An image is one long row, in blocks of `_BLOCK` pixels. Threads find each block's peak. One thread then finds
an image's k-th largest score, the brightest of the pixels that reach it, and the mean colour of its ties.
Those share the gradient evenly.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients, WithSaved
from .channels import load_channels
from .pixels import lane_numbers
from .runtime import Array, array, inline, jit, kernel, per_image_sums, planes, run, run_whole, tensor, unit
from .simd import LANES, fill, load, peak, store, total, where
from .windows import dark_channel_bytes

_BLOCK = 64
_HALF = np.float32(0.5)


@inline
def _real(length: int, x: int) -> Any:
    """1 in the lanes, starting at `x`, that lie within the row."""
    return lane_numbers() < length - x


@jit
def _block_peaks(score: Array, peaks: Array, n: int, first: int, end: int) -> None:
    """The maximum score of each block. A NaN anywhere in the strip is stored in its first block."""
    has_nan = fill(0)
    for block in range(first, end):
        best = fill(-np.inf)
        for x in range(block * _BLOCK, (block + 1) * _BLOCK, LANES):
            values = load(score, (n, x))
            if x + LANES > score.shape[1]:
                values = where(_real(score.shape[1], x), values, -np.inf)
            best = max(best, values)
            has_nan += max(min(values, 0), 0)
        peaks[n, block] = peak(best)
    peaks[n, first] += total(has_nan)


@jit
def _byte_peaks(score: Array) -> Array:
    whole = score.shape[1] // _BLOCK
    peaks = np.empty((len(score), -(-score.shape[1] // _BLOCK)), np.float32)
    for n, row in enumerate(score):
        for block in range(np.uint64(whole)):
            best = np.uint8(0)
            for x in range(np.uint64(_BLOCK)):
                best = max(best, row[block * np.uint64(_BLOCK) + x])
            peaks[n, block] = best
        if whole < peaks.shape[1]:
            peaks[n, whole] = row[whole * _BLOCK :].max()
    return peaks


@jit
def _count_above(score: Array, peaks: Array, blocks: Array, pivot: float, k: int) -> tuple[bool, float]:
    """Whether `k` scores reach the pivot.

    If so, also returns the smallest of `k` such scores; otherwise the largest score below the pivot.
    """
    count = 0
    least = fill(np.inf)
    below = fill(-np.inf)
    for block in blocks:
        if peaks[block] < pivot:
            below = max(below, peaks[block])
            continue
        reached = fill(0)
        for x in range(block * _BLOCK, (block + 1) * _BLOCK, LANES):
            values = where(_real(len(score), x), load(score, (x,)), -np.inf)
            reached += values >= pivot
            least = min(least, where(values >= pivot, values, np.inf))
            below = max(below, where(values >= pivot, -np.inf, values))
        count += int(total(reached))
        if count >= k:
            return True, -peak(0 - least)
    return False, peak(below)


@jit
def _kth_largest(score: Array, peaks: Array, k: int) -> tuple[Any, Array]:
    """The k-th largest score and the blocks that reach it, by bisection between actual scores."""
    low = np.float32(-np.inf)
    high = peaks.max()
    blocks = np.arange(len(peaks))
    while low < high:
        pivot = low * _HALF + high * _HALF
        if not pivot > low:
            pivot = np.nextafter(low, high)
        enough, nearest = _count_above(score, peaks, blocks, pivot, k)
        if not enough:
            high = nearest
            continue
        low = nearest
        kept = 0
        for block in blocks:
            blocks[kept] = block
            kept += peaks[block] >= low
        blocks = blocks[:kept]
    return low, blocks


@inline
def _candidates(image: Array, score: Array, x: int, threshold: float) -> tuple[Any, Any]:
    """Which pixels reach the threshold, and their channel sums."""
    level = load(image, (0, x))
    for c in range(1, len(image)):
        level += load(image, (c, x))
    return (load(score, (x,)) >= threshold) * _real(len(score), x), level


@jit
def _brightest(image: Array, score: Array, blocks: Array, threshold: float, best: Array) -> None:
    """`best` gets each block's largest channel sum among its candidates, or NaN if one of them has any."""
    for i, block in enumerate(blocks):
        top = fill(-np.inf)
        has_nan = fill(0)
        for x in range(block * _BLOCK, (block + 1) * _BLOCK, LANES):
            chosen, level = _candidates(image, score, x, threshold)
            top = max(top, where(chosen, level, -np.inf))
            has_nan = has_nan + where(chosen, level - level, 0)
        best[i] = peak(top) + total(has_nan)


@jit
def _sum(
    image: Array, score: Array, blocks: Array, threshold: float, floor: float, sums: Array,
    marks: Array | None, n: int,
) -> None:  # fmt: skip
    """Each channel's sum over the candidates that reach `floor`, then their count."""
    for block in blocks:
        for x in range(block * _BLOCK, (block + 1) * _BLOCK, LANES):
            chosen, level = _candidates(image, score, x, threshold)
            chosen *= level >= floor
            for c in range(len(sums)):
                value = where(chosen, load(image, (c, x)), 0) if c < len(image) else chosen
                store(sums, (c, 0), load(sums, (c, 0)) + value)
            if marks is not None:
                store(marks, (n, x), chosen)


@jit
def _sum_brightest(
    image: Array, score: Array, peaks: Array, ranks: Array, tie: float, sums: Array, marks: Array | None,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    if np.isnan(peaks[n]).any():
        return  # the result is then 0 / 0, which is NaN
    threshold, blocks = _kth_largest(score[n], peaks[n], ranks[n])
    best = np.empty(len(blocks), np.float32)
    _brightest(image[n], score[n], blocks, threshold, best)
    floor = np.float32(best.max() - tie)
    _sum(image[n], score[n], blocks[best >= floor], threshold, floor, sums[n], marks, n)


def _mean_of_brightest(
    source: Array, scores: Array, peaks: Array, ranks: Array, tie: float, marks: Array | None
) -> tuple[Array, Array]:
    """Their colour and their number."""
    count, channels = source.shape[:2]
    white = float(unit(source))
    lanes = np.zeros((count, channels + 1, LANES))
    pixels = source.reshape(count, channels, -1)
    run_whole(_sum_brightest, count, peaks.shape[1], pixels, scores, peaks, ranks, tie * white, lanes, marks)
    sums = lanes.sum(-1)[..., None, None]
    chosen = sums[:, channels:]
    with np.errstate(invalid="ignore"):
        return (sums[:, :channels] / (chosen * white)).astype(np.float32), chosen.astype(np.float32)


@kernel
def brightest_by_dark_channel(image: Tensor, size: int, k: int, tie: float) -> Tensor:
    source = planes(image)
    scores = dark_channel_bytes(source, size).reshape(len(source), -1)
    color, _ = _mean_of_brightest(source, scores, _byte_peaks(scores), np.full(len(source), k), tie, None)
    return tensor(color, image)


@kernel
def brightest_candidate(image: Tensor, score: Tensor, k: int, rank: Tensor | None, tie: float) -> WithSaved:
    source = planes(image)
    count = len(source)
    scores = planes(score).reshape(count, -1)
    peaks = np.empty((count, -(-scores.shape[1] // _BLOCK)), np.float32)
    run(_block_peaks, (*peaks.shape, _BLOCK // 2), scores, peaks)
    ranks = np.full(count, k) if rank is None else array(rank).flatten()
    marks = np.zeros(scores.shape, np.uint8) if image.requires_grad else None
    color, chosen = _mean_of_brightest(source, scores, peaks, ranks, tie, marks)
    saved = () if marks is None else (torch.from_numpy(marks).view(score.shape), tensor(chosen, image))
    return WithSaved(tensor(color, image), saved)


@brightest_candidate.gradient
def brightest_candidate_gradient(grad: Tensor, needs: list[str], *rest: Tensor) -> Gradients:
    *_, marks, chosen = rest
    return {"image": torch.from_numpy(marks.numpy() * (grad / chosen).numpy())}


@jit
def _row_sums(image: Array, chosen: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        if not chosen[n, 0, y].max():
            continue
        red = green = blue = count = fill(0)
        for x in range(0, image.shape[3], LANES):
            flags = load(chosen, (n, 0, y, x))
            r, g, b = load_channels(image, n, y, x)
            red += where(flags, r, 0)
            green += where(flags, g, 0)
            blue += where(flags, b, 0)
            count += flags
        for c, sums in enumerate((red, green, blue)):
            out[n, min(c, image.shape[1] - 1), y] = total(sums)
        out[n, -1, y] = total(count)


@kernel
def sum_where(image: Tensor, chosen: Tensor) -> Tensor:
    source = planes(image)
    out = np.zeros((len(source), source.shape[1] + 1, source.shape[2]))
    run(_row_sums, source.shape, source, planes(chosen).view(np.uint8), out)
    out[:, :-1] /= unit(source)
    return per_image_sums(out, image)
