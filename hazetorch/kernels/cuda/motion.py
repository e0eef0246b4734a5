"""Moving averages over a batch of frames. A program owns BLOCK values of one plane, through all frames."""

import triton
import triton.language as tl
from torch import Tensor

from .runtime import BLOCK, Value, area, blocks, dense, flat_block, kernel, launch, read


@triton.jit
def _average(
    values: Value, past: Value, keep: Value, greys: Value, past_grey: Value, out: Value, last_grey: Value,
    frames: Value, streams: Value, channels: Value, pixels: Value, smoothing: Value, static: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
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
