"""The default's whole estimate: the U-Net's launches, with one before them and one after."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .layers import enlarged, product, sigmoid, silu
from .pixels import colors
from .runtime import WITHOUT_SPILLS, Value, clip, empty, greater, kernel, launch, lesser, program
from .thumbnail import average_fits, cell_ranges, fit_windows, median_at, with_faint_chroma
from .unet import GRID, decode, element, encode, features_of, layers_of

_LAYERS = 7  # of the encoder, and of the decoder
_NO_HEAD: list[Any] = [None] * 4
_SIDE = tl.constexpr(GRID)
_CELLS = tl.constexpr(GRID * GRID)


@program()
def _colors(ranges: Value, color: Value, medians: Value, white: Value, min_level: Value) -> None:
    """A program owns one colour of one image."""
    plane = tl.program_id(0).to(tl.int64)
    means = ranges + (plane // 3 * 9 + plane % 3) * _CELLS
    at = tl.arange(0, _CELLS)
    values = tl.load(means + at)
    tl.store(color + plane * _CELLS + at, values)
    if medians is not None:
        tl.store(medians + plane * _CELLS + at, median_at(means, at, at >= 0, _SIDE, _SIDE))
    squares = values * values
    least = min_level * min_level
    tl.store(white + plane, tl.sqrt(tl.sqrt(tl.sum(squares * squares) / _CELLS + least * least)))


@triton.jit
def _head(values: Value, layers: Value, FEATURES: tl.constexpr, HIDDEN: tl.constexpr) -> Value:
    first, first_bias, second, second_bias = layers
    row = tl.arange(0, 64)
    hidden = product(first, row, row < HIDDEN, FEATURES, values, FEATURES)
    hidden = silu(hidden + tl.load(first_bias + row, row < HIDDEN, 0.0))
    output = tl.arange(0, 8)
    return product(second, output, output < 5, HIDDEN, hidden, HIDDEN) + tl.load(
        second_bias + output, output < 5, 0.0
    )


@program()
def _finish(
    color: Value, white: Value, predicted: Value, airlight: Value, features: Value, first: Value,
    first_bias: Value, second: Value, second_bias: Value, transmission: Value, fits: Value, maps: Value,
    light: Value, faint: Value, min_luma: Value, eps: Value, low: Value, high: Value, max_light: Value,
    FEATURES: tl.constexpr, HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one image. It runs the head and the gate, and then fits the maps."""
    n = tl.program_id(0).to(tl.int64)
    at = tl.arange(0, _CELLS)
    t = lesser(tl.load(predicted + n * _CELLS + at), 1.0)
    if first is not None:
        outputs = _head(
            features_of(features, n, FEATURES), (first, first_bias, second, second_bias), FEATURES, HIDDEN
        )
        amount = clip((sigmoid(element(outputs, 0)) - low) / (high - low), 0.0, 1.0)
        t = tl.exp(tl.log(t) * amount)
        brightest = greater(
            greater(tl.load(white + 3 * n), tl.load(white + 3 * n + 1)), tl.load(white + 3 * n + 2)
        )
        for c in tl.static_range(3):
            gain = element(outputs, 2 + c) + element(outputs, 1) * tl.log(
                brightest / tl.load(white + 3 * n + c)
            )
            tl.store(light + 3 * n + c, clip(gain, 0.0, max_light) * amount)
    else:
        tl.store(light + 3 * n + tl.arange(0, 4), 0.0, tl.arange(0, 4) < 3)
    tl.store(transmission + n * _CELLS + at, t)

    tl.debug_barrier()
    fit_windows(color, transmission, fits, _CELLS, _SIDE, eps, 3, _CELLS)
    tl.debug_barrier()
    average_fits(fits, maps, _CELLS, _SIDE, 3, 7, _CELLS)

    small: tl.constexpr = _SIDE // 4
    airlight += n * 3 * small * small
    local = (
        enlarged(airlight, at, at >= 0, small, _SIDE),
        enlarged(airlight + small * small, at, at >= 0, small, _SIDE),
        enlarged(airlight + 2 * small * small, at, at >= 0, small, _SIDE),
    )
    tinted = with_faint_chroma(colors(color, n, _CELLS, at, at >= 0, 3), local, faint, min_luma)
    for c in tl.static_range(3):
        tl.store(maps + (n * 7 + 4 + c) * _CELLS + at, tinted[c])


@kernel
def predict_maps(small: Tensor, constants: tuple, *weights: Tensor) -> tuple[Tensor, ...]:
    cell, min_level, *options = constants
    layers = layers_of(weights)
    head = [values for layer in layers[2 * _LAYERS :] for values in layer]
    ranges = cell_ranges.forward(small, cell)
    color = empty(ranges, 3)
    medians = empty(ranges, 3) if head else None
    white = empty(ranges, 3, 1, 1)
    launch(_colors, 3 * len(small), ranges, color, medians, white, min_level, **WITHOUT_SPILLS)

    encoded = encode(ranges, white, None, layers[:_LAYERS])
    seen = color if medians is None else medians
    predicted, airlight = decode(seen, white, encoded, layers[_LAYERS : 2 * _LAYERS])

    transmission = empty(color, 1)
    maps = empty(color, 7)
    light = empty(color, 3, 1, 1)
    features = encoded[-1]
    given = color, white, predicted, airlight, features, *(head or _NO_HEAD)
    outputs = transmission, empty(color, 2), maps, light
    sizes = features.shape[1], len(head[1]) if head else 0
    launch(_finish, len(small), *given, *outputs, *map(float, options), *sizes, **WITHOUT_SPILLS)
    return color, transmission, maps, light
