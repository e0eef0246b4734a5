"""Airlight selection: torch finds the k-th score, and two passes average the brightest candidates.

A program owns BLOCK pixels of one image. The first pass gives its largest channel sum among the candidates,
and the second its sums over those that tie with the image's largest. They share the gradient evenly.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients, WithSaved
from .runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    blocks,
    dense,
    empty,
    flat_block,
    kernel,
    launch,
    read,
    write,
)


@triton.jit
def _candidates(
    image: Value, score: Value, limit: Value, n: Value, pixels: Value, at: Value, valid: Value,
    C: tl.constexpr,
) -> Value:  # fmt: skip
    """Which pixels reach the limit, and their channel sums."""
    chosen = valid & (read(score + n * pixels + at, valid) >= tl.load(limit + n))
    level = tl.zeros(at.shape, tl.float32)
    for c in tl.static_range(C):
        level += read(image + (n * C + c) * pixels + at, chosen)
    return chosen, level


@triton.jit
def _brightest(
    image: Value, score: Value, limit: Value, best: Value, pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    n, at, valid = flat_block(pixels, BLOCK)
    chosen, level = _candidates(image, score, limit, n, pixels, at, valid, C)
    # The added sum is 0 or NaN. It propagates a NaN, which `tl.max` would drop.
    tl.store(best + tl.program_id(0), tl.max(tl.where(chosen, level, -float("inf"))) + tl.sum(level * 0))


@triton.jit
def _sum(
    image: Value, score: Value, limit: Value, best: Value, sums: Value, marks: Value, tie: Value,
    pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    n, at, valid = flat_block(pixels, BLOCK)
    chosen, level = _candidates(image, score, limit, n, pixels, at, valid, C)
    chosen = chosen & (level >= tl.load(best + n) - tie)
    sums = sums + tl.program_id(0).to(tl.int64) * (C + 1)
    for c in tl.static_range(C):
        tl.store(sums + c, tl.sum(read(image + (n * C + c) * pixels + at, chosen)))
    tl.store(sums + C, tl.sum(chosen.to(tl.float32)))
    if marks is not None:
        tl.store(marks + n * pixels + at, chosen.to(tl.uint8), valid)


@kernel
def brightest_candidate(image: Tensor, score: Tensor, k: int, rank: Tensor | None, tie: float) -> WithSaved:
    channels = image.shape[-3]
    pixels = area(image)
    programs = all_blocks(image)
    top = score.flatten(-2).topk(min(k, pixels), sorted=rank is not None).values
    limit = top.amin(-1) if rank is None else torch.minimum(top.gather(-1, rank - 1), top[..., :1])
    best = empty(image, 1, blocks(image))
    sums = empty(image, blocks(image), channels + 1)
    marks = empty(image, 1, dtype=torch.bool) if image.requires_grad else None
    given = (dense(image), dense(score), dense(limit))
    launch(_brightest, programs, *given, best, pixels, channels, BLOCK)
    launch(_sum, programs, *given, best.amax(-1), sums, marks, min(tie, 3e38), pixels, channels, BLOCK)
    total, chosen = sums.sum(-2)[..., None, None].split(channels, -3)
    return WithSaved(total / chosen, () if marks is None else (marks, chosen))


@triton.jit
def _scatter(
    out: Value, share: Value, marks: Value, pixels: Value, C: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    n, at, valid = flat_block(pixels, BLOCK)
    chosen = tl.load(marks + n * pixels + at, valid, 0) != 0
    for c in tl.static_range(C):
        write(out + (n * C + c) * pixels + at, tl.where(chosen, tl.load(share + n * C + c), 0.0), valid)


@brightest_candidate.gradient
def brightest_candidate_gradient(grad: Tensor, needs: list[str], image: Tensor, *rest: Tensor) -> Gradients:
    channels = image.shape[-3]
    out = empty(image, channels, dtype=image.dtype)
    *_, marks, chosen = rest
    launch(_scatter, all_blocks(image), out, dense(grad / chosen), marks, area(image), channels, BLOCK)
    return {"image": out}
