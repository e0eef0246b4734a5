"""The U-Net of `Adaptive`, following its torch stages: a launch for each convolution, and few between."""

import triton
import triton.language as tl
from torch import Tensor

from .layers import Layer, convolve, enlarged, halve, product, sigmoid, silu
from .runtime import WITHOUT_SPILLS, Value, dense, empty, flat_block, kernel, launch, lesser, program

GRID = 32
_SIDE = tl.constexpr(GRID)
_CELLS = tl.constexpr(GRID * GRID)
_COARSE = tl.constexpr(GRID // 4)
_COARSE_CELLS = tl.constexpr(GRID * GRID // 16)
_STATISTICS = 6
_BLOCK = 128


def layers_of(weights: tuple[Tensor, ...]) -> list[Layer]:
    tensors = [dense(values) for values in weights]
    return list(zip(tensors[::2], tensors[1::2], strict=True))


@triton.jit
def _quarter_windows() -> Value:
    """For each coarse cell: the 8×8 fine cells around it, and the weight of each in their mean."""
    cell = tl.arange(0, _COARSE_CELLS)[:, None]
    tap = tl.arange(0, 64)[None, :]
    row = cell // _COARSE * 4 + tap // 8 - 2
    column = cell % _COARSE * 4 + tap % 8 - 2
    inside = (row >= 0) & (row < _SIDE) & (column >= 0) & (column < _SIDE)
    return row * _SIDE + column, inside, inside.to(tl.float32) / tl.sum(inside.to(tl.float32), 1)[:, None]


@triton.jit
def _normalized(ranges: Value, k: Value, at: Value, valid: Value, level: Value) -> Value:
    return lesser(tl.load(ranges + k * _CELLS + at, valid, 0.0) / level, 2.0)


@program()
def _prepare(
    ranges: Value, white: Value, valid_fraction: Value, inputs: Value, pooled: Value, features: Value,
    POOLED: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one colour of one image: its inputs, its soft minima and its statistics.

    It also writes one of the three inputs that belong to no colour.
    """
    n = (tl.program_id(0) // 3).to(tl.int64)
    c = tl.program_id(0) % 3
    ranges += n * 9 * _CELLS
    inputs += n * 12 * _CELLS
    level = (tl.load(white + 3 * n) + tl.load(white + 3 * n + 1) + tl.load(white + 3 * n + 2)) / 3
    at = tl.arange(0, _CELLS)
    dark = tl.full((_CELLS,), 2.0, tl.float32)
    contrast = tl.zeros((_CELLS,), tl.float32)
    for k in tl.static_range(3):
        tl.store(
            inputs + (3 * k + c) * _CELLS + at, _normalized(ranges, 3 * k + c, at, at >= 0, level) * 3 - 2
        )
        low = _normalized(ranges, 3 + k, at, at >= 0, level)
        dark = lesser(dark, low)
        contrast += _normalized(ranges, 6 + k, at, at >= 0, level) - low
    fraction = 1.0 if valid_fraction is None else tl.load(valid_fraction + n * _CELLS + at)
    logarithm = tl.log(tl.where(c == 0, dark, contrast) + 0.015) + 1.5
    tl.store(inputs + (9 + c) * _CELLS + at, tl.where(c == 2, fraction, logarithm))

    window, inside, weight = _quarter_windows()
    black = tl.sum(tl.exp(_normalized(ranges, 3 + c, window, inside, level) * -30) * weight, 1)
    tl.store(
        pooled + (n * POOLED + POOLED - 3 + c) * _COARSE_CELLS + tl.arange(0, _COARSE_CELLS),
        tl.log(black) / -10,
    )
    statistics = features + (n + 1) * FEATURES - 6
    tl.store(statistics + c, tl.load(white + 3 * n + c) * 4 - 2)
    tl.store(statistics + 3 + c, tl.log(tl.sum(black) / _COARSE_CELLS) / -5 - 2)


@triton.jit
def _moments(planes: Value, C: tl.constexpr) -> Value:
    """Each coarse plane's mean, and `log1p` of its mean square."""
    c = tl.arange(0, 64)[:, None]
    values = tl.load(planes + c * _COARSE_CELLS + tl.arange(0, _COARSE_CELLS)[None, :], c < C, 0.0)
    return tl.sum(values, 1) / _COARSE_CELLS, tl.log(1 + tl.sum(values * values, 1) / _COARSE_CELLS)


@program()
def _judge(
    pooled: Value, coarse: Value, first: Value, first_bias: Value, second: Value, second_bias: Value,
    features: Value, POOLED: tl.constexpr, COARSE: tl.constexpr, HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one image, and computes its learned global features."""
    n = tl.program_id(0).to(tl.int64)
    features += n * (HIDDEN + 6)
    row = tl.arange(0, 128)
    exists = row < HIDDEN
    planes: tl.constexpr = POOLED + COARSE
    inputs: tl.constexpr = 2 * planes + 6
    means, squares = _moments(pooled + n * POOLED * _COARSE_CELLS, POOLED)
    hidden = product(first, row, exists, inputs, means, POOLED)
    hidden += product(first + planes, row, exists, inputs, squares, POOLED)
    means, squares = _moments(coarse + n * COARSE * _COARSE_CELLS, COARSE)
    hidden += product(first + POOLED, row, exists, inputs, means, COARSE)
    hidden += product(first + planes + POOLED, row, exists, inputs, squares, COARSE)
    statistics = tl.load(features + HIDDEN + tl.arange(0, 8), tl.arange(0, 8) < 6, 0.0)
    hidden += product(first + 2 * planes, row, exists, inputs, statistics, 6)
    hidden = silu(hidden + tl.load(first_bias + row, exists, 0.0))
    context = product(second, row, exists, HIDDEN, hidden, HIDDEN) + tl.load(second_bias + row, exists, 0.0)
    tl.store(features + row, silu(context), exists)


def encode(
    ranges: Tensor, white: Tensor, valid_fraction: Tensor | None, layers: list[Layer]
) -> tuple[Tensor, ...]:
    conv_fine, down_middle, conv_middle, down_coarse, conv_coarse, mlp_1, mlp_2 = layers
    count = len(ranges)
    hidden = len(mlp_2[1])
    inputs = empty(ranges, 12)
    pooled = empty(ranges, down_coarse[0].shape[1], GRID // 4, GRID // 4)
    features = ranges.new_empty(count, hidden + _STATISTICS)
    outputs = inputs, pooled, features, pooled.shape[1], features.shape[1]
    launch(_prepare, 3 * count, ranges, white, valid_fraction, *outputs, **WITHOUT_SPILLS)

    fine = convolve(inputs, conv_fine)
    middle = convolve(halve(fine, empty(fine, fine.shape[1], GRID // 2, GRID // 2)), down_middle)
    middle = convolve(middle, conv_middle, after=middle)
    coarse = convolve(halve(middle, pooled), down_coarse)
    coarse = convolve(coarse, conv_coarse, after=coarse)
    sizes = pooled.shape[1], coarse.shape[1], hidden
    launch(_judge, count, pooled, coarse, *mlp_1, *mlp_2, features, *sizes, **WITHOUT_SPILLS)
    return fine, middle, coarse, features


@kernel
def encode_haze(
    ranges: Tensor, white: Tensor, valid_fraction: Tensor, *weights: Tensor
) -> tuple[Tensor, ...]:
    return encode(dense(ranges), dense(white), dense(valid_fraction), layers_of(weights))


@triton.jit
def features_of(features: Value, n: Value, FEATURES: tl.constexpr) -> Value:
    return tl.load(features + n * FEATURES + tl.arange(0, 128), tl.arange(0, 128) < FEATURES, 0.0)


@triton.jit
def element(values: Value, k: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, values.shape[0]) == k, values, 0.0))


@program()
def _modulate(
    coarse: Value, features: Value, weight: Value, bias: Value, out: Value, C: tl.constexpr,
    FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns 16 planes of one image, and computes their gains and shifts."""
    n, c, exists = flat_block(C, 16)
    learned: tl.constexpr = FEATURES - 6
    values = features_of(features, n, FEATURES)
    gain = product(weight, c, exists, learned, values, learned) + tl.load(bias + c)
    shift = product(weight, C + c, exists, learned, values, learned) + tl.load(bias + C + c)
    at = (n * C + c[:, None]) * _COARSE_CELLS + tl.arange(0, _COARSE_CELLS)[None, :]
    tl.store(out + at, tl.load(coarse + at) * (1 + gain[:, None]) + shift[:, None])


@program()
def _transmission(
    fine: Value, small: Value, weight: Value, bias: Value, out: Value, C: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """A program owns BLOCK cells. It adds the enlarged features, and applies the last layer."""
    n, at, _ = flat_block(_CELLS, BLOCK)
    c = tl.arange(0, C)[:, None]
    features = tl.load(fine + (n * C + c) * _CELLS + at[None, :])
    features += enlarged(small + (n * C + c) * (_CELLS // 4), at[None, :], c >= 0, _SIDE // 2, _SIDE)
    logit = tl.sum(silu(features) * tl.load(weight + c), 0) + tl.load(bias)
    tl.store(out + n * _CELLS + at, sigmoid(logit) * 0.95 + 0.15)


@program()
def _airlight(
    color: Value, white: Value, coarse: Value, features: Value, to_glow: Value, glow_bias: Value,
    to_tint: Value, tint_bias: Value, out: Value, C: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one colour of one image."""
    plane = tl.program_id(0).to(tl.int64)
    n = plane // 3
    row = tl.arange(0, 4)
    tints = product(to_tint, row, row >= 0, FEATURES, features_of(features, n, FEATURES), FEATURES)
    tints += tl.load(tint_bias + row)
    cell = tl.arange(0, _COARSE_CELLS)
    k = tl.arange(0, C)[:, None]
    values = tl.load(coarse + (n * C + k) * _COARSE_CELLS + cell[None, :])
    local = tl.sum(values * tl.load(to_glow + k), 0) + tl.load(glow_bias)
    glow = tl.sum(values * tl.load(to_glow + C + k), 0) + tl.load(glow_bias + 1)

    level = (tl.load(white + 3 * n) + tl.load(white + 3 * n + 1) + tl.load(white + 3 * n + 2)) / 3
    whole = level + (tl.load(white + plane) - level) * sigmoid(element(tints, 0))
    window, inside, weight = _quarter_windows()
    near = tl.sum(tl.load(color + plane * _CELLS + window, inside, 0.0) * weight, 1)
    observed = whole + (near - whole) * sigmoid(local)
    gain = tl.exp(lesser(element(tints, 1 + plane % 3) + glow, 3.0))
    tl.store(out + plane * _COARSE_CELLS + cell, lesser(observed * gain, 1.0))


def decode(
    color: Tensor, white: Tensor, encoded: tuple[Tensor, ...], layers: list[Layer]
) -> tuple[Tensor, Tensor]:
    film, conv_coarse, up_middle, up_fine, to_transmission, to_glow, to_tint = layers
    fine, middle, coarse, features = encoded
    count, channels, side, _ = coarse.shape
    sizes = channels, features.shape[1]
    modulated = empty(coarse, channels)
    launch(_modulate, count * channels // 16, coarse, features, *film, modulated, *sizes)
    coarse = convolve(modulated, conv_coarse, after=modulated)
    middle = convolve(coarse, up_middle, before=middle)
    small = convolve(middle, up_fine, silu=False)

    transmission = empty(color, 1)
    airlight = empty(color, 3, side, side)
    programs = count * GRID * GRID // _BLOCK
    launch(_transmission, programs, fine, small, *to_transmission, transmission, fine.shape[1], _BLOCK)
    given = color, white, coarse, features, *to_glow, *to_tint
    launch(_airlight, 3 * count, *given, airlight, *sizes, **WITHOUT_SPILLS)
    return transmission, airlight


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
    encoded = tuple(dense(values) for values in (fine, middle, coarse, global_features))
    return decode(dense(color), dense(white), encoded, layers_of(weights))
