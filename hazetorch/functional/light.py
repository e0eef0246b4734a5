"""Exposure and white balance: a gain of at least 1 for each channel, with a shoulder for highlights."""

from torch import Tensor

from ..kernels import accelerated
from ..kernels.geometry import KNEE


@accelerated
def correct_light(image: Tensor, gains: Tensor) -> Tensor:
    """For floats in [0, 1], and `gains` of `(..., C, 1, 1)`. It is linear up to `KNEE`, and maps 1 to 1."""
    linear = image * gains
    over = (linear - KNEE).relu()
    bend = (gains - 1) / ((1 - KNEE) * (gains - KNEE))
    result = linear - over * over * bend / (1 + over * bend)
    return result - (result - 1).relu().detach()  # rounding may pass 1
