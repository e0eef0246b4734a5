"""Per-pixel stages, each one pass that reads uint8 or float32 directly."""

import numpy as np
from torch import Tensor

from .runtime import empty, jit, planes, run, table, tensor, unit

Array = np.ndarray


@jit
def clip(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    value = low if value < low else value
    return high if value > high else value


@jit
def _mix(image: Array, weights: Array, out: Array, n: int, top: int, end: int) -> None:
    u, v, w = weights[0], weights[1], weights[2]
    for y in range(top, end):
        r, g, b, result = image[n, 0, y], image[n, 1, y], image[n, 2, y], out[n, 0, y]
        for x in range(len(result)):
            result[x] = u * np.float32(r[x]) + v * np.float32(g[x]) + w * np.float32(b[x])


def mix(image: Tensor, weights: tuple[float, float, float]) -> Tensor:
    """A weighted sum of the three channels."""
    source = planes(image)
    out = empty(source, 1)
    run(_mix, source.shape, source, np.array(weights, np.float32) / unit(source), out)
    return tensor(out, image)


@jit
def recover_row(
    image: Array, t: Array, light: Array, t0: Array, white: np.float32, out: Array, n: int, y: int
) -> None:
    """Invert the scattering model on one row, using up the row of transmission `t`."""
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    floor = max(t0[n, 0], np.float32(1e-6)) if white > 1 else t0[n, 0]  # so that int32 cannot overflow
    for x in range(len(t)):
        t[x] = one / clip(t[x], floor, one) - one
    for c in range(image.shape[1]):
        source, result, a = image[n, c, y], out[n, c, y], light[n, c] * white
        if white > 1:
            for x in range(len(t)):  # clipping integers compiles to a saturating pack
                value = np.float32(source[x])
                result[x] = min(max(np.int32(value + (value - a) * t[x] + half), np.int32(0)), np.int32(255))
        else:
            for x in range(len(t)):
                value = np.float32(source[x])
                result[x] = clip(value + (value - a) * t[x], zero, one)


@jit
def _recover(
    image: Array, t: Array, light: Array, t0: Array, white: np.float32, out: Array, n: int, top: int, end: int
) -> None:
    row = np.empty(image.shape[3], np.float32)
    for y in range(top, end):
        source = t[n, 0, y]
        for x in range(len(row)):
            row[x] = source[x]
        recover_row(image, row, light, t0, white, out, n, y)


def recover(image: Tensor, transmission: Tensor, airlight: Tensor, t0: float | Tensor) -> Tensor:
    """The scattering model inverted, clipped, in the dtype of `image`."""
    source = planes(image)
    out = empty(source, source.shape[1], source.dtype)
    light = table(airlight, image, source.shape[1])
    run(_recover, source.shape, source, planes(transmission), light, table(t0, image), unit(source), out)
    return tensor(out, image)


@jit
def _rescale(
    image: Array, white: np.float32, new_white: np.float32, out: Array, n: int, top: int, end: int
) -> None:
    for c in range(image.shape[1]):
        source, result = image[n, c, top:end].ravel(), out[n, c, top:end].ravel()
        if new_white > 1:
            for x in range(len(result)):
                result[x] = clip(np.float32(source[x]) * new_white, np.float32(0), new_white) + np.float32(
                    0.5
                )
        else:
            for x in range(len(result)):
                result[x] = np.float32(source[x]) / white


@jit
def _expose(image: Array, gain: Array, out: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        source, result, scale = image[n, c, top:end].ravel(), out[n, c, top:end].ravel(), gain[n, 0]
        for x in range(len(result)):
            result[x] = clip(source[x] * scale, np.float32(0), np.float32(1))


def expose(image: Tensor, gain: float | Tensor) -> Tensor:
    """A float32 image times a gain, clipped."""
    source = planes(image)
    out = empty(source, source.shape[1])
    run(_expose, source.shape, source, table(gain, image), out)
    return tensor(out, image)


def convert(image: Tensor) -> Tensor:
    """uint8 to float32, or float32 to rounded uint8."""
    source = planes(image)
    out = empty(source, source.shape[1], np.float32 if source.dtype == np.uint8 else np.uint8)
    run(_rescale, source.shape, source, unit(source), unit(out), out)
    return tensor(out, image)
