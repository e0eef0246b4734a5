"""The U-Net of `Adaptive`, following its torch stages. A thread owns a whole image.

In torch, call overhead dominates its hundred or so operations.
"""

import numba
import numpy as np
from torch import Tensor

from ..unet_layers import (
    GLOBAL_DIVISOR,
    LOCAL_DIVISOR,
    LOG_FLOOR,
    LOG_OFFSET,
    MAX_RANGE,
    MAX_TINT,
    OFFSET,
    RANGE_GAIN,
    SOFTNESS,
    STATISTICS,
    T_LOW,
    T_SPAN,
    WHITE_GAIN,
    Operations,
    unet_for,
)
from .layers import add_to, convolve, dense, double, halve, sigmoid, silu
from .pixels import Colors, exponential, lane_numbers
from .runtime import Array, array, inline, jit, kernel, planes, run_whole, tensor, unfilled
from .simd import LANES, fill, load, put, total, where

COST = 200_000  # of one image, in copied pixels
Layers = tuple[tuple[Array, Array], ...]
_views: dict[tuple[int, ...], Layers] = {}  # by the weights' addresses, which the views keep in use
_MOST_VIEWS = 8


def _as_layers(weights: tuple[Tensor, ...]) -> Layers:
    arrays = [array(values) for values in weights]
    return tuple(zip(arrays[::2], arrays[1::2], strict=True))


def layers_of(weights: tuple[Tensor, ...]) -> Layers:
    """Making the arrays takes a tenth of the network's time. Views follow their tensors, so they are kept."""
    if not all(map(Tensor.is_contiguous, weights)):
        return _as_layers(weights)
    addresses = tuple(map(Tensor.data_ptr, weights))
    layers = _views.get(addresses)
    if layers is None:
        if len(_views) >= _MOST_VIEWS:
            _views.clear()
        layers = _views[addresses] = _as_layers(weights)
    return layers


@jit
def _activated(x: Array, layer: tuple) -> Array:
    return silu(convolve(x, *layer))


@jit
def _residual(x: Array, layer: tuple) -> Array:
    return add_to(_activated(x, layer), x)


@jit
def _merge(skip: Array, x: Array, layer: tuple) -> Array:
    return silu(add_to(double(convolve(x, *layer)), skip))


@jit
def _halve(x: Array) -> Array:
    return halve(x, len(x))


@jit
def _halve_and_join(x: Array, black: Array) -> Array:
    pooled = halve(x, len(x) + len(black))
    for c, i, j in np.ndindex(black.shape):
        pooled[len(x) + c, i, j] = np.log(black[c, i, j]) / LOCAL_DIVISOR
    return pooled


# Numba cannot cache a closure, so these two are compiled into their callers.
_OPERATIONS = Operations(_activated, _residual, _merge, _halve, _halve_and_join)
_contract, _expand = (numba.njit(part, inline="always") for part in unet_for(_OPERATIONS))


