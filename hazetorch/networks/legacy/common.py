"""What v1 and v2 share."""

from collections.abc import Callable

from torch import Tensor

from ...contract.broadcast import Scalar
from ...contract.smoothing import Smoother
from ...functional.guided import fit_affine
from ...functional.thumbnail import THUMBNAIL_SIDE
from ..base import Network, Prediction


class LegacyNetwork(Network):
    grid = THUMBNAIL_SIDE // 2
    denoise = 0.0

    def apply_strength(self, prediction: Prediction, strength: Scalar, smoother: Smoother) -> Tensor:
        return prediction.transmission.clamp(min=1e-3) ** strength

    def guided_coefficients(self, color: Tensor, transmission: Tensor) -> Tensor:
        return fit_affine(color, transmission, 2, 1e-3, None)


def halve(values: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """`pick` over each 2×2 cell."""
    values = pick(values[..., ::2, :], values[..., 1::2, :])
    return pick(values[..., ::2], values[..., 1::2])


def valid_cells(valid_fraction: Tensor | None) -> Tensor | None:
    """The cells, at half the size of `valid_fraction`, that have any valid pixel."""
    return None if valid_fraction is None else halve(valid_fraction, Tensor.add) > 0
