"""A gain with a shoulder, and its derivatives; `cpu/light.py` has the formula."""

import triton
import triton.language as tl
from torch import Tensor

from .. import geometry
from .runtime import Value, dense, greater, lesser

KNEE = tl.constexpr(geometry.KNEE)


def each_channel(gains: Tensor | None, image: Tensor) -> Tensor | None:
    return None if gains is None else dense(gains.expand(*image.shape[:-2], 1, 1))


@triton.jit
def gains_of(gains: Value, n: Value, C: tl.constexpr) -> Value:
    return tl.load(gains + n * C), tl.load(gains + n * C + C // 2), tl.load(gains + n * C + C - 1)


@triton.jit
def _shoulder(value: Value, gain: Value) -> Value:
    """How far the product is above the knee, and what that is divided by."""
    over = greater(value * gain - KNEE, 0.0)
    return over, 1 + over * ((gain - 1) / ((gain - KNEE) * (1 - KNEE)))


@triton.jit
def lit(value: Value, gain: Value) -> Value:
    over, divisor = _shoulder(value, gain)
    return lesser(value * gain - over * (divisor - 1) / divisor, 1.0)


@triton.jit
def through_light(grad: Value, value: Value, gain: Value) -> Value:
    """The gradients of the value and of the gain."""
    over, divisor = _shoulder(value, gain)
    grad_linear = grad / (divisor * divisor)
    share = over / (gain - KNEE)
    return grad_linear * gain, grad_linear * (value - share * share)
