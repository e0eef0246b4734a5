"""Airlight selection that reads the score once, then only the blocks that can hold a candidate."""

from functools import partial

import numpy as np
from torch import Tensor

from .runtime import jit, planes, run, tensor, unit

Array = np.ndarray
_BLOCK = 128


@partial(jit, fastmath=True)  # lets the reduction use vectors
def _block_peaks(score: Array, peaks: Array, n: int, first: int, end: int) -> None:
    for block in range(first, end):
        values = score[n, block * _BLOCK : (block + 1) * _BLOCK]
        peak = values[0]
        for x in range(len(values)):
            peak = values[x] if values[x] > peak else peak
        peaks[n, block] = peak


@jit
def _above(score: Array, peaks: Array, bound: float) -> Array:
    blocks = np.flatnonzero(peaks > bound)
    found, count = np.empty(len(blocks) * _BLOCK, np.float32), 0
    for block in blocks:
        for value in score[block * _BLOCK : (block + 1) * _BLOCK]:
            found[count] = value
            count += value > bound
    return found[:count]


@jit
def _span(block: int, length: int) -> range:
    """Unsigned, which spares each access a check for negative indices."""
    end = min((block + 1) * _BLOCK, length)
    return range(np.uint64(block * _BLOCK), np.uint64(end))


@jit
def _average(image: Array, score: Array, peaks: Array, threshold: float, tie: float, out: Array) -> None:
    """Mean colour of the candidates whose channel sum is within `tie` of the largest."""
    a, b, c = image[0], image[len(image) // 2], image[len(image) - 1]
    blocks = np.flatnonzero(peaks >= threshold)
    best = np.full(len(blocks), -np.inf)
    for i, block in enumerate(blocks):
        for x in _span(block, len(score)):
            if score[x] >= threshold:
                best[i] = max(best[i], np.float64(a[x]) + b[x] + c[x])
    floor = best.max() - tie if len(best) else np.inf
    red = green = blue = count = 0.0
    for block in blocks[best >= floor]:
        for x in _span(block, len(score)):
            if score[x] >= threshold and np.float64(a[x]) + b[x] + c[x] >= floor:
                red, green, blue, count = red + a[x], green + b[x], blue + c[x], count + 1
    out[0], out[len(out) // 2], out[len(out) - 1] = red / count, green / count, blue / count


def airlight(image: Tensor, score: Tensor, k: int, tie: float) -> Tensor:
    """Colour of the brightest pixels among those that score at least the k-th largest score."""
    source = planes(image)
    count, channels = source.shape[:2]
    scores = planes(score).reshape(count, -1)
    peaks = np.empty((count, -(-scores.shape[1] // _BLOCK)), np.float32)
    run(_block_peaks, (*peaks.shape, _BLOCK // 8), scores, peaks)
    out = np.empty((count, channels), np.float64)
    for n in range(count):
        # The k-th largest peak is a lower bound that few scores exceed.
        threshold = np.partition(peaks[n], -k)[-k] if k <= peaks.shape[1] else np.float32(-np.inf)
        higher = _above(scores[n], peaks[n], threshold)
        if len(higher) >= k:
            threshold = np.partition(higher, -k)[-k]
        pixels = source[n].reshape(channels, -1)
        _average(pixels, scores[n], peaks[n], threshold, tie * float(unit(source)), out[n])
    return tensor((out / unit(source)).astype(np.float32)[..., None, None], image)


@partial(jit, fastmath={"reassoc"})
def _row_sums(image: Array, mask: Array, out: Array, n: int, top: int, end: int) -> None:
    for y in range(top, end):
        chosen = mask[n, 0, y]
        out[n, -1, y] = chosen.sum()
        for c in range(image.shape[1]):
            row, total = image[n, c, y], 0.0
            for x in range(len(row)):
                total += row[x] * np.float32(chosen[x])
            out[n, c, y] = total


def masked_sums(image: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of each channel of a float32 image over a mask, and the mask's area."""
    source = planes(image)
    out = np.empty((len(source), source.shape[1] + 1, source.shape[2]))
    run(_row_sums, source.shape, source, planes(mask).view(np.uint8), out)
    sums = tensor(out.sum(2).astype(np.float32)[..., None, None], image)
    return sums[..., :-1, :, :], sums[..., -1:, :, :]
