"""Cuts, moving averages and peaks over a batch of frames."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .runtime import (
    BLOCK,
    WITHOUT_SPILLS,
    Value,
    area,
    blocks,
    dense,
    flat_block,
    greater,
    kernel,
    launch,
    lesser,
    program,
    read,
)


@program()
def _average(
    values: Value, past: Value, keep: Value, greys: Value, past_grey: Value, out: Value, last_grey: Value,
    frames: Value, streams: Value, channels: Value, pixels: Value, smoothing: Value, static: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK values of one plane, through all frames."""
    plane, at, valid = flat_block(pixels, BLOCK)
    stream = plane // channels
    average = read(past + plane * pixels + at, valid)
    guide = average
    if greys is not None:
        guide = read(past_grey + stream * pixels + at, valid)
    for frame in range(frames):
        image = frame * streams + stream
        continues = tl.load(keep + image) != 0
        weight = tl.full((BLOCK,), smoothing, tl.float32)
        if greys is not None:
            grey = read(greys + image * pixels + at, valid)
            weight = tl.minimum(tl.maximum(2 - tl.abs(guide - grey) / static, 0.0), 1.0) * smoothing
            guide = tl.where(continues, grey + (guide - grey) * weight, grey)
        place = (image * channels + plane % channels) * pixels + at
        value = read(values + place, valid)
        average = tl.where(continues, value + (average - value) * weight, value)
        tl.store(out + place, average, valid)
    if greys is not None:
        tl.store(last_grey + stream * pixels + at, guide, valid & (plane % channels == 0))


def _run(
    values: Tensor, past: Tensor, keep: Tensor, smoothing: float, greys: Tensor | None,
    past_grey: Tensor | None, static: float,
) -> tuple[Tensor, Tensor | None]:  # fmt: skip
    frames, streams, channels, _, _ = values.shape
    out = values.new_empty(values.shape)
    last_grey = None if past_grey is None else past_grey.new_empty(past_grey.shape)
    inputs = map(dense, (values, past, keep, greys, past_grey))
    sizes = frames, streams, channels, area(values)
    programs = streams * channels * blocks(values)
    launch(_average, programs, *inputs, out, last_grey, *sizes, float(smoothing), static, BLOCK)
    return out, last_grey


@kernel
def moving_average(values: Tensor, past: Tensor, keep: Tensor, smoothing: float) -> Tensor:
    return _run(values, past, keep, smoothing, None, None, 1.0)[0]


@kernel
def moving_average_where_static(
    values: Tensor,
    past: Tensor,
    keep: Tensor,
    smoothing: float,
    greys: Tensor,
    past_grey: Tensor,
    static: float,
) -> tuple[Tensor, Tensor | None]:
    return _run(values, past, keep, smoothing, greys, past_grey, static)


@program()
def _same_shot(
    small: Value, previous: Value, out: Value, streams: Value, size: Value, limit: Value, BLOCK: tl.constexpr
) -> None:
    """A program owns one frame. It counts the changes below the limit, and needs no sort."""
    frame = tl.program_id(0).to(tl.int64)
    at = tl.arange(0, BLOCK)
    exists = at < size
    earlier = read(previous + frame * size + at, exists & (frame < streams))
    earlier += read(small + (frame - streams) * size + at, exists & (frame >= streams))
    change = tl.abs(read(small + frame * size + at, exists) - earlier)
    is_small = exists & (change < limit)
    count = 2 * tl.sum(is_small.to(tl.int32))
    middle = tl.max(tl.where(is_small, change, 0.0)) + tl.min(
        tl.where(exists & ~is_small, change, float("inf"))
    )
    is_finite = tl.sum((change < float("inf")).to(tl.int32)) == BLOCK
    tl.store(
        out + frame, (((count > size) | ((count == size) & (middle < 2 * limit))) & is_finite).to(tl.uint8)
    )


@kernel
def changes_less(small: Tensor, previous: Tensor, channels: int, limit: float) -> Tensor:
    if small.shape[-3] != channels:
        return NotImplemented
    frames, streams = small.shape[:2]
    size = small.shape[2:].numel()
    out = small.new_empty((frames, streams), dtype=torch.bool)
    sizes = streams, size, limit, triton.next_power_of_2(size)
    launch(_same_shot, frames * streams, dense(small), dense(previous), out, *sizes, **WITHOUT_SPILLS)
    return out


@program()
def _peak(
    values: Value,
    past: Value,
    keep: Value,
    may_fall: Value,
    out: Value,
    frames: Value,
    streams: Value,
    rate: Value,
) -> None:
    """A program owns one stream."""
    stream = tl.program_id(0).to(tl.int64)
    peak = tl.load(past + stream)
    for frame in range(frames):
        at = frame * streams + stream
        value = tl.load(values + at)
        peak -= tl.where(tl.load(may_fall + at) != 0, rate, 0.0) + tl.where(tl.load(keep + at) != 0, 0.0, 2.0)
        peak = greater(peak, tl.where(value == value, value, 0.0))
        tl.store(out + at, greater(lesser(peak, 1.0), value))


@kernel
def running_peak(values: Tensor, past: Tensor, keep: Tensor, may_fall: Tensor, rate: float) -> Tensor:
    out = values.new_empty(values.shape)
    launch(
        _peak, values.shape[1], *map(dense, (values, past, keep, may_fall)), out, *values.shape, float(rate)
    )
    return out
