"""The convolutions and the constants of the default network, which torch, Numba and Triton all read."""

from collections.abc import Callable
from typing import Any, NamedTuple

STATISTICS = 6  # the last global features, which are measured and not learned: white level and soft minimum

# These bring the inputs near a mean of 0 and a deviation of 1.
MAX_RANGE = 2.0  # in white levels
RANGE_GAIN = 3.0
WHITE_GAIN = 4.0
OFFSET = -2.0
LOG_FLOOR = 0.015
LOG_OFFSET = 1.5
# A soft minimum is the logarithm of the mean of exp(SOFTNESS · x), over a divisor.
SOFTNESS = -30.0
LOCAL_DIVISOR = -10.0
GLOBAL_DIVISOR = -5.0
# The range of the transmission exceeds 1, so that clear air does not need a saturated sigmoid.
T_LOW = 0.15
T_SPAN = 0.95
MAX_TINT = 3.0  # a logarithm


class Operations(NamedTuple):
    """A back end's layers, on features of its own form. A `layer` is a weight and a bias."""

    convolve: Callable[..., Any]  # (x, layer): silu(conv(x))
    residual: Callable[..., Any]  # (x, layer): x + silu(conv(x))
    merge: Callable[..., Any]  # (skip, x, layer): silu(skip + conv(x), enlarged)
    halve: Callable[..., Any]  # (x): means over 4×4 windows, two apart
    halve_and_join: Callable[..., Any]  # (x, minima): the same, followed by the planes of the soft minima


def unet_for(operations: Operations) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The encoder's convolutions and the decoder's, as functions that Numba can compile."""
    convolve, residual, merge, halve, halve_and_join = operations

    def contract(inputs: Any, minima: Any, layers: Any) -> tuple[Any, ...]:
        conv_fine, down_middle, conv_middle, down_coarse, conv_coarse = layers
        fine = convolve(inputs, conv_fine)
        middle = residual(convolve(halve(fine), down_middle), conv_middle)
        pooled = halve_and_join(middle, minima)
        coarse = residual(convolve(pooled, down_coarse), conv_coarse)
        return fine, middle, pooled, coarse

    def expand(fine: Any, middle: Any, coarse: Any, layers: Any) -> tuple[Any, ...]:
        conv_coarse, up_middle, up_fine = layers
        coarse = residual(coarse, conv_coarse)
        return merge(fine, merge(middle, coarse, up_middle), up_fine), coarse

    return contract, expand
