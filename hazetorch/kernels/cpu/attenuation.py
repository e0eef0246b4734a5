"""The colour attenuation prior, d = θ₀ + θ₁·v + θ₂·s, and the moments of its fit.

A strip owns rows. For the fit it keeps each row's 4×4 sums of products of (1, v, s, d) apart, in float64.
"""

import numpy as np
import torch
from torch import Tensor

from .runtime import Array, empty, jit, kernel, planes, reducing, run, table, tensor, unit

_0 = np.float32(0)


@jit
def _value_saturation(image: Array, n: int, y: int, white: np.float32, floor: float, out: Array) -> None:
    channels = image.shape[1]
    r = image[n, 0, y]
    g = image[n, channels // 2, y]
    b = image[n, channels - 1, y]
    v = out[0]
    s = out[1]
    for x in range(len(v)):
        p = np.float32(r[x])
        q = np.float32(g[x])
        u = np.float32(b[x])
        high = max(p, q, u) / white
        low = min(p, q, u) / white
        has_nan = (p + q + u) * _0  # max and min drop a NaN
        v[x] = high + has_nan
        s[x] = (high - low) / max(high, np.float32(floor)) + has_nan


@jit
def _depth(
    image: Array, white: np.float32, floor: float, theta: Array, out: Array, n: int, top: int, end: int
) -> None:
    line = np.empty((2, image.shape[3]), np.float32)
    v = line[0]
    s = line[1]
    a = theta[n, 0]
    b = theta[n, 1]
    c = theta[n, 2]
    for y in range(top, end):
        _value_saturation(image, n, y, white, floor, line)
        result = out[n, 0, y]
        for x in range(len(v)):
            result[x] = a + b * v[x] + c * s[x]


@kernel
def linear_depth(image: Tensor, theta: Tensor, floor: float) -> Tensor:
    source = planes(image)
    out = empty(source, 1)
    run(_depth, source.shape, source, unit(source), floor, table(theta, image, 3), out)
    return tensor(out, image)


@reducing
def _moments(
    image: Array, white: np.float32, floor: float, limit: np.float32, depth: Array, out: Array,
    n: int, top: int, end: int,
) -> None:  # fmt: skip
    line = np.empty((2, image.shape[3]), np.float32)
    values = line[0]
    saturations = line[1]
    for y, is_far in np.ndindex(end - top, 2):
        y += top
        row = depth[n, 0, y]
        if not is_far:
            _value_saturation(image, n, y, white, floor, line)
        elif out[n, y, 0, 0] == len(row):
            continue
        count = sum_v = sum_s = sum_d = vv = vs = vd = ss = sd = dd = 0.0
        for x in range(len(row)):
            valid = (abs(row[x]) < np.inf) & (abs(saturations[x]) < np.inf) & ((row[x] > limit) == is_far)
            v = np.float64(values[x] if valid else _0)
            s = np.float64(saturations[x] if valid else _0)
            d = np.float64(row[x] if valid else _0)
            count += 1.0 if valid else 0.0
            sum_v += v
            sum_s += s
            sum_d += d
            vv += v * v
            vs += v * s
            vd += v * d
            ss += s * s
            sd += s * d
            dd += d * d
        matrix = (
            count, sum_v, sum_s, sum_d,
            sum_v, vv, vs, vd,
            sum_s, vs, ss, sd,
            sum_d, vd, sd, dd,
        )  # fmt: skip
        for i, total in enumerate(matrix):
            out[n, y, is_far, i] = total


@kernel
def sum_moments(image: Tensor, depth: Tensor, floor: float, limit: float) -> Tensor:
    source = planes(image)
    out = np.zeros((len(source), source.shape[2], 2, 16))
    run(_moments, source.shape, source, unit(source), floor, np.float32(limit), planes(depth), out)
    return torch.from_numpy(out.sum((0, 1)).reshape(2, 4, 4))
