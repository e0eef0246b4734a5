"""`Adaptive`'s U-Net, line for line as its stages have it. A thread owns a whole image.

In torch its hundred operations spend most of their time being called.
"""

import numpy as np
from torch import Tensor

from .layers import add_to, convolve, dense, double, framed, halve, new_features, sigmoid, silu, unframe
from .pixels import lane_numbers
from .runtime import Array, array, jit, kernel, planes, run_whole, tensor
from .simd import LANES, fill, load, total, where

_COST = 200_000  # of an image, in pixels of a plain pass


def _layers(weights: tuple[Tensor, ...]) -> tuple[tuple[Array, Array], ...]:
    arrays = [array(values) for values in weights]
    return tuple(zip(arrays[::2], arrays[1::2], strict=True))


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


@jit
def _cues(ranges: Array, level: float, share: Array) -> tuple[Array, Array]:
    """The first features, and `exp(−30·low)` for the floors."""
    side = ranges.shape[1]
    cues = new_features(12, side)
    black = np.empty((3, side, side), np.float32)
    cell = np.empty(9, np.float32)
    for y, x in np.ndindex(side, side):
        for k in range(9):
            cell[k] = min(ranges[k, y, x] / level, np.float32(2))
            cues[k, y + 1, x + 1] = cell[k] * 3 - 2
        for c in range(3):
            black[c, y, x] = np.exp(cell[3 + c] * np.float32(-30))
        dark = min(cell[3], cell[4], cell[5])
        contrast = (cell[6] - cell[3]) + (cell[7] - cell[4]) + (cell[8] - cell[5])
        cues[9, y + 1, x + 1] = np.log(dark + np.float32(0.015)) + 1.5
        cues[10, y + 1, x + 1] = np.log(contrast + np.float32(0.015)) + 1.5
        cues[11, y + 1, x + 1] = share[0, y, x]
    return cues, black


@jit
def _summary(pooled: Array, coarse: Array, clues: Array) -> Array:
    """Each plane's mean, then the `log1p` of each one's mean square, then the clues."""
    count = len(pooled) + len(coarse)
    side = pooled.shape[2] - 2
    out = np.empty(2 * count + len(clues), np.float32)
    for c in range(count):
        plane = pooled[c] if c < len(pooled) else coarse[c - len(pooled)]
        row = plane.reshape(-1)  # its margins are 0
        sums = squares = fill(0)
        for at in range(0, len(row), LANES):
            values = load(row, (at,))
            sums += values
            squares += values * values
        out[c] = total(sums) / side**2
        out[count + c] = np.log1p(total(squares) / side**2)
    for k, clue in enumerate(clues):
        out[2 * count + k] = clue
    return out


@jit
def _dense_silu(values: Array, weight: Array, bias: Array) -> Array:
    out = dense(values, weight, bias)
    for i, value in enumerate(out):
        out[i] = value * sigmoid(value)
    return out


@jit
def _encode(
    ranges: Array, white: Array, share: Array, layers: tuple, out: tuple, n: int, top: int, end: int
) -> None:
    see, halve_1, look_1, halve_2, look_2, judge_1, judge_2 = layers
    cues, black = _cues(ranges[n], white[n].mean(), share[n])
    black = _quarter(black)

    fine = silu(convolve(cues, *see))
    middle = silu(convolve(halve(fine, len(fine)), *halve_1))
    add_to(middle, silu(convolve(middle, *look_1)))
    pooled = halve(middle, len(middle) + 3)
    for c, y, x in np.ndindex(black.shape):
        pooled[len(middle) + c, y + 1, x + 1] = np.log(black[c, y, x]) / -10
    coarse = silu(convolve(pooled, *halve_2))
    add_to(coarse, silu(convolve(coarse, *look_2)))

    fines, middles, coarses, verdicts = out
    verdict = verdicts[n]
    clues = verdict[-6:]
    for c in range(3):
        clues[c] = white[n, c, 0, 0] * 4 - 2
        clues[3 + c] = np.log(black[c].mean()) / -5 - 2
    for k, value in enumerate(_dense_silu(_dense_silu(_summary(pooled, coarse, clues), *judge_1), *judge_2)):
        verdict[k] = value
    unframe(fine, fines[n])
    unframe(middle, middles[n])
    unframe(coarse, coarses[n])


@kernel
def encode_haze(ranges: Tensor, white: Tensor, share: Tensor, *weights: Tensor) -> tuple[Tensor, ...]:
    count, _, side, _ = ranges.shape
    layers = _layers(weights)
    fine, middle, _, coarse, _, _, context = (len(bias) for _, bias in layers)
    shapes = (
        (fine, side, side),
        (middle, side // 2, side // 2),
        (coarse, side // 4, side // 4),
        (context + 6,),
    )
    out = tuple(np.empty((count, *shape), np.float32) for shape in shapes)
    run_whole(_encode, count, _COST, planes(ranges), planes(white), planes(share), layers, out)
    return tuple(tensor(values, ranges) for values in out)


@jit
def _airlight(color: Array, white: Array, tints: Array, glows: Array, out: Array) -> None:
    near = _quarter(color)
    level = white.mean()
    for c, y, x in np.ndindex(near.shape):
        whole = level + (white[c, 0, 0] - level) * sigmoid(tints[0])
        seen = whole + (near[c, y, x] - whole) * sigmoid(glows[0, y + 1, x + 1])
        out[c, y, x] = min(seen * np.exp(min(tints[1 + c] + glows[1, y + 1, x + 1], 3)), 1)


@jit
def _decode(
    given: tuple, verdict: Array, layers: tuple, transmission: Array, airlight: Array, n: int, top: int,
    end: int,
) -> None:  # fmt: skip
    color, white, fines, middles, coarses = given
    steer, look, double_1, double_2, to_transmission, to_glow, to_tint = layers
    steering = dense(verdict[n], *steer)
    coarse = framed(coarses[n])
    for c, y, x in np.ndindex(coarses[n].shape):
        coarse[c, y + 1, x + 1] += coarse[c, y + 1, x + 1] * steering[c] + steering[len(coarse) + c]
    add_to(coarse, silu(convolve(coarse, *look)))
    middle = silu(add_to(framed(middles[n]), double(convolve(coarse, *double_1))))
    fine = silu(add_to(framed(fines[n]), double(convolve(middle, *double_2))))

    logits = convolve(fine, *to_transmission)
    for y, x in np.ndindex(transmission.shape[2:]):
        transmission[n, 0, y, x] = sigmoid(logits[0, y + 1, x + 1]) * 0.95 + 0.15
    _airlight(color[n], white[n], dense(verdict[n], *to_tint), convolve(coarse, *to_glow), airlight[n])


@kernel
def decode_haze(
    color: Tensor,
    white: Tensor,
    fine: Tensor,
    middle: Tensor,
    coarse: Tensor,
    verdict: Tensor,
    *weights: Tensor,
) -> tuple[Tensor, Tensor]:
    count, _, side, _ = color.shape
    given = tuple(planes(values) for values in (color, white, fine, middle, coarse))
    verdicts = array(verdict)
    transmission = np.empty((count, 1, side, side), np.float32)
    airlight = np.empty((count, 3, side // 4, side // 4), np.float32)
    run_whole(_decode, count, _COST, given, verdicts, _layers(weights), transmission, airlight)
    return tensor(transmission, color), tensor(airlight, color)