@jit
def _quarter(values: Array) -> Array:
    """Means over 8×8 windows, four apart, that shrink at the border."""
    channels, side, _ = values.shape
    out = np.empty((channels, side // 4, side // 4), np.float32)
    for c, i, j in np.ndindex(out.shape):
        rows = range(max(4 * i - 2, 0), min(4 * i + 6, side))
        columns = min(4 * j + 6, side) - max(4 * j - 2, 0)
        sums = fill(0)
        for y in rows:
            sums += load(values, (c, y, 4 * j - 2))
        out[c, i, j] = total(where(lane_numbers() < 8, sums, 0)) / (len(rows) * columns)
    return out


@inline
def _normalized(ranges: Array, c: int, y: int, x: int, level: float) -> Colors:
    return (
        min(load(ranges, (c, y, x)) / level, MAX_RANGE),
        min(load(ranges, (3 + c, y, x)) / level, MAX_RANGE),
        min(load(ranges, (6 + c, y, x)) / level, MAX_RANGE),
    )


@jit
def _input_features(ranges: Array, level: float, valid_fraction: Array) -> tuple[Array, Array]:
    """The network's input, and `exp(SOFTNESS · low)` for the soft minima. The side is whole vectors."""
    side = ranges.shape[1]
    inputs = unfilled(12 * side * side).reshape(12, side, side)
    black = np.empty((3, side, side), np.float32)
    logs = np.empty((2, side), np.float32)
    for y in range(side):
        for x in range(0, side, LANES):
            dark = fill(MAX_RANGE)
            contrast = fill(0)
            for c in range(3):
                mean, low, high = _normalized(ranges, c, y, x, level)
                for k, value in enumerate((mean, low, high)):
                    put(inputs, (3 * k + c, y, x), value * RANGE_GAIN + OFFSET)
                root = exponential(low * (SOFTNESS / 4))  # its argument has a limited range
                put(black, (c, y, x), (root * root) * (root * root))
                dark = min(dark, low)
                contrast += high - low
            put(logs, (0, x), dark + LOG_FLOOR)
            put(logs, (1, x), contrast + LOG_FLOOR)
            put(inputs, (11, y, x), load(valid_fraction, (0, y, x)))
        for k in range(2):
            for x in range(side):
                inputs[9 + k, y, x] = np.log(logs[k, x]) + np.float32(LOG_OFFSET)
    return inputs, black


@jit
def _summary(pooled: Array, coarse: Array, statistics: Array) -> Array:
    """Each plane's mean, then `log1p` of each plane's mean square, then the global statistics."""
    count = len(pooled) + len(coarse)
    side = pooled.shape[2]
    out = np.empty(2 * count + len(statistics), np.float32)
    for c in range(count):
        plane = pooled[c] if c < len(pooled) else coarse[c - len(pooled)]
        row = plane.reshape(-1)
        sums = squares = fill(0)
        for at in range(0, len(row), LANES):
            values = load(row, (at,))
            sums += values
            squares += values * values
        out[c] = total(sums) / side**2
        out[count + c] = np.log1p(total(squares) / side**2)
    for k, statistic in enumerate(statistics):
        out[2 * count + k] = statistic
    return out


@jit
def dense_silu(values: Array, weight: Array, bias: Array) -> Array:
    out = dense(values, weight, bias)
    for i, value in enumerate(out):
        out[i] = value * sigmoid(value)
    return out


@jit
def _copy(values: Array, out: Array) -> None:
    """Assigning to a slice is many times slower."""
    for at in range(0, len(values), LANES):
        put(out, (at,), load(values, (at,)))


@jit
def encode(
    ranges: Array, white: Array, valid_fraction: Array, layers: tuple, out: tuple, n: int, top: int, end: int
) -> None:
    mlp_1, mlp_2 = layers[5:]
    inputs, black = _input_features(ranges[n], white[n].mean(), valid_fraction[n])
    black = _quarter(black)
    fine, middle, pooled, coarse = _contract(inputs, black, layers[:5])

    fines, middles, coarses, all_global_features = out
    global_features = all_global_features[n]
    statistics = global_features[-STATISTICS:]
    for c in range(3):
        statistics[c] = white[n, c, 0, 0] * WHITE_GAIN + OFFSET
        statistics[3 + c] = np.log(black[c].mean()) / GLOBAL_DIVISOR + OFFSET
    for k, value in enumerate(dense_silu(dense_silu(_summary(pooled, coarse, statistics), *mlp_1), *mlp_2)):
        global_features[k] = value
    for features, all_features in ((fine, fines), (middle, middles), (coarse, coarses)):
        _copy(features.reshape(-1), all_features[n].reshape(-1))


def feature_shapes(layers: tuple, side: int) -> list[tuple[int, ...]]:
    """Of the encoder's results for one image."""
    fine, middle, _, coarse, _, _, context = (len(bias) for _, bias in layers)
    return [
        (fine, side, side),
        (middle, side // 2, side // 2),
        (coarse, side // 4, side // 4),
        (context + STATISTICS,),
    ]


@kernel
def encode_haze(
    ranges: Tensor, white: Tensor, valid_fraction: Tensor | None, *weights: Tensor
) -> tuple[Tensor, ...]:
    count, _, side, _ = ranges.shape
    layers = layers_of(weights)
    out = tuple(np.empty((count, *shape), np.float32) for shape in feature_shapes(layers, side))
    fraction = (
        np.ones((count, 1, side, side), np.float32) if valid_fraction is None else planes(valid_fraction)
    )
    run_whole(encode, count, COST, planes(ranges), planes(white), fraction, layers, out)
    return tuple(tensor(values, ranges) for values in out)


@jit
def _airlight(color: Array, white: Array, tints: Array, glows: Array, out: Array) -> None:
    near = _quarter(color)
    level = white.mean()
    for c, y, x in np.ndindex(near.shape):
        whole = level + (white[c, 0, 0] - level) * sigmoid(tints[0])
        seen = whole + (near[c, y, x] - whole) * sigmoid(glows[0, y, x])
        out[c, y, x] = min(seen * np.exp(min(tints[1 + c] + glows[1, y, x], MAX_TINT)), 1)


@jit
def decode(
    given: tuple, global_features: Array, layers: tuple, transmission: Array, airlight: Array, n: int,
    top: int, end: int,
) -> None:  # fmt: skip
    color, white, fines, middles, coarses = given
    film, _, _, _, to_transmission, to_glow, to_tint = layers
    modulation = dense(global_features[n], *film)
    coarse = coarses[n].copy()
    rows = coarse.reshape(len(coarse), -1)
    for c in range(len(rows)):
        for at in range(0, rows.shape[1], LANES):
            value = load(rows, (c, at))
            put(rows, (c, at), value + (value * modulation[c] + modulation[len(rows) + c]))
    fine, coarse = _expand(fines[n], middles[n], coarse, layers[1:4])

    logits = convolve(fine, *to_transmission)
    for y, x in np.ndindex(transmission.shape[2:]):
        transmission[n, 0, y, x] = sigmoid(logits[0, y, x]) * T_SPAN + T_LOW
    _airlight(
        color[n], white[n], dense(global_features[n], *to_tint), convolve(coarse, *to_glow), airlight[n]
    )


@kernel
def decode_haze(
    color: Tensor,
    white: Tensor,
    fine: Tensor,
    middle: Tensor,
    coarse: Tensor,
    global_features: Tensor,
    *weights: Tensor,
) -> tuple[Tensor, Tensor]:
    count, _, side, _ = color.shape
    given = tuple(planes(values) for values in (color, white, fine, middle, coarse))
    all_global_features = array(global_features)
    transmission = np.empty((count, 1, side, side), np.float32)
    airlight = np.empty((count, 3, side // 4, side // 4), np.float32)
    run_whole(decode, count, COST, given, all_global_features, layers_of(weights), transmission, airlight)
    return tensor(transmission, color), tensor(airlight, color)
