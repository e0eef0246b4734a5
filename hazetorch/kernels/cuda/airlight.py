"""Airlight selection: find the k-th score, and average the brightest of the pixels that reach it.

For bytes a histogram gives that score, and for floats `topk`. Each program then sums the brightest candidates
in its part of an image, and one program per image adds up the parts that tie with the brightest of all.
The averaged pixels share the gradient evenly.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients, WithSaved
from .pixels import colors, with_pitch
from .runtime import (
    BLOCK,
    PARTS,
    Value,
    all_blocks,
    area,
    cdiv,
    count,
    dense,
    empty,
    flat_block,
    greater,
    kernel,
    launch,
    own_part,
    parts,
    program,
    read,
    write,
)
from .windows import Terms, minimum

_HISTOGRAM_BLOCK = 4096
_HISTOGRAMS = 128  # per image; one program adds them up


@program("score", "pixels")
def _count_levels(score: Value, counts: Value, pixels: Value, parts: Value, BLOCK: tl.constexpr) -> None:
    """Lanes beyond the image count as level 0, which changes no rank from the top."""
    n, part = own_part(parts)
    total = tl.zeros((256,), tl.int32)
    for start in range(part * BLOCK, pixels, parts * BLOCK):
        at = start + tl.arange(0, BLOCK)
        total += tl.histogram(tl.load(score + n * pixels + at, at < pixels, 0).to(tl.int32), 256)
    tl.store(counts + (n * parts + part) * 256 + tl.arange(0, 256), total)


@program()
def _kth_level(counts: Value, out: Value, parts: Value, k: Value) -> None:
    """A program owns one image."""
    n = tl.program_id(0).to(tl.int64)
    level = tl.arange(0, 256)
    total = tl.zeros((256,), tl.int32)
    for start in range(0, parts, 16):
        part = start + tl.arange(0, 16)[:, None]
        total += tl.sum(tl.load(counts + (n * parts + part) * 256 + level[None, :], part < parts, 0), 0)
    at_least = tl.sum(total) - tl.cumsum(total, 0) + total
    tl.store(out + n, tl.max(tl.where(at_least >= k, level, 0)).to(tl.uint8))


def _kth_score(score: Tensor, k: int, rank: Tensor | None) -> Tensor:
    if score.dtype != torch.uint8:
        top = score.flatten(-2).topk(min(k, area(score)), sorted=rank is not None).values
        return top.amin(-1) if rank is None else torch.minimum(top.gather(-1, rank - 1), top[..., :1])
    each = min(cdiv(area(score), _HISTOGRAM_BLOCK), _HISTOGRAMS)
    counts = empty(score, each, 256, dtype=torch.int32)
    out = empty(score, 1, 1, dtype=torch.uint8)
    launch(
        _count_levels, count(score) * each, score, counts, area(score), each, _HISTOGRAM_BLOCK, num_warps=8
    )
    launch(_kth_level, count(score), counts, out, each, k)
    return out


@triton.jit
def _largest(values: Value) -> Value:
    """The added sum propagates a NaN, which `tl.max` would drop."""
    return tl.max(values) + tl.sum(tl.where(values != values, values, 0.0))


@triton.jit
def _of_parts(partial: Value, n: Value, k: Value, parts: Value, other: Value, PARTS: tl.constexpr) -> Value:
    """Value `k` of every part: its largest channel sum, its number of pixels, then their three sums."""
    part = tl.arange(0, PARTS)
    return tl.load(partial + (n * 5 + k) * parts + part, part < parts, other)


@program("image", "score", "marks", "pixels")
def _sum_brightest(
    image: Value, PITCH: tl.constexpr, score: Value, limit: Value, earlier: Value, partial: Value,
    marks: Value, tie: Value, pixels: Value, parts: Value, C: tl.constexpr, BLOCK: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:  # fmt: skip
    """Each lane starts its sums again when it meets a brighter candidate.

    Given the `earlier` results of this kernel, it knows the brightest from the start.
    """
    n, part = own_part(parts)
    lowest = read(limit + n, True)
    chosen = tl.zeros((BLOCK,), tl.float32)
    reds, greens, blues = chosen, chosen, chosen
    best = chosen - float("inf")
    if earlier is not None:
        best = chosen + _largest(_of_parts(earlier, n, 0, parts, -float("inf"), PARTS))
    for start in range(part * BLOCK, pixels, parts * BLOCK):
        at = start + tl.arange(0, BLOCK)
        is_candidate = (at < pixels) & (read(score + n * pixels + at, at < pixels) >= lowest)
        r, g, b = colors(image, n, pixels, at, at < pixels, C, PITCH)
        level = tl.where(is_candidate, r if C == 1 else r + g + b, -float("inf"))
        keeps = level <= best + tie
        best = greater(best, level)
        adds = is_candidate & (level >= best - tie)
        chosen = tl.where(keeps, chosen, 0.0) + tl.where(adds, 1.0, 0.0)
        reds = tl.where(keeps, reds, 0.0) + tl.where(adds, r, 0.0)
        greens = tl.where(keeps, greens, 0.0) + tl.where(adds, g, 0.0)
        blues = tl.where(keeps, blues, 0.0) + tl.where(adds, b, 0.0)
        if marks is not None:
            tl.store(marks + n * pixels + at, adds.to(tl.uint8), at < pixels)
    largest = _largest(best)
    partial += n * 5 * parts + part
    tl.store(partial, largest)
    sums = chosen, reds, greens, blues
    for k in tl.static_range(C + 1):
        tl.store(partial + (k + 1) * parts, tl.sum(tl.where(best >= largest - tie, sums[k], 0.0)))


@program()
def _average_parts(
    partial: Value, out: Value, counts: Value, tie: Value, parts: Value, C: tl.constexpr, PARTS: tl.constexpr
) -> None:
    """A program owns one image."""
    n = tl.program_id(0).to(tl.int64)
    best = _of_parts(partial, n, 0, parts, -float("inf"), PARTS)
    ties = best >= _largest(best) - tie
    chosen = tl.sum(tl.where(ties, _of_parts(partial, n, 1, parts, 0.0, PARTS), 0.0))
    tl.store(counts + n, chosen)
    for c in tl.static_range(C):
        total = tl.sum(tl.where(ties, _of_parts(partial, n, c + 2, parts, 0.0, PARTS), 0.0))
        tl.store(out + n * C + c, total / chosen)


def _mean_of_brightest(image: Tensor, score: Tensor, k: int, rank: Tensor | None, tie: float) -> WithSaved:
    channels = image.shape[-3]
    each = parts(image)
    tie = min(tie, 3e38)
    given = *with_pitch(image), score, _kth_score(score, k, rank)

    def sum_brightest(earlier: Tensor | None, marks: Tensor | None) -> Tensor:
        partial = empty(image, 5, each)
        sizes = area(image), each, channels, BLOCK, PARTS
        launch(_sum_brightest, count(image) * each, *given, earlier, partial, marks, tie, *sizes, num_warps=8)
        return partial

    marks = empty(image, 1, dtype=torch.bool) if image.requires_grad else None
    partial = sum_brightest(None, None)
    # In narrower types, channel sums are equal or more than `tie` apart, so the first pass is exact.
    if image.dtype == torch.float32 or marks is not None:
        partial = sum_brightest(partial, marks)
    out = empty(image, channels, 1, 1)
    chosen = empty(image, 1, 1, 1)
    launch(_average_parts, count(image), partial, out, chosen, tie, each, channels, PARTS)
    return WithSaved(out, () if marks is None else (marks, chosen))


@kernel
def brightest_by_dark_channel(image: Tensor, size: int, k: int, tie: float) -> Tensor:
    dark = minimum(image, size, Terms(), None, image.dtype)
    return dark if dark is NotImplemented else _mean_of_brightest(image, dark.value, k, None, tie).value


@kernel
def brightest_candidate(image: Tensor, score: Tensor, k: int, rank: Tensor | None, tie: float) -> WithSaved:
    return _mean_of_brightest(image, dense(score), k, rank, tie)


@program("out", "marks", "pixels")
def _scatter(
    out: Value, grad: Value, marks: Value, counts: Value, pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """A program owns BLOCK pixels of one image."""
    n, at, valid = flat_block(pixels, BLOCK)
    chosen = tl.load(marks + n * pixels + at, valid, 0) != 0
    for c in tl.static_range(C):
        per_pixel = tl.load(grad + n * C + c) / tl.load(counts + n)
        write(out + (n * C + c) * pixels + at, tl.where(chosen, per_pixel, 0.0), valid)


@brightest_candidate.gradient
def brightest_candidate_gradient(grad: Tensor, needs: list[str], image: Tensor, *rest: Tensor) -> Gradients:
    channels = image.shape[-3]
    out = empty(image, channels, dtype=image.dtype)
    *_, marks, chosen = rest
    launch(_scatter, all_blocks(image), out, dense(grad), marks, chosen, area(image), channels, BLOCK)
    return {"image": out}
