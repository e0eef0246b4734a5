"""A gain for each channel with a shoulder, its gradient, and the same for YCbCr. A strip owns rows.

With z = x·w, o = max(z − KNEE, 0) and c = (w − 1)/((1 − KNEE)·(w − KNEE)), the result is z − o²·c/(1 + o·c).
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backends import Gradients
from ..geometry import KNEE
from .pixels import Colors, clip, pair_means
from .runtime import Array, inline, jit, kernel, planes, run, scratch, table, tensor
from .simd import LANES, differing, fill, get, load, put, store, total, zip_high, zip_low


@jit
def _curves(gains: Array, white: float) -> Array:
    out = np.empty((len(gains), 2, 3), np.float32)
    for n, c in np.ndindex(gains.shape):
        out[n, 0, c] = gains[n, c]
        out[n, 1, c] = (gains[n, c] - 1) / ((gains[n, c] - KNEE) * (1 - KNEE) * white)
    return out


def curves_of(gains: Tensor, image: Tensor, white: float = 1) -> Array:
    """`(N, 2, 3)`: w and c of each of three channels, for values from 0 to `white`."""
    return _curves(table(gains, image, 3), float(white))


@inline
def _lit(value: Any, gain: float, bend: float, white: float) -> Any:
    linear = value * gain
    below = min(linear, np.float32(KNEE * white))
    over = linear - below
    return min(below + over / (1 + over * bend), white)


@inline
def curve_numbers(curves: Array, n: int) -> tuple[Colors, Colors]:
    """Read before a loop, since the compiler cannot know that its stores leave them alone."""
    gains = curves[n, 0, 0], curves[n, 0, 1], curves[n, 0, 2]
    return gains, (curves[n, 1, 0], curves[n, 1, 1], curves[n, 1, 2])


@inline
def lit_colors(pixel: Colors, numbers: tuple[Colors, Colors], white: float) -> Colors:
    gains, bends = numbers
    linear = pixel[0] * gains[0], pixel[1] * gains[1], pixel[2] * gains[2]
    brightest = max(max(linear[0], linear[1]), linear[2])
    if not differing(brightest > np.float32(KNEE * white), fill(0)):  # as in most of an image
        return linear
    return (
        _lit(pixel[0], gains[0], bends[0], white),
        _lit(pixel[1], gains[1], bends[1], white),
        _lit(pixel[2], gains[2], bends[2], white),
    )


@jit
def _correct(image: Array, curves: Array, out: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        gain = curves[n, 0, c]
        bend = curves[n, 1, c]
        for y in range(top, end):
            for x in range(0, image.shape[3], LANES):
                store(out, (n, c, y, x), _lit(load(image, (n, c, y, x)), gain, bend, 1))


@kernel
def correct_light(image: Tensor, gains: Tensor) -> Tensor:
    source = planes(image)
    out = np.empty_like(source)
    run(_correct, source.shape, source, curves_of(gains, image), out)
    return tensor(out, image)


@jit
def _backward(
    grad: Array, image: Array, curves: Array, out: Array, sums: Array, n: int, top: int, end: int
) -> None:
    for c in range(image.shape[1]):
        gain = curves[n, 0, c]
        bend = curves[n, 1, c]
        per_room = np.float32(1 / (gain - KNEE))
        for y in range(top, end):
            grad_gain = fill(0)
            for x in range(0, image.shape[3], LANES):
                value = load(image, (n, c, y, x))
                over = max(value * gain - np.float32(KNEE), 0)
                grad_linear = load(grad, (n, c, y, x)) / ((1 + over * bend) * (1 + over * bend))
                store(out, (n, c, y, x), grad_linear * gain)
                grad_gain += grad_linear * (value - (over * per_room) * (over * per_room))
            sums[n, c, y, 0] = total(grad_gain)


@correct_light.gradient
def correct_light_gradient(grad: Tensor, needs: list[str], image: Tensor, gains: Tensor) -> Gradients:
    source = planes(image)
    out = np.empty_like(source)
    sums = np.empty((*source.shape[:3], 1), np.float32)
    run(_backward, source.shape, planes(grad), source, curves_of(gains, image), out, sums)
    return {"image": tensor(out, image), "gains": tensor(sums.sum(2, keepdims=True), image)}


@inline
def _change(y: Any, cb: Any, cr: Any, to_rgb: Array, curves: Array, n: int) -> Colors:
    r = clip(y * to_rgb[0, 0] + cb * to_rgb[0, 1] + cr * to_rgb[0, 2] + to_rgb[0, 3])
    g = clip(y * to_rgb[1, 0] + cb * to_rgb[1, 1] + cr * to_rgb[1, 2] + to_rgb[1, 3])
    b = clip(y * to_rgb[2, 0] + cb * to_rgb[2, 1] + cr * to_rgb[2, 2] + to_rgb[2, 3])
    u, v, w = lit_colors((r, g, b), curve_numbers(curves, n), 1)
    return u - r, v - g, w - b


@inline
def _changed(level: Any, change: Colors, from_rgb: Array, k: int) -> Any:
    level += change[0] * from_rgb[k, 0] + change[1] * from_rgb[k, 1] + change[2] * from_rgb[k, 2]
    return min(max(level, 0), 255)


@jit
def _correct_planes(
    luma: Array, chroma: Array, curves: Array, to_rgb: Array, from_rgb: Array, luma_out: Array,
    chroma_out: Array, n: int, first: int, end: int,
) -> None:  # fmt: skip
    """A strip owns rows of chroma, and the rows of luma that they cover."""
    _, _, height, width = luma.shape
    _, _, tall, wide = chroma.shape
    step = 1 + (tall != height)
    rows = scratch(3, width + 2 * LANES)  # the mean of the rows of luma, then Cb and Cr at their width
    for i in range(first, end):
        for x in range(0, wide, LANES):
            for c in range(2):
                value = load(chroma, (n, c, i, x))
                if wide == width:
                    put(rows, (1 + c, x), value)
                else:
                    put(rows, (1 + c, 2 * x), zip_low(value, value))
                    put(rows, (1 + c, 2 * x + LANES), zip_high(value, value))
        upper = i * step
        lower = min(upper + step, height) - 1
        for y in range(upper, lower + 1):
            for x in range(0, width, LANES):
                value = load(luma, (n, 0, y, x))
                change = _change(value, get(rows, (1, x)), get(rows, (2, x)), to_rgb, curves, n)
                store(luma_out, (n, 0, y, x), _changed(value, change, from_rgb, 0))
        for x in range(0, width, LANES):
            put(rows, (0, x), (load(luma, (n, 0, upper, x)) + load(luma, (n, 0, lower, x))) * 0.5)
        rows[0, width] = rows[0, width - 1]  # the last sample of an odd width has no partner
        for x in range(0, wide, LANES):
            cb = load(chroma, (n, 0, i, x))
            cr = load(chroma, (n, 1, i, x))
            mean = get(rows, (0, x)) if wide == width else pair_means(rows, 0, x)
            change = _change(mean, cb, cr, to_rgb, curves, n)
            store(chroma_out, (n, 0, i, x), _changed(cb, change, from_rgb, 1))
            store(chroma_out, (n, 1, i, x), _changed(cr, change, from_rgb, 2))


@kernel
def correct_light_ycbcr(
    luma: Tensor, chroma: Tensor, gains: Tensor, to_rgb: Tensor, from_rgb: Tensor
) -> tuple[Tensor, Tensor]:
    y = planes(luma)
    color = planes(chroma)
    out = np.empty_like(y), np.empty_like(color)
    given = y, color, curves_of(gains, luma), to_rgb.numpy(), from_rgb.numpy()
    run(_correct_planes, (len(y), color.shape[2], y[0].size // color.shape[2]), *given, *out)
    return tensor(out[0], luma), tensor(out[1], luma)
