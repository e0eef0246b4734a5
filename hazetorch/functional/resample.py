"""Shrinking and enlarging that is mirror-symmetric, exports to ONNX and has a deterministic gradient."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import kernels
from .contract import as_float, flat, needs_grad


def _cells(length: int, stride: int) -> tuple[int, int, int]:
    """Size, stride and padding that cover `length` symmetrically; cells overlap by one if they must."""
    stride = max(1, min(stride, length))
    spare = -length % stride
    return stride + spare % 2, stride, (spare + 1) // 2


def shrink(values: Tensor, down: int, across: int) -> Tensor:
    """Float means over cells of `down` × `across` pixels."""
    rows, columns = _cells(values.shape[-2], down), _cells(values.shape[-1], across)
    if kernels.usable(values):
        from ..kernels.resample import average_cells

        return average_cells(values, rows, columns)
    size, stride, padding = zip(rows, columns, strict=True)
    small = F.avg_pool2d(flat(as_float(values)), size, stride, padding, count_include_pad=False)
    return small.reshape(*values.shape[:-2], *small.shape[-2:])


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
        rows, columns = _weights(ctx.height, grad.shape[-2], grad), _weights(ctx.width, grad.shape[-1], grad)
        return rows.T @ (grad @ columns), None, None


def resize(values: Tensor, height: int, width: int) -> Tensor:
    """Bilinear resampling of a float `(..., C, H, W)` tensor."""
    if values.shape[-2] == height and values.shape[-1] == width:
        return values
    resample = _Bilinear.apply if needs_grad(values) else _Bilinear.forward
    return resample(flat(values), height, width).reshape(*values.shape[:-2], height, width)


def thumbnail(image: Tensor, side: int) -> Tensor:
    """`image` as `side` × `side` floats, whatever its shape."""
    height, width = image.shape[-2:]
    return resize(shrink(image, height // side, width // side), side, side)
