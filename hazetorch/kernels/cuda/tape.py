"""The gradients of the inputs of the layers in `layers.py`. Their weights get none."""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..unet_layers import Operations
from . import layers
from .layers import Layer, times
from .maps import locate
from .runtime import WITHOUT_SPILLS, Value, launch, program

_PADDED = tl.constexpr(32)  # no plane is larger


@triton.jit
def resampling(NEW: tl.constexpr, OLD: tl.constexpr) -> Value:
    """The padded matrix that takes a line of OLD cells to one of NEW, as the network does."""
    new = tl.arange(0, _PADDED)[:, None]
    old = tl.arange(0, _PADDED)[None, :]
    exists = (new < NEW) & (old < OLD)
    if NEW > OLD:
        before, share = locate(new, OLD, NEW)
        weights = tl.maximum(1 - tl.abs(before - old + share), 0.0)
    else:
        step: tl.constexpr = OLD // NEW
        tap = old - new * step + step // 2
        weights = (exists & (tap >= 0) & (tap < 2 * step)).to(tl.float32)
        # Halving counts its padding, and quartering does not.
        weights /= 4.0 if step == 2 else tl.maximum(tl.sum(weights, 1), 1.0)[:, None]
    return tl.where(exists, weights, 0.0)


@triton.jit
def back_through(matrix: Value, grad: Value) -> Value:
    """The gradient of x, from that of `matrix · x · matrixᵀ`."""
    return times(times(tl.trans(matrix), grad), matrix)


@triton.jit
def add_to(pointer: Value, value: Value, valid: Value) -> None:
    tl.store(pointer, tl.load(pointer, valid, 0.0) + value, valid)


@program()
def _spread(
    grad: Value, out: Value, PLANES: tl.constexpr, C: tl.constexpr, NEW: tl.constexpr, OLD: tl.constexpr
) -> None:
    """A program owns one plane."""
    plane = tl.program_id(0).to(tl.int64)
    y = tl.arange(0, _PADDED)[:, None]
    x = tl.arange(0, _PADDED)[None, :]
    grad += (plane // C * PLANES + plane % C) * NEW * NEW
    given = tl.load(grad + y * NEW + x, (y < NEW) & (x < NEW), 0.0)
    add_to(
        out + plane * OLD * OLD + y * OLD + x,
        back_through(resampling(NEW, OLD), given),
        (y < OLD) & (x < OLD),
    )


def spread(grad: Tensor, out: Tensor) -> Tensor:
    """Add to `out` the gradient of features that were resampled into the first planes of `grad`'s."""
    count, channels, side, _ = out.shape
    sizes = grad.shape[1], channels, grad.shape[2], side
    launch(_spread, count * channels, grad, out, *sizes, **WITHOUT_SPILLS)
    return out


class Tape:
    """Runs layers, and later adds to the gradients of their inputs, in the reverse order."""

    def __init__(self) -> None:
        self.steps: list[Callable[[], object]] = []
        self._grads: dict[Tensor, Tensor] = {}

    def grad(self, values: Tensor) -> Tensor:
        if values not in self._grads:
            self._grads[values] = torch.zeros_like(values)
        return self._grads[values]

    def undo(self, until: int) -> None:
        """Run all steps but the first `until`."""
        while len(self.steps) > until:
            self.steps.pop()()

    @property
    def operations(self) -> Operations:
        return Operations(self._convolve, self._residual, self._merge, self._halve, self._halve)

    def _through_silu(self, out: Tensor, linear: Tensor) -> Tensor:
        return torch.ops.aten.silu_backward(self.grad(out), linear)

    def _add_transposed(self, grad: Tensor, layer: Layer, x: Tensor) -> None:
        self._grads[x] = layers.transposed(grad, layer[0], self._grads.get(x))

    def _convolve(self, x: Tensor, layer: Layer, is_residual: bool = False) -> Tensor:
        linear = layers.result_of(x, layer)
        out = layers.convolve(x, layer, after=x if is_residual else None, linear=linear)
        self.steps.append(lambda: self._add_transposed(self._through_silu(out, linear), layer, x))
        if is_residual:
            self.steps.append(lambda: self.grad(x).add_(self.grad(out)))
        return out

    def _residual(self, x: Tensor, layer: Layer) -> Tensor:
        return self._convolve(x, layer, is_residual=True)

    def _merge(self, skip: Tensor, x: Tensor, layer: Layer) -> Tensor:
        linear = torch.empty_like(skip)
        out = layers.merge(skip, x, layer, linear)

        def step() -> None:
            grad = self._through_silu(out, linear)
            self.grad(skip).add_(grad)
            self._add_transposed(spread(grad, layers.result_of(x, layer).zero_()), layer, x)

        self.steps.append(step)
        return out

    def _halve(self, x: Tensor, pooled: Tensor | None = None) -> Tensor:
        out = layers.halve(x, pooled)
        self.steps.append(lambda: spread(self.grad(out), self.grad(x)))
        return out
