"""Resampling that is mirror-symmetric, exports to ONNX and has a deterministic gradient."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.layout import flatten_batch
from ..contract.masks import Mask, fill_masked
from ..contract.pooling import avg_pool2d
from ..contract.precision import as_float, needs_grad
from ..contract.sizes import Size, has_static_size, side
from ..kernels import accelerated

Cells = tuple[int, int, int]  # size, stride, padding


def _cells(length: int, stride: int) -> Cells:
    """Cells that cover `length` symmetrically; they overlap by one if they must."""
    stride = max(1, min(stride, length))
    spare = -length % stride
    return stride + spare % 2, stride, (spare + 1) // 2


def _cell_weights(values: Tensor, dim: int, stride: Size, count: int) -> Tensor:
    """The first `count` of the same cells as a matrix, for dynamic sizes."""
    length = side(values, dim)
    step = length.clamp(max=stride).clamp(min=1)
    spare = (step - length % step) % step
    starts = torch.arange(count, device=values.device) * step - (spare + 1) // 2
    offsets = torch.arange(values.shape[dim], device=values.device) - starts[:, None]
    inside = ((offsets >= 0) & (offsets < step + spare % 2)).to(values.dtype)
    return inside / inside.sum(1, keepdim=True).clamp(min=1)


@accelerated
def average_cells(values: Tensor, rows: Cells, columns: Cells) -> Tensor:
    size, stride, padding = zip(rows, columns, strict=True)
    small = avg_pool2d(flatten_batch(as_float(values)), size, stride, padding, count_include_pad=False)
    return small.reshape(*values.shape[:-2], *small.shape[-2:])


def shrink(values: Tensor, down: int, across: int) -> Tensor:
    """Float means over cells of `down` × `across` pixels."""
    if has_static_size(values):
        return average_cells(values, _cells(values.shape[-2], down), _cells(values.shape[-1], across))
    x = as_float(values)
    rows = _cell_weights(x, -2, down, (x.shape[-2] + down - 1) // down)
    columns = _cell_weights(x, -1, across, (x.shape[-1] + across - 1) // across)
    return rows @ x @ columns.T


def shrink_valid(step: int, mask: Mask, *maps: Tensor) -> tuple[Mask, list[Tensor]]:
    """The cells of `step` pixels a side that have any valid pixel, and each map's mean over those pixels."""
    means = [shrink(fill_masked(values, mask), step, step) for values in maps]
    if mask is None:
        return None, means
    valid_fraction = shrink(mask.to(means[0]), step, step)
    return valid_fraction > 0, [mean / valid_fraction.clamp(min=1e-6) for mean in means]


def _weights(old: int, new: int, like: Tensor) -> Tensor:
    """The `(new, old)` matrix of linear interpolation."""
    source, target = (torch.arange(n, device=like.device, dtype=like.dtype) for n in (old, new))
    position = ((target + 0.5) * (old / new) - 0.5).clamp(0, old - 1)
    return (1 - (position[:, None] - source).abs()).clamp(min=0)


class _Bilinear(torch.autograd.Function):
    """torch's own backward uses atomics on CUDA, so it is not deterministic."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, height: int, width: int) -> Tensor:
        return F.interpolate(values, (height, width), mode="bilinear", align_corners=False)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, int], output: Tensor) -> None:
        ctx.height, ctx.width = inputs[0].shape[-2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        rows = _weights(ctx.height, grad.shape[-2], grad)
        columns = _weights(ctx.width, grad.shape[-1], grad)
        return rows.T @ (grad @ columns), None, None


def resize(values: Tensor, height: int, width: int) -> Tensor:
    """Bilinear resampling of a float `(..., C, H, W)` tensor."""
    resample = _Bilinear.apply if needs_grad(values) and not torch.jit.is_tracing() else _Bilinear.forward
    return resample(flatten_batch(values), height, width).reshape(*values.shape[:-2], height, width)


def thumbnail(image: Tensor, length: int) -> Tensor:
    """`image` as `length` × `length` floats: averaged over cells of whole pixels, then resized."""
    if has_static_size(image):
        return resize(shrink(image, image.shape[-2] // length, image.shape[-1] // length), length, length)
    x = as_float(image)

    def weights(dim: int) -> Tensor:
        stride = (side(x, dim) // length).clamp(min=1)
        count = (side(x, dim) + stride - 1) // stride
        slots = torch.arange(2 * length, device=x.device).to(x)
        position = ((slots[:length] + 0.5) * count / length - 0.5).clamp(min=0).minimum((count - 1).to(x))
        interpolation = (1 - (position[:, None] - slots).abs()).clamp(min=0)
        return interpolation @ _cell_weights(x, dim, stride, 2 * length)

    return weights(-2) @ x @ weights(-1).T
