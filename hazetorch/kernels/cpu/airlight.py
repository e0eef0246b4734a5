"""Airlight selection that reads the score once, then only the blocks that can hold a candidate.

An image is one long row, in blocks of `_BLOCK` pixels. Threads find each block's peak. One thread then finds
the k-th largest score, the brightest of the pixels that reach it, and the mean colour of its ties.
Those share the gradient evenly.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import Gradients, Saving
from .runtime import Array, inline, jit, kernel, per_image_sums, planes, run, unit
from .simd import LANES, fill, load, peak, running, store, total, where

_BLOCK = 64


@inline
def _real(length: int, x: int) -> Any:
    """1 in the lanes from `x` on that lie within a row."""
    return running(fill(1), fill(0)) <= length - x


@jit
def _block_peaks(score: Array, peaks: Array, n: int, first: int, end: int) -> None:
    """If there is a NaN, the first block gets it."""
    spoilt = fill(0)
    for block in range(first, end):
        best = fill(-np.inf)
        for x in range(block * _BLOCK, (block + 1) * _BLOCK, LANES):
            values = load(score, (n, x))
            if x + LANES > score.shape[1]:
                values = where(_real(score.shape[1], x), values, -np.inf)
            best = max(best, values)
            spoilt += max(min(values, 0), 0)
        peaks[n, block] = peak(best)
    peaks[n, first] += total(spoilt)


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
        spoilt = fill(0)
        for x in range(block * _BLOCK, (block + 1) * _BLOCK, LANES):
            chosen, level = _candidates(image, score, x, threshold)
            top = max(top, where(chosen, level, -np.inf))
            spoilt = spoilt + where(chosen, level - level, 0)
        best[i] = peak(top) + total(spoilt)


@jit
def _sum(
    image: Array, score: Array, blocks: Array, threshold: float, floor: float, sums: Array,
    marks: Array | None,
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
                store(marks, (x,), chosen)


def _kth_largest(score: Array, peaks: Array, k: int) -> np.float32:
    """The k-th largest peak is a lower bound that few scores exceed."""
    bound = np.partition(peaks, -k)[-k] if k <= len(peaks) else np.float32(-np.inf)
    whole = len(score) // _BLOCK
    blocks = score[: whole * _BLOCK].reshape(whole, _BLOCK)
    near = np.append(blocks[peaks[:whole] > bound], score[whole * _BLOCK :])
    higher = near[near > bound]
    return np.partition(higher, -k)[-k] if len(higher) >= k else bound


def _sum_brightest(
    image: Array, score: Array, peaks: Array, k: int, tie: float, sums: Array, marks: Array | None
) -> None:
    """For one image `(C, pixels)`."""
    threshold = _kth_largest(score, peaks, k)
    blocks = np.flatnonzero(peaks >= threshold)
    best = np.empty(len(blocks), np.float32)
    _brightest(image, score, blocks, threshold, best)
    floor = np.float32(best.max() - tie * unit(image))
    _sum(image, score, blocks[best >= floor], threshold, floor, sums, marks)


@kernel
def haziest_color(image: Tensor, score: Tensor, k: int, rank: Tensor | None, tie: float) -> Saving:
    source = planes(image)
    count, channels = source.shape[:2]
    scores = planes(score).reshape(count, -1)
    peaks = np.empty((count, -(-scores.shape[1] // _BLOCK)), np.float32)
    run(_block_peaks, (*peaks.shape, _BLOCK // 2), scores, peaks)

    sums = np.zeros((count, channels + 1, LANES))
    marks = np.zeros(scores.shape, np.uint8) if image.requires_grad else None
    ranks = [k] * count if rank is None else rank.flatten().tolist()
    for n in range(count):
        if np.isnan(peaks[n]).any():
            continue  # which leaves 0 / 0
        own_marks = None if marks is None else marks[n]
        _sum_brightest(
            source[n].reshape(channels, -1), scores[n], peaks[n], ranks[n], tie, sums[n], own_marks
        )

    found = torch.from_numpy(sums.sum(-1).reshape(*image.shape[:-3], -1, 1, 1))
    color, chosen = found.split(channels, -3)
    saved = () if marks is None else (torch.from_numpy(marks).view(score.shape), chosen.float())
    return Saving((color / (chosen * float(unit(source)))).float(), saved)


@haziest_color.gradient
def haziest_color_gradient(grad: Tensor, needs: list[str], *rest: Tensor) -> Gradients:
    *_, marks, chosen = rest
    return {"image": torch.from_numpy(marks.numpy() * (grad / chosen).numpy())}


@jit
def _row_sums(image: Array, chosen: Array, out: Array, n: int, top: int, end: int) -> None:
    channels = image.shape[1]
    for y in range(top, end):
        for c in range(channels + 1):
            sums = fill(0)
            for x in range(0, image.shape[3], LANES):
                flags = load(chosen, (n, 0, y, x))
                sums += where(flags, load(image, (n, c, y, x)), 0) if c < channels else flags
            out[n, c, y] = total(sums)


@kernel
def sum_where(image: Tensor, chosen: Tensor) -> Tensor:
    source = planes(image)
    out = np.empty((len(source), source.shape[1] + 1, source.shape[2]))
    run(_row_sums, source.shape, source, planes(chosen).view(np.uint8), out)
    return per_image_sums(out, image)
