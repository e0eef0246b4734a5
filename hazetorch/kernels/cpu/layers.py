"""The layers of a tiny network, on the `(C, side, side)` features of one image. `side` is 8, 16 or 32."""

from typing import Any

import numpy as np

from .pixels import exponential, lane_numbers
from .runtime import Array, inline, jit, scratch, unfilled
from .simd import LANES, evens, fill, get, load, put, store, total, where, zip_high, zip_low

# `convolve` sums four outputs by this many vectors. They must fit the 32 or 16 registers.
_VECTORS = 4 if LANES == 16 else 2
_MARGIN = 32  # the longest side, which is also whole cache lines
Four = tuple[Any, Any, Any, Any]


@inline
def sigmoid(value: Any) -> Any:
    return 1 / (1 + exponential(0 - value))


@jit
def silu(features: Array) -> Array:
    """In place."""
    values = features.reshape(-1)
    for at in range(0, len(values), LANES):
        value = get(values, (at,))
        put(values, (at,), value * sigmoid(value))
    return features


@jit
def add_to(features: Array, other: Array) -> Array:
    values = features.reshape(-1)
    others = other.reshape(-1)
    for at in range(0, len(values), LANES):
        put(values, (at,), get(values, (at,)) + get(others, (at,)))
    return features


@jit
def _shifted(features: Array) -> Array:
    """Each plane as one long row, three times: moved right, as it is, and moved left.

    With a row of zeros above and below, each tap of a 3×3 convolution is then an offset.
    """
    channels, side, _ = features.shape
    cells = side * side
    inner = scratch(2, cells)  # whether a cell has a neighbour on its left, and on its right
    for at in range(cells):
        inner[0, at] = at & (side - 1) > 0
        inner[1, at] = at & (side - 1) < side - 1
    values = features.reshape(-1)
    # The zeros between two planes serve both.
    step = _MARGIN + cells
    out = unfilled(3 * channels * step + _MARGIN)
    for start in range(0, len(out), step):
        for at in range(start, start + _MARGIN, LANES):
            put(out, (at,), fill(0))
    for c in range(channels):
        for at in range(0, cells, LANES):
            source = c * cells + at
            target = 3 * c * step + _MARGIN + at
            put(out, (target,), where(get(inner, (0, at)), load(values, (source - 1,)), 0))
            put(out, (target + step,), get(values, (source,)))
            put(out, (target + 2 * step,), where(get(inner, (1, at)), load(values, (source + 1,)), 0))
    return out


@jit
def convolve(features: Array, weight: Array, bias: Array) -> Array:
    """3×3 or 1×1. It sums a block of outputs and cells at a time, so each load serves several products."""
    outputs, inputs, size, _ = weight.shape
    side = features.shape[2]
    cells = side * side
    source = _shifted(features) if size == 3 else features.reshape(-1)
    offsets = np.empty(inputs * size * size, np.int64)
    for k, (c, y, x) in enumerate(np.ndindex(inputs, size, size)):
        offsets[k] = (3 * c + x) * (_MARGIN + cells) + _MARGIN + (y - 1) * side if size == 3 else c * cells

    out = unfilled(outputs * cells).reshape(outputs, cells)
    taps = weight.reshape(outputs, -1)
    last = outputs - 1
    for at in range(0, cells, _VECTORS * LANES):
        for first in range(0, outputs, 4):
            a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
            sums_a = _copies(bias[a])
            sums_b = _copies(bias[b])
            sums_c = _copies(bias[c])
            sums_d = _copies(bias[d])
            for k in range(np.uint64(len(offsets))):
                values = _vectors(source, at + offsets[k])
                sums_a = _plus(sums_a, values, taps[np.uint64(a), k])
                sums_b = _plus(sums_b, values, taps[np.uint64(b), k])
                sums_c = _plus(sums_c, values, taps[np.uint64(c), k])
                sums_d = _plus(sums_d, values, taps[np.uint64(d), k])
            _put_vectors(out, a, at, sums_a)
            _put_vectors(out, b, at, sums_b)
            _put_vectors(out, c, at, sums_c)
            _put_vectors(out, d, at, sums_d)
    return out.reshape(outputs, side, side)


