"""The U-Net of `Adaptive`, following its torch stages: a launch for each convolution, and few between."""

from collections.abc import Callable
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .. import unet_layers
from .layers import OPERATIONS, Layer, element, product, sigmoid, silu
from .runtime import WITHOUT_SPILLS, Value, cdiv, dense, empty, flat_block, kernel, launch, lesser, program

GRID = 32
SIDE = tl.constexpr(GRID)
CELLS = tl.constexpr(GRID * GRID)
COARSE = tl.constexpr(GRID // 4)
COARSE_CELLS = tl.constexpr(GRID * GRID // 16)
STATISTICS = tl.constexpr(unet_layers.STATISTICS)
MAX_RANGE = tl.constexpr(unet_layers.MAX_RANGE)
RANGE_GAIN = tl.constexpr(unet_layers.RANGE_GAIN)
WHITE_GAIN = tl.constexpr(unet_layers.WHITE_GAIN)
OFFSET = tl.constexpr(unet_layers.OFFSET)
LOG_FLOOR = tl.constexpr(unet_layers.LOG_FLOOR)
LOG_OFFSET = tl.constexpr(unet_layers.LOG_OFFSET)
SOFTNESS = tl.constexpr(unet_layers.SOFTNESS)
LOCAL_DIVISOR = tl.constexpr(unet_layers.LOCAL_DIVISOR)
GLOBAL_DIVISOR = tl.constexpr(unet_layers.GLOBAL_DIVISOR)
T_LOW = tl.constexpr(unet_layers.T_LOW)
T_SPAN = tl.constexpr(unet_layers.T_SPAN)
MAX_TINT = tl.constexpr(unet_layers.MAX_TINT)
_ROWS = 4
# With fused products, each lane's copy of a sum rounds differently, and the lanes race to share theirs.
_UNFUSED = WITHOUT_SPILLS | {"enable_fp_fusion": False}
_contract, _expand = unet_layers.unet_for(OPERATIONS)


class Encoded(NamedTuple):
    inputs: Any  # this, `pooled` and `summary` are only for the gradient
    fine: Tensor
    middle: Tensor
    pooled: Any
    coarse: Tensor
    summary: Any
    features: Tensor


class Decoded(NamedTuple):
    modulated: Tensor
    coarse: Tensor
    fine: Tensor
    transmission: Tensor
    airlight: Tensor


def layers_of(weights: tuple[Tensor, ...]) -> list[Layer]:
    tensors = [dense(values) for values in weights]
    return list(zip(tensors[::2], tensors[1::2], strict=True))


@triton.jit
def _quarter_windows() -> Value:
    """For each coarse cell: the 8×8 fine cells around it, and the weight of each in their mean."""
    cell = tl.arange(0, COARSE_CELLS)[:, None]
    tap = tl.arange(0, 64)[None, :]
    row = cell // COARSE * 4 + tap // 8 - 2
    column = cell % COARSE * 4 + tap % 8 - 2
    inside = (row >= 0) & (row < SIDE) & (column >= 0) & (column < SIDE)
    return row * SIDE + column, inside, inside.to(tl.float32) / tl.sum(inside.to(tl.float32), 1)[:, None]


@triton.jit
def normalized(ranges: Value, k: Value, at: Value, valid: Value, level: Value) -> Value:
    return lesser(tl.load(ranges + k * CELLS + at, valid, 0.0) / level, MAX_RANGE)


@triton.jit
def white_level(white: Value, n: Value) -> Value:
    return (tl.load(white + 3 * n) + tl.load(white + 3 * n + 1) + tl.load(white + 3 * n + 2)) / 3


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
    ranges += n * 9 * CELLS
    inputs += n * 12 * CELLS
    level = white_level(white, n)
    at = tl.arange(0, CELLS)
    dark = tl.full((CELLS,), MAX_RANGE, tl.float32)
    contrast = tl.zeros((CELLS,), tl.float32)
    for k in tl.static_range(3):
        tl.store(
            inputs + (3 * k + c) * CELLS + at,
            normalized(ranges, 3 * k + c, at, at >= 0, level) * RANGE_GAIN + OFFSET,
        )
        low = normalized(ranges, 3 + k, at, at >= 0, level)
        dark = lesser(dark, low)
        contrast += normalized(ranges, 6 + k, at, at >= 0, level) - low
    fraction = 1.0 if valid_fraction is None else tl.load(valid_fraction + n * CELLS + at)
    logarithm = tl.log(tl.where(c == 0, dark, contrast) + LOG_FLOOR) + LOG_OFFSET
    tl.store(inputs + (9 + c) * CELLS + at, tl.where(c == 2, fraction, logarithm))

    window, inside, weight = _quarter_windows()
    black = tl.sum(tl.exp(normalized(ranges, 3 + c, window, inside, level) * SOFTNESS) * weight, 1)
    tl.store(
        pooled + (n * POOLED + POOLED - 3 + c) * COARSE_CELLS + tl.arange(0, COARSE_CELLS),
        tl.log(black) / LOCAL_DIVISOR,
    )
    statistics = features + (n + 1) * FEATURES - STATISTICS
    tl.store(statistics + c, tl.load(white + 3 * n + c) * WHITE_GAIN + OFFSET)
    tl.store(statistics + 3 + c, tl.log(tl.sum(black) / COARSE_CELLS) / GLOBAL_DIVISOR + OFFSET)


@triton.jit
def _moments(planes: Value, C: tl.constexpr) -> Value:
    """Each coarse plane's mean, and `log1p` of its mean square."""
    c = tl.arange(0, 64)[:, None]
    values = tl.load(planes + c * COARSE_CELLS + tl.arange(0, COARSE_CELLS)[None, :], c < C, 0.0)
    return tl.sum(values, 1) / COARSE_CELLS, tl.log(1 + tl.sum(values * values, 1) / COARSE_CELLS)


@program()
def _summarize(
    pooled: Value, coarse: Value, weight: Value, bias: Value, features: Value, out: Value,
    POOLED: tl.constexpr, C: tl.constexpr, HIDDEN: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns ROWS values of the first layer of the global features, before its activation."""
    n, row, exists = flat_block(HIDDEN, ROWS)
    planes: tl.constexpr = POOLED + C
    inputs: tl.constexpr = 2 * planes + STATISTICS
    means, squares = _moments(pooled + n * POOLED * COARSE_CELLS, POOLED)
    hidden = product(weight, row, exists, inputs, means, POOLED)
    hidden += product(weight + planes, row, exists, inputs, squares, POOLED)
    means, squares = _moments(coarse + n * C * COARSE_CELLS, C)
    hidden += product(weight + POOLED, row, exists, inputs, means, C)
    hidden += product(weight + planes + POOLED, row, exists, inputs, squares, C)
    k = tl.arange(0, 8)
    statistics = tl.load(features + n * (HIDDEN + STATISTICS) + HIDDEN + k, k < STATISTICS, 0.0)
    hidden += product(weight + 2 * planes, row, exists, inputs, statistics, STATISTICS)
    tl.store(out + n * HIDDEN + row, hidden + tl.load(bias + row, exists, 0.0), exists)


@program()
def _judge(
    hidden: Value, weight: Value, bias: Value, features: Value, HIDDEN: tl.constexpr, ROWS: tl.constexpr
) -> None:
    """A program owns ROWS of the learned global features."""
    n, row, exists = flat_block(HIDDEN, ROWS)
    context = product(weight, row, exists, HIDDEN, silu(features_of(hidden, n, HIDDEN)), HIDDEN)
    context += tl.load(bias + row, exists, 0.0)
    tl.store(features + n * (HIDDEN + STATISTICS) + row, silu(context), exists)


def encode(
    ranges: Tensor,
    white: Tensor,
    valid_fraction: Tensor | None,
    layers: list[Layer],
    contract: Callable[..., Any] = _contract,
) -> Encoded:
    *convolutions, mlp_1, mlp_2 = layers
    count = ranges.shape[0]
    planes = convolutions[3][0].shape[1]
    hidden = mlp_2[1].shape[0]
    inputs = empty(ranges, 12)
    pooled = empty(ranges, planes, GRID // 4, GRID // 4)
    features = ranges.new_empty(count, hidden + unet_layers.STATISTICS)
    outputs = inputs, pooled, features, planes, features.shape[1]
    launch(_prepare, 3 * count, ranges, white, valid_fraction, *outputs, **WITHOUT_SPILLS)
    fine, middle, _, coarse = contract(inputs, pooled, convolutions)
    summary = ranges.new_empty(count, hidden)
    programs = count * cdiv(hidden, _ROWS)
    sizes = planes, coarse.shape[1], hidden, _ROWS
    launch(_summarize, programs, pooled, coarse, *mlp_1, features, summary, *sizes, **_UNFUSED)
    launch(_judge, programs, summary, *mlp_2, features, hidden, _ROWS)
    return Encoded(inputs, fine, middle, pooled, coarse, summary, features)


@kernel
def encode_haze(
    ranges: Tensor, white: Tensor, valid_fraction: Tensor | None, *weights: Tensor
) -> tuple[Tensor, ...]:
    found = encode(dense(ranges), dense(white), dense(valid_fraction), layers_of(weights))
    return found.fine, found.middle, found.coarse, found.features


@triton.jit
def features_of(features: Value, n: Value, FEATURES: tl.constexpr) -> Value:
    return tl.load(features + n * FEATURES + tl.arange(0, 128), tl.arange(0, 128) < FEATURES, 0.0)


@program()
def _modulate(
    coarse: Value, features: Value, weight: Value, bias: Value, out: Value, C: tl.constexpr,
    FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns 16 planes of one image, and computes their gains and shifts."""
    n, c, exists = flat_block(C, 16)
    learned: tl.constexpr = FEATURES - STATISTICS
    values = features_of(features, n, FEATURES)
    gain = product(weight, c, exists, learned, values, learned) + tl.load(bias + c)
    shift = product(weight, C + c, exists, learned, values, learned) + tl.load(bias + C + c)
    at = (n * C + c[:, None]) * COARSE_CELLS + tl.arange(0, COARSE_CELLS)[None, :]
    tl.store(out + at, tl.load(coarse + at) * (1 + gain[:, None]) + shift[:, None])


@triton.jit
def glows_of(coarse: Value, weight: Value, bias: Value, n: Value, C: tl.constexpr) -> Value:
    """For each coarse cell: the logit of its own colour's share in the airlight, and its glow."""
    k = tl.arange(0, C)[:, None]
    values = tl.load(coarse + (n * C + k) * COARSE_CELLS + tl.arange(0, COARSE_CELLS)[None, :])
    local = tl.sum(values * tl.load(weight + k), 0) + tl.load(bias)
    return local, tl.sum(values * tl.load(weight + C + k), 0) + tl.load(bias + 1)


@triton.jit
def near_colors(color: Value, plane: Value) -> Value:
    window, inside, weight = _quarter_windows()
    return tl.sum(tl.load(color + plane * CELLS + window, inside, 0.0) * weight, 1)


@program()
def _outputs(
    color: Value, white: Value, fine: Value, coarse: Value, features: Value, to_transmission: Value,
    transmission_bias: Value, to_glow: Value, glow_bias: Value, to_tint: Value, tint_bias: Value,
    transmission: Value, airlight: Value, FINE: tl.constexpr, C: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """Each of an image's four programs owns a quarter of its t, and three own a colour of its airlight."""
    n, at, _ = flat_block(CELLS, CELLS // 4)
    k = tl.arange(0, FINE)[:, None]
    logit = tl.sum(tl.load(fine + (n * FINE + k) * CELLS + at[None, :]) * tl.load(to_transmission + k), 0)
    tl.store(transmission + n * CELLS + at, sigmoid(logit + tl.load(transmission_bias)) * T_SPAN + T_LOW)

    c = tl.program_id(0) % 4
    if c < 3:
        row = tl.arange(0, 4)
        tints = product(to_tint, row, row >= 0, FEATURES, features_of(features, n, FEATURES), FEATURES)
        tints += tl.load(tint_bias + row)
        local, glow = glows_of(coarse, to_glow, glow_bias, n, C)
        level = white_level(white, n)
        whole = level + (tl.load(white + 3 * n + c) - level) * sigmoid(element(tints, 0))
        observed = whole + (near_colors(color, 3 * n + c) - whole) * sigmoid(local)
        gain = tl.exp(lesser(element(tints, 1 + c) + glow, MAX_TINT))
        tl.store(
            airlight + (3 * n + c) * COARSE_CELLS + tl.arange(0, COARSE_CELLS), lesser(observed * gain, 1.0)
        )


def decode(
    color: Tensor, white: Tensor, encoded: Encoded, layers: list[Layer], expand: Callable[..., Any] = _expand
) -> Decoded:
    film, *convolutions, to_transmission, to_glow, to_tint = layers
    count, channels, side, _ = encoded.coarse.shape
    sizes = channels, encoded.features.shape[1]
    modulated = empty(encoded.coarse, channels)
    launch(_modulate, count * channels // 16, encoded.coarse, encoded.features, *film, modulated, *sizes)
    fine, coarse = expand(encoded.fine, encoded.middle, modulated, convolutions)
    out = empty(color, 1), empty(color, 3, side, side)
    given = color, white, fine, coarse, encoded.features, *to_transmission, *to_glow, *to_tint
    launch(_outputs, 4 * count, *given, *out, fine.shape[1], *sizes, **WITHOUT_SPILLS)
    return Decoded(modulated, coarse, fine, *out)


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
    encoded = Encoded(None, dense(fine), dense(middle), None, dense(coarse), None, dense(global_features))
    found = decode(dense(color), dense(white), encoded, layers_of(weights))
    return found.transmission, found.airlight
