"""The gradient of `predict_maps` for the thumbnail. It computes the features again, and keeps none."""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients
from ..unet_layers import unet_for
from .hazenet import LAYERS, NO_HEAD, airlight_on_grid, cell_colors, finish, head_of, light_of, predict_maps
from .layers import element, sigmoid, silu_slope, transposed_product
from .pixels import BLUE, GREEN, RED, colors, grey_of, luma
from .runtime import WITHOUT_SPILLS, Value, clip, dense, empty, launch, lesser, passed, program
from .tape import Tape, add_to, spread
from .thumbnail import cell_ranges, cell_ranges_gradient, median_of_three_gradient, neighbour
from .unet import CELLS, COARSE, GRID, SIDE, decode, encode, features_of, layers_of
from .unet_gradient import through_decoder, through_encoder

_JOINED = tl.constexpr(11 * GRID * GRID + 3)  # 3 planes of colour, 1 of t and 7 of maps, then the light


@triton.jit
def _window_length(position: Value) -> Value:
    return tl.where((position > 0) & (position < SIDE - 1), 3.0, 2.0)


@program()
def _fit_windows(grad: Value, color: Value, transmission: Value, out: Value, eps: Value) -> None:
    """A program owns one image. Per 3×3 window, the gradients of its sums of grey, t, grey² and grey·t."""
    n = tl.program_id(0).to(tl.int64)
    grad += n * _JOINED
    at = tl.arange(0, CELLS)
    zero = tl.zeros((CELLS,), tl.float32)
    area, greys, values, squares, products = zero, zero, zero, zero, zero
    grad_slope, grad_offset = zero, zero
    for k in range(9):
        other, exists = neighbour(at, k, CELLS, SIDE)
        grey = luma(color, n, CELLS, other, exists, 3, 1)
        value = tl.load(transmission + n * CELLS + other, exists, 0.0)
        area += exists.to(tl.float32)
        greys, values = greys + grey, values + value
        squares, products = squares + grey * grey, products + grey * value
        share = 1 / (_window_length(other // SIDE) * _window_length(other % SIDE))
        grad_slope += luma(grad + 4 * CELLS, 0, CELLS, other, exists, 3, 1) * share
        grad_offset += tl.load(grad + 7 * CELLS + other, exists, 0.0) * share
    mean_grey = greys / area
    mean_t = values / area
    inverse = 1 / (squares / area - mean_grey * mean_grey + eps)
    slope = (products / area - mean_grey * mean_t) * inverse
    by_covariance = (grad_slope - grad_offset * mean_grey) * inverse
    by_variance = -by_covariance * slope
    out += n * 4 * CELLS + at
    tl.store(out, (-grad_offset * slope - by_covariance * mean_t - 2 * by_variance * mean_grey) / area)
    tl.store(out + CELLS, (grad_offset - by_covariance * mean_grey) / area)
    tl.store(out + 2 * CELLS, by_variance / area)
    tl.store(out + 3 * CELLS, by_covariance / area)


@triton.jit
def _gathered(windows: Value, grey: Value, t: Value) -> Value:
    """The gradients of each cell's grey and t, from those of the windows that contain it."""
    grad_grey = tl.zeros((CELLS,), tl.float32)
    grad_t = grad_grey
    for k in range(9):
        other, exists = neighbour(tl.arange(0, CELLS), k, CELLS, SIDE)
        by_product = tl.load(windows + 3 * CELLS + other, exists, 0.0)
        by_square = tl.load(windows + 2 * CELLS + other, exists, 0.0)
        grad_grey += tl.load(windows + other, exists, 0.0) + 2 * grey * by_square + t * by_product
        grad_t += tl.load(windows + CELLS + other, exists, 0.0) + grey * by_product
    return grad_grey, grad_t


@triton.jit
def _through_chroma(color: Value, light: Value, grad: Value, faint: Value, min_luma: Value) -> Value:
    """The gradients of the first two arguments of `with_faint_chroma`."""
    u, v, w = light
    airlight = tl.maximum(grey_of(u, v, w), min_luma)
    level = grey_of(color[0], color[1], color[2]) / airlight
    r, g, b = color[0] - u * level, color[1] - v * level, color[2] - w * level
    share = 1 / (1 + (r * r + g * g + b * b) / (faint * faint))
    du = passed(grad[0], u + r * share, 0.0, 1.0)
    dv = passed(grad[1], v + g * share, 0.0, 1.0)
    dw = passed(grad[2], w + b * share, 0.0, 1.0)
    pull = 2 * share * share / (faint * faint) * (du * r + dv * g + dw * b)
    dr, dg, db = du * share - r * pull, dv * share - g * pull, dw * share - b * pull
    by_grey = -(dr * u + dg * v + db * w) / airlight
    by_airlight = tl.where(airlight > min_luma, -by_grey * level, 0.0)
    grad_light = (
        du - dr * level + by_airlight * RED,
        dv - dg * level + by_airlight * GREEN,
        dw - db * level + by_airlight * BLUE,
    )
    return (dr + by_grey * RED, dg + by_grey * GREEN, db + by_grey * BLUE), grad_light


@program()
def _finish(
    grad: Value, windows: Value, color: Value, white: Value, predicted: Value, airlight: Value,
    features: Value, first: Value, first_bias: Value, second: Value, second_bias: Value, grad_color: Value,
    grad_white: Value, grad_predicted: Value, grad_features: Value, grad_enlarged: Value, faint: Value,
    min_luma: Value, low: Value, high: Value, max_light: Value, FEATURES: tl.constexpr, HIDDEN: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns one image."""
    n = tl.program_id(0).to(tl.int64)
    grad += n * _JOINED
    at = tl.arange(0, CELLS)
    every = at >= 0
    amount = 1.0
    if first is not None:
        layers = first, first_bias, second, second_bias
        hidden, outputs = head_of(features_of(features, n, FEATURES), layers, FEATURES, HIDDEN)
        probability = sigmoid(element(outputs, 0))
        opening = (probability - low) / (high - low)
        amount = clip(opening, 0.0, 1.0)
    raw = tl.load(predicted + n * CELLS + at)
    depth = tl.log(lesser(raw, 1.0))
    t = tl.exp(depth * amount)

    own = colors(color, n, CELLS, at, every, 3)
    grad_grey, grad_t = _gathered(windows + n * 4 * CELLS, grey_of(own[0], own[1], own[2]), t)
    grad_depth = (grad_t + tl.load(grad + 3 * CELLS + at)) * t
    tl.store(grad_predicted + n * CELLS + at, tl.where(raw <= 1, grad_depth * amount / raw, 0.0))

    local = airlight_on_grid(airlight, n, COARSE)
    by_color, by_light = _through_chroma(
        own, local, colors(grad + 8 * CELLS, 0, CELLS, at, every, 3), faint, min_luma
    )
    weights = RED, GREEN, BLUE
    for c in tl.static_range(3):
        total = tl.load(grad + c * CELLS + at) + by_color[c] + grad_grey * weights[c]
        tl.store(grad_color + (3 * n + c) * CELLS + at, total)
        tl.store(grad_enlarged + (3 * n + c) * CELLS + at, by_light[c])

    if first is not None:
        # Here channel c is at 2 + c, as it is among the head's outputs.
        k = tl.arange(0, 8)
        is_channel = (k >= 2) & (k < 5)
        light, lack = light_of(outputs, white, n)
        given = tl.load(grad + 11 * CELLS - 2 + k, is_channel, 0.0)
        grad_amount = tl.sum(grad_depth * depth) + tl.sum(given * clip(light, 0.0, max_light))
        grad_light = passed(given * amount, light, 0.0, max_light)
        grad_logit = passed(grad_amount, opening, 0.0, 1.0) * probability * (1 - probability) / (high - low)
        grad_outputs = tl.where(k == 0, grad_logit, tl.where(k == 1, tl.sum(grad_light * lack), grad_light))
        grad_hidden = transposed_product(second, 5, HIDDEN, grad_outputs, HIDDEN, 64) * silu_slope(hidden)
        row = tl.arange(0, 128)
        found = transposed_product(first, HIDDEN, FEATURES, grad_hidden, FEATURES, 128)
        tl.store(grad_features + n * FEATURES + row, found, row < FEATURES)

        is_brightest = (is_channel & (lack <= 0)).to(tl.float32)
        grad_logs = is_brightest * (tl.sum(grad_light) / tl.sum(is_brightest)) - grad_light
        whites = tl.load(white + 3 * n - 2 + k, is_channel, 1.0)
        tl.store(grad_white + 3 * n - 2 + k, grad_logs * element(outputs, 1) / whites, is_channel)


@program()
def _colors(grad_color: Value, grad_white: Value, color: Value, white: Value, grad_ranges: Value) -> None:
    """A program owns one colour of one image."""
    plane = tl.program_id(0).to(tl.int64)
    at = tl.arange(0, CELLS)
    ratio = tl.load(color + plane * CELLS + at) / tl.load(white + plane)
    grad = tl.load(grad_color + plane * CELLS + at) + ratio * ratio * ratio * (
        tl.load(grad_white + plane) / CELLS
    )
    add_to(grad_ranges + (plane // 3 * 9 + plane % 3) * CELLS + at, grad, at >= 0)


@predict_maps.gradient
def predict_maps_gradient(
    grad: Tensor, needs: list[str], small: Tensor, constants: tuple, *weights: Tensor
) -> Gradients:
    cell, min_level, *options = constants
    layers = layers_of(weights)
    down = layers[:LAYERS]
    up = layers[LAYERS : 2 * LAYERS]
    head = [values for layer in layers[2 * LAYERS :] for values in layer]
    tape = Tape()
    contract, expand = unet_for(tape.operations)
    ranges = cell_ranges.forward(small, cell)
    color, seen, white = cell_colors.forward(ranges, min_level, bool(head))
    encoded = encode(ranges, white, None, down, contract)
    start = len(tape.steps)
    decoded = decode(seen, white, encoded, up, expand)

    features = encoded.features
    grad_color = empty(color, 3)
    grad_enlarged = empty(color, 3)
    _, transmission, _, _ = finish(color, white, features, decoded, head, options)
    faint, min_luma, eps, *gate = map(float, options)
    grad = dense(grad)
    windows = empty(color, 4)
    launch(_fit_windows, len(small), grad, color, transmission, windows, eps, **WITHOUT_SPILLS)
    given = grad, windows, color, white, decoded.transmission, decoded.airlight, features, *(head or NO_HEAD)
    out = grad_color, *map(tape.grad, (white, decoded.transmission, features)), grad_enlarged
    sizes = features.shape[1], len(head[1]) if head else 0
    launch(_finish, len(small), *given, *out, faint, min_luma, *gate, *sizes, **WITHOUT_SPILLS)
    spread(grad_enlarged, tape.grad(decoded.airlight))
    grad_seen = through_decoder(tape, start, seen, white, encoded, decoded, up)
    grad_color += median_of_three_gradient(grad_seen, [], color)["values"] if head else grad_seen
    grad_ranges = through_encoder(tape, ranges, white, encoded, down)
    launch(_colors, 3 * len(small), grad_color, tape.grad(white), color, white, grad_ranges, **WITHOUT_SPILLS)
    return cell_ranges_gradient(grad_ranges, needs, small, cell)
