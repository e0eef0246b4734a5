"""The default's whole estimate in one call, from the kernels of its stages. A thread owns a whole image."""

import numpy as np
from torch import Tensor

from .grid import locate
from .layers import dense
from .runtime import Array, jit, kernel, planes, run_whole, tensor
from .thumbnail import add_chroma, fit_guide, medians, ranges_of
from .unet import COST, decode, dense_silu, encode, feature_shapes, layers_of

_LAYERS = 7  # of the encoder, and of the decoder
_NO_HEAD = ((np.empty((0, 0), np.float32), np.empty(0, np.float32)),) * 2


@jit
def _enlarged(values: Array, side: int) -> Array:
    """Bilinear upsampling of `(1, C, h, h)`."""
    _, channels, cells, _ = values.shape
    wide = np.empty((channels, cells, side), np.float32)
    out = np.empty((1, channels, side, side), np.float32)
    for x in range(side):
        left, right, share = locate(x, cells, side)
        for c, i in np.ndindex(channels, cells):
            wide[c, i, x] = values[0, c, i, left] + (values[0, c, i, right] - values[0, c, i, left]) * share
    for y in range(side):
        above, below, share = locate(y, cells, side)
        for c in range(channels):
            for x in range(side):
                out[0, c, y, x] = wide[c, above, x] + (wide[c, below, x] - wide[c, above, x]) * share
    return out


@jit
def _white(color: Array, min_level: float) -> Array:
    out = np.empty((1, 3, 1, 1), np.float32)
    for c in range(3):
        total = 0.0
        for value in color[0, c].ravel():
            total += (value * value) * (value * value)
        out[0, c] = (total / color[0, c].size + min_level**4) ** 0.25
    return out


@jit
def _run_head(global_features: Array, white: Array, layers: tuple, constants: tuple, light: Array) -> float:
    """It returns the result of the gate, and scales `light` by that."""
    low, high, max_light = constants
    out = dense(dense_silu(global_features, *layers[0]), *layers[1])
    amount = (1 / (1 + np.exp(-out[0])) - low) / (high - low)
    amount = min(max(amount, 0.0), 1.0)
    for c in range(3):
        value = out[2 + c] + out[1] * np.log(white.max() / white[0, c, 0, 0])
        light[c] = min(max(value, 0), max_light) * amount
    return amount


@jit
def _predict(
    small: Array, constants: tuple, weights: tuple, features: tuple, out: tuple, n: int, top: int, end: int
) -> None:
    cell, min_level, faint, min_luma, eps, _, _, _ = constants
    down, up, head = weights
    color = out[0][n : n + 1]
    transmission = out[1][n : n + 1]
    maps = out[2][n : n + 1]
    side = color.shape[2]
    ranges = np.empty((1, 9, side, side), np.float32)
    ranges_of(small[n : n + 1], cell, ranges, 0, 0, side)
    color.ravel()[:] = ranges.ravel()[: color.size]
    white = _white(color, min_level)

    own = features[0][n : n + 1], features[1][n : n + 1], features[2][n : n + 1], features[3][n : n + 1]
    encode(ranges, white, np.ones_like(transmission), down, own, 0, 0, 1)
    airlight = np.empty((1, 3, side // 4, side // 4), np.float32)
    has_head = len(head[0][1]) > 0
    seen = color.copy()
    if has_head:
        medians(color, seen, 0, 0, side)
    decode((seen, white, *own[:3]), own[3], up, transmission, airlight, 0, 0, 1)
    amount = _run_head(own[3][0], white, head, constants[5:], out[3][n]) if has_head else 1
    values = transmission.ravel()
    for i in range(len(values)):
        values[i] = 1 if values[i] > 1 else values[i]
    if amount != 1:
        values **= np.float32(amount)

    fit_guide(color, transmission, eps, maps, 0, 0, side)
    airlights = maps.ravel()[4 * side * side :].reshape(color.shape)
    add_chroma(color, _enlarged(airlight, side), faint, min_luma, airlights, 0, 0, side)


@kernel
def predict_maps(small: Tensor, constants: tuple, *weights: Tensor) -> tuple[Tensor, ...]:
    count = len(small)
    side = small.shape[-1] // constants[0]
    layers = layers_of(weights)
    down = layers[:_LAYERS]
    up = layers[_LAYERS : 2 * _LAYERS]
    head = layers[2 * _LAYERS :] or _NO_HEAD
    features = tuple(np.empty((count, *shape), np.float32) for shape in feature_shapes(down, side))
    out = tuple(np.empty((count, channels, side, side), np.float32) for channels in (3, 1, 7))
    out += (np.zeros((count, 3, 1, 1), np.float32),)
    run_whole(_predict, count, 2 * COST, planes(small), tuple(constants), (down, up, head), features, out)
    return tuple(tensor(values, small) for values in out)
