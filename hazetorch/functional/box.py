"""Sums and means over square sliding windows that shrink at the border."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.checks import check_count, check_map
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.precision import as_float, cast_like, needs_grad
from ..contract.sizes import Size, has_static_size, side
from ..kernels import accelerated


def _by_blocks(values: Tensor, radius: int) -> Tensor:
    """Compute each window as the prefix sum of one block plus the suffix sum of the block before.

    No sum is longer than a window, so float32 preserves the variance that the guided filter compares with
    eps, even where cumsum adds serially, as on CUDA.
    """
    for dim in (-2, -1):
        length = values.shape[dim]
        reach = min(radius, length - 1)
        size = 2 * reach + 1
        margins = reach + 1, reach + -length % size
        padding = margins if dim == -1 else (0, 0, *margins)
        blocks = -(-length // size)
        before = values.shape[:dim]
        after = values.shape[dim:][1:]
        heads = F.pad(values, padding).reshape(*before, blocks + 1, size, *after).cumsum(dim)
        earlier, later = (heads.narrow(dim - 1, i, blocks) for i in (0, 1))
        values = (earlier.narrow(dim, size - 1, 1) - earlier).add_(later)
        values = values.reshape(*before, blocks * size, *after).narrow(dim, 0, length)
    return values


def _by_gathering(values: Tensor, radius: Size) -> Tensor:
    """For dynamic sizes: a running sum of what enters the window minus what leaves it."""
    for _ in range(2):
        index = torch.arange(values.shape[-2], device=values.device)
        last = side(values, -2) - 1
        enter = index + radius
        leave = index - radius - 1
        change = values.index_select(-2, torch.minimum(enter, last)) * (enter <= last)[:, None]
        change = change - values.index_select(-2, leave.clamp(min=0)) * (leave >= 0)[:, None]
        start = (values * (index < radius)[:, None]).sum(-2, keepdim=True)
        values = (change.cumsum(-2) + start).transpose(-2, -1)
    return values


class _BoxSum(torch.autograd.Function):
    """The box sum is its own adjoint, so backward is as short and as accurate as forward."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, radius: int) -> Tensor:
        return _by_blocks(values, radius)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.radius = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _by_blocks(grad, ctx.radius), None


@accelerated
def box_sum(values: Tensor, radius: Size) -> Tensor:
    values = as_float(values)
    # Compiled graphs always gather: on the CPU, Inductor 2.14 miscompiles the padded blocks of masked values.
    if isinstance(radius, Tensor) or torch.compiler.is_compiling() or not has_static_size(values):
        return _by_gathering(values, radius)
    return _BoxSum.apply(values, radius) if needs_grad(values) else _by_blocks(values, radius)


def box_averager(values: Tensor, radius: Size, mask: Mask = None) -> Callable[[Tensor], Tensor]:
    """A box mean over valid pixels, for maps like `values`. Its calls share the window areas."""

    def counts(dim: int) -> Tensor:
        middles = torch.arange(values.shape[dim], device=values.device, dtype=values.dtype) + 0.5
        reach = middles.clamp(max=radius + 0.5)
        return reach + reach.flip(0)

    area = counts(-2)[:, None] * counts(-1) if mask is None else box_sum(mask.to(values), radius).clamp(min=1)
    return lambda x: box_sum(fill_masked(x, mask), radius) / area


def box_mean(values: Tensor, radius: int, *, mask: Mask = None) -> Tensor:
    """The mean of each channel over a square window around each pixel.

    Windows shrink at the border. The cost does not depend on the radius.

    Args:
        values: `(..., K, H, W)`, uint8 or floats.
        radius: In pixels. The window has `2·radius + 1` pixels a side.
        mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

    Returns:
        A float tensor with the shape of `values`.

    Example:
        >>> HF.box_mean(torch.tensor([[[0.0, 3.0, 6.0]]]), radius=1)
        tensor([[[1.5000, 3.0000, 4.5000]]])
    """
    check_map(values, "values")
    check_count(radius, "radius", 0)
    x = as_float(values)
    return cast_like(box_averager(x, radius, mask_for(values, mask))(x), values)
