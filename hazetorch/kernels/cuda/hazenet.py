"""The default's whole estimate: the U-Net's launches, with two before them and one after.

A video runs the same launches as separate stages, and smooths between them.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .layers import element, enlarged, product, sigmoid, silu
from .pixels import colors
from .replay import replayed
from .runtime import (
    WITHOUT_SPILLS,
    Value,
    cdiv,
    clip,
    dense,
    empty,
    flat_block,
    kernel,
    launch,
    lesser,
    program,
)
from .thumbnail import average_fits, cell_ranges, fit_windows, median_at, with_faint_chroma
from .unet import CELLS, GRID, SIDE, Decoded, decode, encode, features_of, layers_of

LAYERS = 7  # of the encoder, and of the decoder
NO_HEAD: list[Any] = [None] * 4


@program()
def _colors(ranges: Value, color: Value, medians: Value, white: Value, min_level: Value) -> None:
    """A program owns one colour of one image."""
    plane = tl.program_id(0).to(tl.int64)
    means = ranges + (plane // 3 * 9 + plane % 3) * CELLS
    at = tl.arange(0, CELLS)
    values = tl.load(means + at)
    tl.store(color + plane * CELLS + at, values)
    if medians is not None:
        tl.store(medians + plane * CELLS + at, median_at(means, at, at >= 0, SIDE, SIDE))
    squares = values * values
    least = min_level * min_level
    tl.store(white + plane, tl.sqrt(tl.sqrt(tl.sum(squares * squares) / CELLS + least * least)))


@kernel
def cell_colors(ranges: Tensor, min_level: float, with_medians: bool) -> tuple[Tensor, Tensor, Tensor]:
    color = empty(ranges, 3)
    medians = empty(ranges, 3) if with_medians else None
    white = empty(ranges, 3, 1, 1)
    launch(_colors, 3 * len(ranges), dense(ranges), color, medians, white, min_level, **WITHOUT_SPILLS)
    return color, color if medians is None else medians, white


@triton.jit
def head_of(values: Value, layers: Value, FEATURES: tl.constexpr, HIDDEN: tl.constexpr) -> Value:
    """The hidden layer before its activation, and the five outputs."""
    first, first_bias, second, second_bias = layers
    row = tl.arange(0, 64)
    hidden = product(first, row, row < HIDDEN, FEATURES, values, FEATURES)
    hidden += tl.load(first_bias + row, row < HIDDEN, 0.0)
    k = tl.arange(0, 8)
    return hidden, product(second, k, k < 5, HIDDEN, silu(hidden), HIDDEN) + tl.load(
        second_bias + k, k < 5, 0.0
    )


@triton.jit
def light_of(outputs: Value, white: Value, n: Value) -> Value:
    """The logarithm of the gain of channel c, and that of its lack of white. Both are at 2 + c."""
    k = tl.arange(0, 8)
    is_channel = (k >= 2) & (k < 5)
    whites = tl.load(white + 3 * n - 2 + k, is_channel, 0.0)
    logs = tl.log(tl.where(is_channel, whites, tl.max(whites)))
    lack = tl.max(logs) - logs
    return outputs + lack * element(outputs, 1), lack


@program()
def _head(
    white: Value, features: Value, first: Value, first_bias: Value, second: Value, second_bias: Value,
    logit: Value, light: Value, FEATURES: tl.constexpr, HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    layers = first, first_bias, second, second_bias
    _, outputs = head_of(features_of(features, n, FEATURES), layers, FEATURES, HIDDEN)
    k = tl.arange(0, 8)
    tl.store(logit + n, element(outputs, 0))
    tl.store(light + 3 * n - 2 + k, light_of(outputs, white, n)[0], (k >= 2) & (k < 5))


@kernel
def run_head(white: Tensor, global_features: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
    out = empty(white, 1), empty(white, 3)
    given = map(dense, (white, global_features, *weights))
    launch(_head, len(white), *given, *out, global_features.shape[1], len(weights[1]), **WITHOUT_SPILLS)
    return out


@triton.jit
def airlight_on_grid(airlight: Value, n: Value, SMALL: tl.constexpr) -> Value:
    at = tl.arange(0, CELLS)
    airlight += n * 3 * SMALL * SMALL
    return (
        enlarged(airlight, at, SMALL, SIDE),
        enlarged(airlight + SMALL * SMALL, at, SMALL, SIDE),
        enlarged(airlight + 2 * SMALL * SMALL, at, SMALL, SIDE),
    )


@triton.jit
def _fit_maps(
    color: Value, t: Value, airlight: Value, transmission: Value, fits: Value, maps: Value, n: Value,
    faint: Value, min_luma: Value, eps: Value, SMALL: tl.constexpr,
) -> None:  # fmt: skip
    at = tl.arange(0, CELLS)
    tl.store(transmission + n * CELLS + at, t)
    tl.debug_barrier()
    fit_windows(color, transmission, fits, CELLS, SIDE, eps, 3, CELLS)
    tl.debug_barrier()
    average_fits(fits, maps, CELLS, SIDE, 3, 7, CELLS)

    local = airlight_on_grid(airlight, n, SMALL)
    tinted = with_faint_chroma(colors(color, n, CELLS, at, at >= 0, 3), local, faint, min_luma)
    for c in tl.static_range(3):
        tl.store(maps + (n * 7 + 4 + c) * CELLS + at, tinted[c])


@program()
def _finish(
    color: Value, white: Value, predicted: Value, airlight: Value, features: Value, first: Value,
    first_bias: Value, second: Value, second_bias: Value, transmission: Value, fits: Value, maps: Value,
    light: Value, faint: Value, min_luma: Value, eps: Value, low: Value, high: Value, max_light: Value,
    FEATURES: tl.constexpr, HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one image. It runs the head and the gate, and then fits the maps."""
    n = tl.program_id(0).to(tl.int64)
    t = lesser(tl.load(predicted + n * CELLS + tl.arange(0, CELLS)), 1.0)
    gains = tl.zeros((8,), tl.float32)
    if first is not None:
        layers = first, first_bias, second, second_bias
        _, outputs = head_of(features_of(features, n, FEATURES), layers, FEATURES, HIDDEN)
        amount = clip((sigmoid(element(outputs, 0)) - low) / (high - low), 0.0, 1.0)
        t = tl.exp(tl.log(t) * amount)
        gains = clip(light_of(outputs, white, n)[0], 0.0, max_light) * amount
    k = tl.arange(0, 8)
    tl.store(light + 3 * n - 2 + k, gains, (k >= 2) & (k < 5))
    _fit_maps(color, t, airlight, transmission, fits, maps, n, faint, min_luma, eps, SIDE // 4)


def finish(
    color: Tensor, white: Tensor, features: Tensor, decoded: Decoded, head: list[Tensor], options: list[float]
) -> tuple[Tensor, ...]:
    transmission = empty(color, 1)
    maps = empty(color, 7)
    light = empty(color, 3, 1, 1)
    given = color, white, decoded.transmission, decoded.airlight, features, *(head or NO_HEAD)
    outputs = transmission, empty(color, 2), maps, light
    sizes = features.shape[1], head[1].shape[0] if head else 0
    launch(_finish, color.shape[0], *given, *outputs, *map(float, options), *sizes, **WITHOUT_SPILLS)
    return color, transmission, maps, light


@kernel
@replayed
def predict_maps(small: Tensor, constants: tuple, *weights: Tensor) -> tuple[Tensor, ...]:
    cell, min_level, *options = constants
    layers = layers_of(weights)
    head = [values for layer in layers[2 * LAYERS :] for values in layer]
    ranges = cell_ranges.forward(small, cell)
    color, seen, white = cell_colors.forward(ranges, min_level, bool(head))
    encoded = encode(ranges, white, None, layers[:LAYERS])
    decoded = decode(seen, white, encoded, layers[LAYERS : 2 * LAYERS])
    return finish(color, white, encoded.features, decoded, head, options)


@program()
def _gate_and_fit(
    color: Value, predicted: Value, airlight: Value, light: Value, amounts: Value, transmission: Value,
    maps: Value, gated_light: Value, fits: Value, faint: Value, min_luma: Value, eps: Value, max_light: Value,
    SMALL: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    t = lesser(tl.load(predicted + n * CELLS + tl.arange(0, CELLS)), 1.0)
    c = tl.arange(0, 4)
    gains = tl.zeros((4,), tl.float32)
    if amounts is not None:
        t = tl.exp(tl.log(t) * tl.load(amounts + n))
        gains = clip(tl.load(light + 3 * n + c, c < 3, 0.0), 0.0, max_light) * tl.load(amounts + n)
    tl.store(gated_light + 3 * n + c, gains, c < 3)
    _fit_maps(color, t, airlight, transmission, fits, maps, n, faint, min_luma, eps, SMALL)


@kernel
def gate_and_fit(
    color: Tensor,
    transmission: Tensor,
    airlight: Tensor,
    light: Tensor | None,
    amount: Tensor | None,
    constants: tuple,
) -> tuple[Tensor, ...]:
    assert color.shape[1:] == (3, GRID, GRID)
    _, _, faint, min_luma, eps, _, _, max_light = map(float, constants)
    out = empty(color, 1), empty(color, 7), empty(color, 3, 1, 1)
    given = map(dense, (color, transmission, airlight, light, amount))
    options = faint, min_luma, eps, max_light, airlight.shape[-1]
    launch(_gate_and_fit, len(color), *given, *out, empty(color, 2), *options, **WITHOUT_SPILLS)
    return out


@program()
def _gate(
    logit: Value, amount: Value, is_clear: Value, count: Value, low: Value, high: Value, clear: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    _, at, valid = flat_block(count, BLOCK)
    value = tl.load(logit + at, valid, 0.0)
    tl.store(amount + at, clip((sigmoid(value) - low) / (high - low), 0.0, 1.0), valid)
    tl.store(is_clear + at, (value < clear).to(tl.uint8), valid)


@kernel
def open_gate(logit: Tensor, low: float, high: float, clear: float) -> tuple[Tensor, Tensor]:
    out = empty(logit, 1), empty(logit, 1, dtype=torch.bool)
    launch(_gate, cdiv(len(logit), 128), dense(logit), *out, len(logit), low, high, clear, 128)
    return out
