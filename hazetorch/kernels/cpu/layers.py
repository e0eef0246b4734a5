"""The layers of a tiny network, on the features of one image.

Features are `(C, H + 2 + spare, W + 2)`: planes within a margin of zeros. A plane is also one long row, in
which each tap of a convolution is a shift. So vectors run across the ends of rows, and 8×8 planes fill them.
"""

from typing import Any

import numpy as np

from .pixels import exponential, plus
from .runtime import Array, inline, jit
from .simd import LANES, fill, get, load, put, total


@jit
def new_features(channels: int, side: int) -> Array:
    spare = 3 * LANES // (side + 2) + 2  # extra rows, which the last vectors may read
    return np.zeros((channels, side + 2 + spare, side + 2), np.float32)


@jit
def padded_features(planes: Array) -> Array:
    """`(C, H, W)` planes in the padded feature layout."""
    channels, side, _ = planes.shape
    features = new_features(channels, side)
    for c in range(channels):
        for y in range(side):
            for x in range(side):
                features[c, y + 1, x + 1] = planes[c, y, x]
    return features


@jit
def unpad_features(features: Array, out: Array) -> None:
    channels, side, _ = out.shape
    for c in range(channels):
        for y in range(side):
            for x in range(side):
                out[c, y, x] = features[c, y + 1, x + 1]


@inline
def sigmoid(value: Any) -> Any:
    return 1 / (1 + exponential(0 - value))


@jit
def silu(features: Array) -> Array:
    """In place, which leaves the margins 0."""
    side = features.shape[2] - 2
    rows = features.reshape(len(features), -1)
    for c in range(len(rows)):
        for at in range(side + 2, (side + 1) * (side + 2), LANES):
            value = get(rows, (c, at))
            put(rows, (c, at), value * sigmoid(value))
    return features


@jit
def add_to(features: Array, other: Array) -> Array:
    values = features.reshape(-1)
    others = other.reshape(-1)
    for i in range(len(values)):
        values[i] += others[i]
    return features


@jit
def convolve(features: Array, weight: Array, bias: Array) -> Array:
    """3×3 or 1×1. It sums four outputs by three vectors at a time, so each load serves several products."""
    outputs, inputs, size, _ = weight.shape
    _, rows, pitch = features.shape
    side = pitch - 2
    shifts = np.empty(inputs * size * size, np.int64)
    for k, (c, y, x) in enumerate(np.ndindex(inputs, size, size)):
        shifts[k] = (c * rows + y - size // 2) * pitch + x - size // 2
    inside = new_features(1, side)
    inside[0, 1 : side + 1, 1 : side + 1] = 1

    result = new_features(outputs, side)
    source = features.reshape(-1)
    out = result.reshape(outputs, -1)
    keep = inside.reshape(-1)
    taps = weight.reshape(outputs, -1)
    last = outputs - 1
    for first in range(0, outputs, 4):
        a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        taps_a = taps[a]
        taps_b = taps[b]
        taps_c = taps[c]
        taps_d = taps[d]
        for at in range(pitch + 1, (side + 1) * pitch - 1, 3 * LANES):
            sums_a = _three_copies(bias[a])
            sums_b = _three_copies(bias[b])
            sums_c = _three_copies(bias[c])
            sums_d = _three_copies(bias[d])
            # Twelve sums, three values and one tap at a time just fit the sixteen registers of AVX2.
            for k in range(np.uint64(len(shifts))):
                values = _three_vectors(source, at + shifts[k])
                sums_a = plus(sums_a, values, taps_a[k])
                sums_b = plus(sums_b, values, taps_b[k])
                sums_c = plus(sums_c, values, taps_c[k])
                sums_d = plus(sums_d, values, taps_d[k])
            kept = _three_vectors(keep, at)
            for channel, sums in ((a, sums_a), (b, sums_b), (c, sums_c), (d, sums_d)):
                for j in range(3):
                    put(out, (channel, at + j * LANES), sums[j] * kept[j])
    return result


@inline
def _three_copies(value: float) -> tuple[Any, Any, Any]:
    return fill(value), fill(value), fill(value)


@inline
def _three_vectors(row: Array, at: int) -> tuple[Any, Any, Any]:
    return get(row, (at,)), get(row, (at + LANES,)), get(row, (at + 2 * LANES,))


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


@jit
def halve(features: Array, channels: int) -> Array:
    """Means over 4×4 windows, two apart. Planes beyond those of `features` are left 0."""
    pitch = features.shape[2]
    side = (pitch - 2) // 2
    out = new_features(channels, side)
    columns = np.empty(pitch + LANES, np.float32)
    for c in range(len(features)):
        for i in range(side):
            for x in range(0, pitch, LANES):
                sums = get(features, (c, 2 * i, x))
                for y in range(2 * i + 1, 2 * i + 4):
                    sums += get(features, (c, y, x))
                put(columns, (x,), sums * (1 / 16))
            for j in range(side):
                x = 2 * j
                out[c, i + 1, j + 1] = columns[x] + columns[x + 1] + columns[x + 2] + columns[x + 3]
    return out


@jit
def double(features: Array) -> Array:
    """Bilinear upsampling by 2."""
    side = features.shape[2] - 2
    out = new_features(len(features), 2 * side)
    row = np.empty(side + 2 + LANES, np.float32)
    quarter = np.float32(0.25)
    for c in range(len(features)):
        for y in range(2 * side):
            own = y // 2 + 1
            other = min(max(own + y % 2 * 2 - 1, 1), side)
            for x in range(1, side + 1, LANES):
                near = get(features, (c, own, x))
                put(row, (x,), near + (get(features, (c, other, x)) - near) * quarter)
            row[0] = row[1]
            row[side + 1] = row[side]
            for j in range(side):
                value = row[j + 1]
                out[c, y + 1, 2 * j + 1] = value + (row[j] - value) * quarter
                out[c, y + 1, 2 * j + 2] = value + (row[j + 2] - value) * quarter
    return out
