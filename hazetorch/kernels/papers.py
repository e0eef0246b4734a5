"""Per-pixel steps that belong to one paper each; in torch they would take a dozen passes apiece."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .pointwise import clip
from .runtime import empty, jit, planes, run, table, tensor, unit

Array = np.ndarray
_0, _HALF, _1 = np.float32(0), np.float32(0.5), np.float32(1)
_reducing = partial(jit, fastmath={"contract", "reassoc"})  # lets sums along a row use vectors


@jit
def _value_saturation(image: Array, n: int, y: int, white: np.float32, floor: float, out: Array) -> None:
    channels = image.shape[1]
    r, g, b, v, s = image[n, 0, y], image[n, channels // 2, y], image[n, channels - 1, y], out[0], out[1]
    for x in range(len(v)):
        p, q, u = np.float32(r[x]), np.float32(g[x]), np.float32(b[x])
        high, low = max(p, q, u) / white, min(p, q, u) / white
        v[x], s[x] = high, (high - low) / max(high, np.float32(floor))


@jit
def _depth(
    image: Array, white: np.float32, floor: float, theta: Array, out: Array, n: int, top: int, end: int
) -> None:
    line = np.empty((2, image.shape[3]), np.float32)
    v, s, a, b, c = line[0], line[1], theta[n, 0], theta[n, 1], theta[n, 2]
    for y in range(top, end):
        _value_saturation(image, n, y, white, floor, line)
        result = out[n, 0, y]
        for x in range(len(v)):
            result[x] = a + b * v[x] + c * s[x]


def attenuation_depth(image: Tensor, theta: Tensor, floor: float) -> Tensor:
    source = planes(image)
    out = empty(source, 1)
    run(_depth, source.shape, source, unit(source), floor, table(theta, image, 3), out)
    return tensor(out, image)


@_reducing
def _moments(
    image: Array, white: np.float32, floor: float, depth: Array, out: Array, n: int, top: int, end: int
) -> None:
    line = np.empty((2, image.shape[3]), np.float32)
    values, saturations = line[0], line[1]
    for y in range(top, end):
        _value_saturation(image, n, y, white, floor, line)
        row = depth[n, 0, y]
        count = sv = ss = sd = vv = vs = vd = s2 = s_d = dd = 0.0
        for x in range(len(row)):
            valid = (abs(row[x]) < np.inf) & (abs(saturations[x]) < np.inf)
            v = np.float64(values[x] if valid else _0)
            s = np.float64(saturations[x] if valid else _0)
            d = np.float64(row[x] if valid else _0)
            count, sv, ss, sd = count + (1.0 if valid else 0.0), sv + v, ss + s, sd + d
            vv, vs, vd, s2, s_d, dd = vv + v * v, vs + v * s, vd + v * d, s2 + s * s, s_d + s * d, dd + d * d
        for i, total in enumerate((count, sv, ss, sd, sv, vv, vs, vd, ss, vs, s2, s_d, sd, vd, s_d, dd)):
            out[n, y, i] = total


def depth_moments(image: Tensor, depth: Tensor, floor: float) -> Tensor:
    source = planes(image)
    out = np.empty((len(source), source.shape[2], 16))
    run(_moments, source.shape, source, unit(source), floor, planes(depth), out)
    return torch.from_numpy(out.sum((0, 1)).reshape(4, 4))


@jit
def _count(values: Array, out: Array, n: int, top: int, end: int) -> None:
    bins = out.shape[2]
    index = np.empty(values.shape[3], np.uint16)
    for y in range(top, end):
        row, counts = values[n, 0, y], out[n, y]
        for x in range(len(row)):
            index[x] = np.int32(min(row[x] * np.float32(bins), np.float32(bins - 1)) if row[x] > 0 else _0)
        for i in index:
            counts[i] += 1


def histogram(values: Tensor, bins: int) -> Tensor:
    source = planes(values)
    out = np.zeros((len(source), source.shape[2], bins), np.int32)
    run(_count, source.shape, source, out)
    return torch.from_numpy(out.sum(1, dtype=np.int32).reshape(*values.shape[:-3], bins))


@jit
def _fuse(
    dark: Array, bright: Array, limits: Array, floor: float, out: Array, n: int, top: int, end: int
) -> None:
    below, above, delta = limits[n, 0], limits[n, 1], limits[n, 2]
    for y in range(top, end):
        dark_row, bright_row, result = dark[n, 0, y], bright[n, 0, y], out[n, 0, y]
        for x in range(len(result)):
            t, b = dark_row[x], bright_row[x]
            blend = b + (t - b) * max(t, b) / max(t + b, np.float32(floor))
            result[x] = t if t >= below else (t + b) * _HALF - delta if b >= above else blend


def fuse(dark: Tensor, bright: Tensor, limits: tuple[float | Tensor, ...], floor: float) -> Tensor:
    source = planes(dark)
    out = empty(source, 1)
    run(_fuse, source.shape, source, planes(bright), np.hstack([table(x, dark) for x in limits]), floor, out)
    return tensor(out, dark)


@jit
def _sharpen(image: Array, low: Array, amount: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        for y in range(top, end):
            row, base, gain = image[n, c, y], low[n, c, y], amount[n, 0, y]
            for x in range(len(row)):
                base[x] = clip(base[x] + (row[x] - base[x]) * gain[x], _0, _1)


def sharpen_into(image: Tensor, low: Tensor, amount: Tensor) -> Tensor:
    """Overwrites `low`."""
    out = planes(low)
    run(_sharpen, out.shape, planes(image), out, planes(amount))
    return tensor(out, image)


@_reducing
def _reflex(image: Array, gain: Array, out: Array, sums: Array, n: int, top: int, end: int) -> None:
    for c in range(image.shape[1]):
        for y in range(top, end):
            row, result, scale, total = image[n, c, y], out[n, c, y], gain[n, c], _0
            for x in range(len(row)):
                value = clip(np.float32(row[x]) * scale, _0, _1)
                ambient = _HALF * value * value
                result[x] = value - ambient
                total += ambient
            sums[n, c, y, 0] = total / len(row)


def split_light(image: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The reflex image, and the mean of each row of the ambient one."""
    source = planes(image)
    out, sums = empty(source, source.shape[1]), np.empty((*source.shape[:3], 1), np.float32)
    run(_reflex, source.shape, source, table(gain, image, source.shape[1]) / unit(source), out, sums)
    return tensor(out, image), tensor(sums, image)
