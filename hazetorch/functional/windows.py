"""Minima and maxima over square sliding windows that shrink at the border."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.checks import check_map
from ..contract.layout import flatten_batch
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.pooling import max_pool2d
from ..contract.precision import as_float, cast_like, needs_grad
from ..contract.sizes import Size, has_static_size, patch_for, side
from ..kernels import accelerated

_ONE_POOLING = 47  # the widest window for a single pooling per axis
_STRIDES = (1, 3, 9, 27, 81, 243, 729)  # their sum is the radius of a patch at a 58,000 px short side


def _lesser(first: Tensor, second: Tensor) -> Tensor:
    """Elementwise minimum. The gradient of a tie goes to the first, as in `max_pool2d`."""
    if needs_grad(first):
        return torch.where((second < first) | second.isnan(), second, first)
    return torch.minimum(first, second)


def _by_pooling(values: Tensor, size: int) -> Tensor:
    """For a GPU, where launches cost more than cached reads: one pooling per axis, or two if wide."""
    x = -flatten_batch(values)
    size = min(size, 2 * max(values.shape[-2:]) - 1)
    if size <= _ONE_POOLING:
        x = max_pool2d(max_pool2d(x, (size, 1), 1, (size // 2, 0)), (1, size), 1, (0, size // 2))
        return -x.reshape(values.shape)
    step = size // 9
    near = size - 8 * step
    x = F.pad(x, (size // 2,) * 4, value=-math.inf)
    x = max_pool2d(max_pool2d(x, (near, 1), 1), (9, 1), 1, dilation=(step, 1))
    return -max_pool2d(max_pool2d(x, (1, near), 1), (1, 9), 1, dilation=(1, step)).reshape(values.shape)


def _by_doubling(values: Tensor, size: int) -> Tensor:
    """For the CPU, where pooling is not vectorised: each step doubles the window along one axis."""
    ry, rx = (min(size // 2, n - 1) for n in values.shape[-2:])
    values = F.pad(values, (rx, rx, ry, ry), value=math.inf)
    for dim, window in ((-2, 2 * ry + 1), (-1, 2 * rx + 1)):
        span = 1
        while span < window:
            step = min(span, window - span)
            length = values.shape[dim] - step
            values = _lesser(values.narrow(dim, 0, length), values.narrow(dim, step, length))
            span += step
    return values


def _by_gathering(values: Tensor, size: Size) -> Tensor:
    """For dynamic sizes: each step can triple the window."""
    for dim in (-2, -1):
        index = torch.arange(values.shape[dim], device=values.device)
        last = side(values, dim) - 1
        left = size // 2
        for stride in _STRIDES:
            if isinstance(left, Tensor) or left:
                step = left.clamp(max=stride) if isinstance(left, Tensor) else min(left, stride)
                before = values.index_select(dim, (index - step).clamp(min=0))
                after = values.index_select(dim, torch.minimum(index + step, last))
                values = _lesser(_lesser(before, values), after)
                left = left - step
    return values


def _slide(values: Tensor, size: Size) -> Tensor:
    if isinstance(size, Tensor) or not has_static_size(values):
        return _by_gathering(values, size)
    return _by_doubling(values, size) if values.is_cpu else _by_pooling(values, size)


@accelerated
def window_minimum(
    image: Tensor, size: Size, gain: Scalar, offset: float, slope: Scalar, mask: Mask
) -> Tensor:
    """`offset + slope · min(gain · image)` over the channels and a window's valid pixels; 0 where masked."""
    x = fill_masked(as_float(image), mask)
    if isinstance(gain, Tensor) or gain != 1:
        x = x * gain
    x = fill_masked(x.amin(-3, keepdim=True), mask, math.inf)
    x = fill_masked(_slide(x, size), mask)
    if isinstance(slope, Tensor) or (offset, slope) != (0, 1):
        x = fill_masked(x * slope + offset, mask)
    return x


def _pool(values: Tensor, patch_size: Size | None, sign: int, mask: Mask) -> Tensor:
    check_map(values, "values")
    planes = values.unsqueeze(-3)
    mask = mask_for(values, mask)
    mask = None if mask is None else mask.unsqueeze(-3).expand(planes.shape)
    pooled = window_minimum(planes, patch_for(values, patch_size), sign, 0, sign, mask)
    return cast_like(pooled.squeeze(-3), values)


def min_pool(values: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """The minimum of each channel over a window around each pixel. Windows shrink at the border.

    Args:
        values: `(..., K, H, W)`, uint8 or floats.
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A float tensor with the shape of `values`. Masked pixels are 0.

    Example:
        >>> HF.min_pool(torch.tensor([[[0.1, 0.5, 0.9]]]), patch_size=3)
        tensor([[[0.1000, 0.1000, 0.5000]]])
    """
    return _pool(values, patch_size, 1, mask)


def max_pool(values: Tensor, patch_size: Size | None = None, *, mask: Mask = None) -> Tensor:
    """The maximum of each channel over a window around each pixel. Windows shrink at the border.

    Args:
        values: `(..., K, H, W)`, uint8 or floats.
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A float tensor with the shape of `values`. Masked pixels are 0.

    Example:
        >>> HF.max_pool(torch.tensor([[[0.1, 0.5, 0.9]]]), patch_size=3)
        tensor([[[0.5000, 0.9000, 0.9000]]])
    """
    return _pool(values, patch_size, -1, mask)