@inline
def _copies(value: float) -> Four:
    return fill(value), fill(value), fill(value), fill(value)


@inline
def _vectors(row: Array, at: int) -> Four:
    """Of the four, the compiler drops those that `_put_vectors` does not use."""
    return get(row, (at,)), get(row, (at + LANES,)), get(row, (at + 2 * LANES,)), get(row, (at + 3 * LANES,))


@inline
def _plus(sums: Four, values: Four, tap: float) -> Four:
    return (
        sums[0] + values[0] * tap,
        sums[1] + values[1] * tap,
        sums[2] + values[2] * tap,
        sums[3] + values[3] * tap,
    )


@inline
def _put_vectors(out: Array, channel: int, at: int, sums: Four) -> None:
    put(out, (channel, at), sums[0])
    put(out, (channel, at + LANES), sums[1])
    if _VECTORS == 4:
        put(out, (channel, at + 2 * LANES), sums[2])
        put(out, (channel, at + 3 * LANES), sums[3])


@jit
def dense(values: Array, weight: Array, bias: Array) -> Array:
    """A linear layer. It reads only as many of `values` as it has inputs."""
    out = np.empty_like(bias)
    for o in range(len(out)):
        # Sum in a fixed order. With reassociation, fresh and cached kernels would round differently.
        sums = fill(0)
        for i in range(0, weight.shape[1], LANES):
            sums += load(weight, (o, i)) * load(values, (i,))
        out[o] = total(sums) + bias[o]
    return out


@inline
def _four_across(rows: Array, i: int, x: int) -> Any:
    return get(rows, (i, x)) + get(rows, (i, x + 1)) + get(rows, (i, x + 2)) + get(rows, (i, x + 3))


@jit
def halve(features: Array, channels: int) -> Array:
    """Means over 4×4 windows, two apart. Planes beyond those of `features` are left for the caller."""
    side = features.shape[2]
    half = side // 2
    out = unfilled(channels * half * half).reshape(channels, half, half)
    columns = scratch(half, side + 2 * LANES)  # after one zero
    for c in range(len(features)):
        for i in range(half):
            for x in range(0, side, LANES):
                sums = fill(0)
                for y in range(max(2 * i - 1, 0), min(2 * i + 3, side)):
                    sums += get(features, (c, y, x))
                put(columns, (i, x + 1), sums * (1 / 16))
        for i in range(half):
            for j in range(0, half, LANES):
                means = evens(_four_across(columns, i, 2 * j), _four_across(columns, i, 2 * j + LANES))
                store(out, (c, i, j), means)
    return out


@jit
def double(features: Array) -> Array:
    """Bilinear upsampling by 2."""
    channels, side, _ = features.shape
    values = features.reshape(-1)
    out = unfilled(4 * len(values)).reshape(channels, 2 * side, 2 * side)
    wide = scratch(side, 2 * side)
    for c in range(channels):
        for y in range(side):
            for x in range(0, side, LANES):
                at = (c * side + y) * side + x
                column = lane_numbers() + x
                own = load(values, (at,))
                left = own + where(column > 0, load(values, (at - 1,)) - own, 0) * 0.25
                right = own + where(column < side - 1, load(values, (at + 1,)) - own, 0) * 0.25
                put(wide, (y, 2 * x), zip_low(left, right))
                put(wide, (y, 2 * x + LANES), zip_high(left, right))
        for y in range(2 * side):
            other = min(max(y // 2 + y % 2 * 2 - 1, 0), side - 1)
            for x in range(0, 2 * side, LANES):
                near = get(wide, (y // 2, x))
                put(out, (c, y, x), near + (get(wide, (other, x)) - near) * 0.25)
    return out
