"""Square sliding windows that shrink at the border."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels
from .contract import as_float, check_count, check_map, flat, like, needs_grad, patch_for

_ONE_POOLING = 47


def _pooled_maximum(values: Tensor, size: int) -> Tensor:
    """For a GPU, where launches cost more than cached reads: one pooling an axis, or two if wide."""
    x = flat(values)
    if size <= _ONE_POOLING:
        x = F.max_pool2d(F.max_pool2d(x, (size, 1), 1, (size // 2, 0)), (1, size), 1, (0, size // 2))
        return x.reshape(values.shape)
    step = size // 9
    near, x = size - 8 * step, F.pad(x, (size // 2,) * 4, value=-math.inf)
    x = F.max_pool2d(F.max_pool2d(x, (near, 1), 1), (9, 1), 1, dilation=(step, 1))
    return F.max_pool2d(F.max_pool2d(x, (1, near), 1), (1, 9), 1, dilation=(1, step)).reshape(values.shape)


def _extremum(values: Tensor, size: int, pick: Callable[[Tensor, Tensor], Tensor], fill: float) -> Tensor:
    """For the CPU, where pooling is not vectorised: each step doubles the window along one axis."""
    ry, rx = (min(size // 2, n - 1) for n in values.shape[-2:])
    values = F.pad(values, (rx, rx, ry, ry), value=fill)
    for dim, window in ((-2, 2 * ry + 1), (-1, 2 * rx + 1)):
        span = 1
        while span < window:
            step = min(span, window - span)
            length = values.shape[dim] - step
            values = pick(values.narrow(dim, 0, length), values.narrow(dim, step, length))
            span += step
    return values


def _pool(values: Tensor, patch_size: int | None, sign: int) -> Tensor:
    check_map(values, "values")
    size, x = patch_for(values, patch_size), as_float(values)
    if kernels.usable(x):
        from ..kernels.extremum import window_minimum

        return like(window_minimum(x.unsqueeze(-3), size, gain=sign, slope=sign).squeeze(-3), values)
    if not x.is_cpu:
        size = min(size, 2 * max(x.shape[-2:]) - 1)
        return like(-_pooled_maximum(-x, size) if sign > 0 else _pooled_maximum(x, size), values)
    return like(_extremum(x, size, torch.minimum if sign > 0 else torch.maximum, sign * math.inf), values)


def min_pool(values: Tensor, patch_size: int | None = None) -> Tensor:
    """Minimum of each channel of `(..., C, H, W)` over the `patch_size` window around each pixel."""
    return _pool(values, patch_size, 1)


def max_pool(values: Tensor, patch_size: int | None = None) -> Tensor:
    """Maximum of each channel of `(..., C, H, W)` over the `patch_size` window around each pixel."""
    return _pool(values, patch_size, -1)


def _running_sums(values: Tensor, radius: int) -> Tensor:
    # Accumulating "entering minus leaving" keeps every partial sum as small as a window's. Differencing a
    # plain cumulative sum would lose, in float32, the variance that the guided filter compares with eps.
    ry, rx = (min(radius, n - 1) for n in values.shape[-2:])
    values = F.pad(values, (2 * rx + 1, rx, 2 * ry + 1, ry))
    for dim, r in ((-2, ry), (-1, rx)):
        length = values.shape[dim] - 2 * r - 1
        change = values.narrow(dim, 2 * r + 1, length) - values.narrow(dim, 0, length)
        values = change.cumsum(dim).narrow(dim, r, length - r)
    return values


class _BoxSum(torch.autograd.Function):
    """The box sum is its own adjoint, so backward is as short and as accurate as forward."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, radius: int) -> Tensor:
        return _running_sums(values, radius)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.radius = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _running_sums(grad, ctx.radius), None


def box_averager(values: Tensor, radius: int) -> Callable[[Tensor], Tensor]:
    """A box mean for maps of the size and type of `values`; its calls share one table of window areas."""

    def counts(length: int) -> Tensor:
        reach = torch.arange(0.5, length, device=values.device, dtype=values.dtype).clamp_(max=radius + 0.5)
        return reach + reach.flip(0)

    area = counts(values.shape[-2])[:, None] * counts(values.shape[-1])

    def mean(x: Tensor) -> Tensor:
        return (_BoxSum.apply(x, radius) if needs_grad(x) else _running_sums(x, radius)) / area

    return mean


def box_mean(values: Tensor, radius: int) -> Tensor:
    """Mean of each channel of `(..., C, H, W)` over (2·radius + 1)² windows, by running sums."""
    check_map(values, "values")
    check_count(radius, "radius", 0)
    x = as_float(values)
    return like(box_averager(x, radius)(x), values)
