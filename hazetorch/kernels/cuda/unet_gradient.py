"""The gradients through what `unet.py` computes between its convolutions. A program owns one image."""

import triton
import triton.language as tl
from torch import Tensor

from .layers import Layer, element, product, sigmoid, silu, silu_slope, times, transposed_product
from .runtime import WITHOUT_SPILLS, Value, empty, launch, lesser, program
from .tape import Tape, add_to, back_through, resampling, spread
from .unet import (
    CELLS,
    COARSE,
    COARSE_CELLS,
    GLOBAL_DIVISOR,
    LOCAL_DIVISOR,
    LOG_FLOOR,
    MAX_RANGE,
    MAX_TINT,
    RANGE_GAIN,
    SIDE,
    SOFTNESS,
    STATISTICS,
    T_LOW,
    T_SPAN,
    WHITE_GAIN,
    Decoded,
    Encoded,
    features_of,
    glows_of,
    near_colors,
    normalized,
    white_level,
)


@triton.jit
def _add_to_features(grads: Value, n: Value, values: Value, FEATURES: tl.constexpr) -> None:
    add_to(grads + n * FEATURES + tl.arange(0, 128), values, tl.arange(0, 128) < FEATURES)


@program()
def _outputs(
    grad_transmission: Value, grad_airlight: Value, transmission: Value, color: Value, white: Value,
    coarse: Value, features: Value, to_transmission: Value, to_glow: Value, glow_bias: Value, to_tint: Value,
    tint_bias: Value, grad_near: Value, grad_white: Value, grad_fine: Value, grad_coarse: Value,
    grad_features: Value, FINE: tl.constexpr, C: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    at = tl.arange(0, CELLS)
    share = (tl.load(transmission + n * CELLS + at) - T_LOW) / T_SPAN
    grad_logit = tl.load(grad_transmission + n * CELLS + at) * T_SPAN * share * (1 - share)
    for k in range(FINE):
        tl.store(grad_fine + (n * FINE + k) * CELLS + at, grad_logit * tl.load(to_transmission + k))

    row = tl.arange(0, 4)
    tints = product(to_tint, row, row >= 0, FEATURES, features_of(features, n, FEATURES), FEATURES)
    tints += tl.load(tint_bias + row)
    local, glow = glows_of(coarse, to_glow, glow_bias, n, C)
    local = sigmoid(local)
    colored = sigmoid(element(tints, 0))
    level = white_level(white, n)
    cell = tl.arange(0, COARSE_CELLS)
    grad_local = tl.zeros((COARSE_CELLS,), tl.float32)
    grad_glow = grad_local
    grad_tints = tl.zeros((4,), tl.float32)
    grad_whites = grad_tints
    for c in range(3):
        cast = tl.load(white + 3 * n + c) - level
        whole = level + cast * colored
        near = near_colors(color, 3 * n + c)
        observed = whole + (near - whole) * local
        exponent = element(tints, 1 + c) + glow
        gain = tl.exp(lesser(exponent, MAX_TINT))
        grad = tl.load(grad_airlight + (3 * n + c) * COARSE_CELLS + cell)
        grad = tl.where(observed * gain <= 1, grad * gain, 0.0)
        grad_exponent = tl.where(exponent <= MAX_TINT, grad * observed, 0.0)
        grad_whole = tl.sum(grad * (1 - local))
        tl.store(grad_near + (3 * n + c) * COARSE_CELLS + cell, grad * local)
        grad_local += grad * (near - whole) * local * (1 - local)
        grad_glow += grad_exponent
        grad_tints += tl.where(row == 0, grad_whole * cast * colored * (1 - colored), 0.0)
        grad_tints += tl.where(row == 1 + c, tl.sum(grad_exponent), 0.0)
        grad_whites += grad_whole * (tl.where(row == c, colored, 0.0) + (1 - colored) / 3)
    add_to(grad_white + 3 * n + row, grad_whites, row < 3)
    _add_to_features(
        grad_features, n, transposed_product(to_tint, 4, FEATURES, grad_tints, FEATURES, 128), FEATURES
    )
    for k in range(C):
        grad_plane = grad_local * tl.load(to_glow + k) + grad_glow * tl.load(to_glow + C + k)
        tl.store(grad_coarse + (n * C + k) * COARSE_CELLS + cell, grad_plane)


@program()
def _modulate(
    grad: Value, coarse: Value, features: Value, weight: Value, bias: Value, grad_coarse: Value,
    grad_features: Value, C: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    learned: tl.constexpr = FEATURES - STATISTICS
    c = tl.arange(0, C)
    gain = product(weight, c, c >= 0, learned, features_of(features, n, FEATURES), learned) + tl.load(
        bias + c
    )
    at = (n * C + c[:, None]) * COARSE_CELLS + tl.arange(0, COARSE_CELLS)[None, :]
    given = tl.load(grad + at)
    tl.store(grad_coarse + at, given * (1 + gain[:, None]))
    found = transposed_product(weight, C, learned, tl.sum(given * tl.load(coarse + at), 1), learned, 128)
    found += transposed_product(weight + C * learned, C, learned, tl.sum(given, 1), learned, 128)
    _add_to_features(grad_features, n, found, FEATURES)


@triton.jit
def _through_moments(
    planes: Value, out: Value, weight: Value, grad: Value, C: tl.constexpr, ALL: tl.constexpr,
    HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    """`weight` starts at the column of the first plane's mean."""
    inputs: tl.constexpr = 2 * ALL + STATISTICS
    by_mean = transposed_product(weight, HIDDEN, inputs, grad, C, 64)[:, None]
    by_square = transposed_product(weight + ALL, HIDDEN, inputs, grad, C, 64)[:, None]
    c = tl.arange(0, 64)[:, None]
    at = c * COARSE_CELLS + tl.arange(0, COARSE_CELLS)[None, :]
    values = tl.load(planes + at, c < C, 0.0)
    squares = tl.sum(values * values, 1)[:, None]
    add_to(out + at, by_mean / COARSE_CELLS + by_square * 2 * values / (squares + COARSE_CELLS), c < C)


@program()
def _judge(
    pooled: Value, coarse: Value, summary: Value, first: Value, second: Value, second_bias: Value,
    grad_pooled: Value, grad_coarse: Value, grad_features: Value, POOLED: tl.constexpr, C: tl.constexpr,
    HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    grad_features += n * (HIDDEN + STATISTICS)
    row = tl.arange(0, 128)
    exists = row < HIDDEN
    hidden = features_of(summary, n, HIDDEN)
    context = product(second, row, exists, HIDDEN, silu(hidden), HIDDEN) + tl.load(
        second_bias + row, exists, 0.0
    )
    grad = tl.load(grad_features + row, exists, 0.0) * silu_slope(context)
    grad = transposed_product(second, HIDDEN, HIDDEN, grad, HIDDEN, 128) * silu_slope(hidden)

    planes: tl.constexpr = POOLED + C
    start = n * POOLED * COARSE_CELLS
    _through_moments(pooled + start, grad_pooled + start, first, grad, POOLED, planes, HIDDEN)
    start = n * C * COARSE_CELLS
    _through_moments(coarse + start, grad_coarse + start, first + POOLED, grad, C, planes, HIDDEN)
    found = transposed_product(first + 2 * planes, HIDDEN, 2 * planes + STATISTICS, grad, STATISTICS, 8)
    add_to(grad_features + HIDDEN + tl.arange(0, 8), found, tl.arange(0, 8) < STATISTICS)


@program()
def _prepare(
    grad_inputs: Value, grad_pooled: Value, grad_features: Value, ranges: Value, white: Value,
    grad_ranges: Value, grad_white: Value, POOLED: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    n = tl.program_id(0).to(tl.int64)
    ranges += n * 9 * CELLS
    grad_ranges += n * 9 * CELLS
    grad_inputs += n * 12 * CELLS
    grad_statistics = grad_features + (n + 1) * FEATURES - STATISTICS
    level = white_level(white, n)
    y = tl.arange(0, SIDE)[:, None]
    x = tl.arange(0, SIDE)[None, :]
    at = y * SIDE + x
    every = at >= 0
    dark = tl.full((SIDE, SIDE), MAX_RANGE, tl.float32)
    contrast = tl.zeros((SIDE, SIDE), tl.float32)
    ties = contrast
    for c in range(3):
        low = normalized(ranges, 3 + c, at, every, level)
        ties = tl.where(low < dark, 1.0, ties + (low == dark).to(tl.float32))
        dark = lesser(dark, low)
        contrast += normalized(ranges, 6 + c, at, every, level) - low
    grad_dark = tl.load(grad_inputs + 9 * CELLS + at) / ((dark + LOG_FLOOR) * ties)
    grad_contrast = tl.load(grad_inputs + 10 * CELLS + at) / (contrast + LOG_FLOOR)

    quarter = resampling(COARSE, SIDE)
    is_coarse = (y < COARSE) & (x < COARSE)
    grad_level = tl.zeros((SIDE, SIDE), tl.float32)
    for k in range(9):
        value = normalized(ranges, k, at, every, level)
        grad = tl.load(grad_inputs + k * CELLS + at) * RANGE_GAIN
        if k >= 6:
            grad += grad_contrast
        elif k >= 3:
            soft = tl.exp(value * SOFTNESS)
            black = times(times(quarter, soft), tl.trans(quarter))
            minima = grad_pooled + (n * POOLED + POOLED - 6 + k) * COARSE_CELLS
            grad_black = tl.load(minima + y * COARSE + x, is_coarse, 0.0) / (black * LOCAL_DIVISOR)
            grad_black += tl.load(grad_statistics + k) / (tl.sum(black) * GLOBAL_DIVISOR)
            grad += back_through(quarter, tl.where(is_coarse, grad_black, 0.0)) * soft * SOFTNESS
            grad += tl.where(value == dark, grad_dark, 0.0) - grad_contrast
        grad = tl.where(value < MAX_RANGE, grad / level, 0.0)
        tl.store(grad_ranges + k * CELLS + at, grad)
        grad_level -= grad * value
    channel = tl.arange(0, 4)
    found = tl.load(grad_statistics + channel) * WHITE_GAIN + tl.sum(grad_level) / 3
    add_to(grad_white + 3 * n + channel, found, channel < 3)


def through_decoder(
    tape: Tape,
    start: int,
    color: Tensor,
    white: Tensor,
    encoded: Encoded,
    decoded: Decoded,
    layers: list[Layer],
) -> Tensor:
    """`start` is the number of the encoder's steps. It returns the gradient of `color`."""
    film, *_, to_transmission, to_glow, to_tint = layers
    count, channels, side, _ = encoded.coarse.shape
    features = encoded.features
    sizes = channels, features.shape[1]
    grad_near = empty(color, 3, side, side)
    grads = tape.grad(decoded.transmission), tape.grad(decoded.airlight)
    given = (
        decoded.transmission,
        color,
        white,
        decoded.coarse,
        features,
        to_transmission[0],
        *to_glow,
        *to_tint,
    )
    out = grad_near, *map(tape.grad, (white, decoded.fine, decoded.coarse, features))
    launch(_outputs, count, *grads, *given, *out, decoded.fine.shape[1], *sizes, **WITHOUT_SPILLS)
    tape.undo(start)
    inputs = tape.grad(decoded.modulated), encoded.coarse, features, *film
    launch(
        _modulate, count, *inputs, tape.grad(encoded.coarse), tape.grad(features), *sizes, **WITHOUT_SPILLS
    )
    return spread(grad_near, color.new_zeros(color.shape))


def through_encoder(
    tape: Tape, ranges: Tensor, white: Tensor, encoded: Encoded, layers: list[Layer]
) -> Tensor:
    """It returns the gradient of `ranges`."""
    *_, mlp_1, mlp_2 = layers
    inputs, _, _, pooled, coarse, summary, features = encoded
    count, planes, _, _ = pooled.shape
    given = pooled, coarse, summary, mlp_1[0], *mlp_2
    sizes = planes, coarse.shape[1], len(mlp_2[1])
    launch(_judge, count, *given, *map(tape.grad, (pooled, coarse, features)), *sizes, **WITHOUT_SPILLS)
    tape.undo(0)
    out = empty(ranges, 9)
    grads = map(tape.grad, (inputs, pooled, features))
    sizes = planes, features.shape[1]  # type: ignore[assignment]
    launch(_prepare, count, *grads, ranges, white, out, tape.grad(white), *sizes, **WITHOUT_SPILLS)
    return out
