"""The default architecture: from a thumbnail to the transmission and the airlight."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..contract.broadcast import Scalar
from ..contract.pooling import avg_pool2d, max_pool2d
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..functional.airlight import AIRLIGHT_FLOOR
from ..functional.resample import resize
from ..functional.thumbnail import THUMBNAIL_SIDE, add_faint_chroma, cell_ranges, fit_grey_guide
from ..kernels import accelerated
from .base import Network, Prediction, Projection
from .unet import STATISTICS, decode_haze, encode_haze

CELL = 4  # thumbnail pixels per side of a grid cell
GRID = THUMBNAIL_SIDE // CELL
_MIN_LEVEL = 0.03  # darker images are mostly noise, and are not normalised further
_GUIDE_EPS = 1e-3
_DARK_CHANNEL_WEIGHT = 0.6  # fraction of the dark channel's haze that each unit of strength above 1 removes
_MAX_REMOVED = 0.92  # fraction of the darkest pixels' level that any strength may remove


def _dark_channel_transmission(prediction: Prediction) -> Tensor:
    """The transmission by the dark channel prior, which finds some haze in any image."""
    dark = (prediction.color / prediction.airlight.clamp(min=1e-3)).amin(1, keepdim=True)
    dark = -max_pool2d(-dark.clamp(max=1), 3, 1, 1)
    return 1 - _DARK_CHANNEL_WEIGHT * avg_pool2d(dark, 5, 1, 2, count_include_pad=False)


def _lowest_transmission(prediction: Prediction) -> Tensor:
    """The boundary constraint J ≥ 0: no more veil can be removed than a region's darkest pixels hold."""
    assert prediction.darkest is not None
    veil = (prediction.darkest / prediction.airlight.clamp(min=1e-3)).mean(1, keepdim=True)
    widened = max_pool2d(1 - _MAX_REMOVED * veil, 3, 1, 1)
    return avg_pool2d(widened, 3, 1, 1, count_include_pad=False)


def _predict(
    small: Tensor, valid_fraction: Tensor | None, smoother: Smoother, weights: Sequence[Tensor]
) -> Prediction:
    ranges = cell_ranges(small, CELL)
    color = ranges[:, :3].contiguous()  # or every kernel that takes it would copy it
    cell_fraction = (
        torch.ones_like(color[:, :1]) if valid_fraction is None else avg_pool2d(valid_fraction, CELL)
    )
    # The colour of the bright parts.
    white = smoother.average("white", (color.pow(4).mean((2, 3), keepdim=True) + _MIN_LEVEL**4).pow(0.25))
    down = weights[: len(weights) // 2]
    up = weights[len(weights) // 2 :]
    *features, global_features = encode_haze(ranges, white, cell_fraction, *down)
    transmission, airlight = decode_haze(
        color, white, *features, smoother.average("features", global_features), *up
    )
    valid = None if valid_fraction is None else cell_fraction > 0
    return Prediction(color, transmission, airlight, valid, darkest=ranges[:, 3:6])


class Constants(NamedTuple):
    """Those of `predict_maps`, which its kernel needs too."""

    cell: int
    min_level: float
    faint: float
    min_luma: float
    eps: float


@accelerated
def predict_maps(small: Tensor, constants: Constants, *weights: Tensor) -> tuple[Tensor, ...]:
    """The cells' colours, their transmission, and the maps of `functional.restoration`."""
    color, transmission, airlight, _, _ = _predict(small, None, NO_SMOOTHING, weights)
    transmission = transmission.clamp(max=1)
    airlight = add_faint_chroma(color, resize(airlight, GRID, GRID), constants.faint, constants.min_luma)
    return color, transmission, torch.cat([fit_grey_guide(color, transmission, constants.eps), airlight], 1)


class HazeNet(Network):
    """A three-scale U-Net. A global MLP (`judge`) modulates its decoder (`rise`) by FiLM (`steer`)."""

    grid = GRID
    heads = ("steer", "to_transmission", "to_glow", "to_tint")
    denoise = 1.0

    def __init__(self) -> None:
        super().__init__()
        self.fine = Projection(12, 16, 3)
        self.middle = nn.ModuleList([Projection(16, 32, 3), Projection(32, 32, 3)])
        self.coarse = nn.ModuleList([Projection(32 + 3, 64, 3), Projection(64, 64, 3)])
        self.judge = nn.ModuleList([Projection(2 * (32 + 3 + 64) + STATISTICS, 96), Projection(96, 96)])
        self.steer = Projection(96, 2 * 64)
        self.rise = nn.ModuleList([Projection(64, 64, 3), Projection(64, 32, 1), Projection(32, 16, 3)])
        self.to_transmission = Projection(16, 1, 1)
        self.to_glow = Projection(64, 2, 1)
        self.to_tint = Projection(96 + STATISTICS, 4)

    def _weights(self, reference: Tensor) -> list[Tensor]:
        """The encoder's weights and biases, then as many of the decoder's, cast like `reference`."""
        down = self.fine, *self.middle, *self.coarse, *self.judge
        up = self.steer, *self.rise, self.to_transmission, self.to_glow, self.to_tint
        weights: list[Any] = [values for layer in (*down, *up) for values in (layer.weight, layer.bias)]
        if (weights[0].dtype, weights[0].device) == (reference.dtype, reference.device):
            return weights
        return [values.to(reference) for values in weights]

    def forward(self, small: Tensor, valid_fraction: Tensor | None, smoother: Smoother) -> Prediction:
        return _predict(small, valid_fraction, smoother, self._weights(small))

    def predict_maps(self, small: Tensor, faint: float) -> tuple[Prediction, Tensor]:
        """The prediction at strength 1 and its maps, in one stage, for RGB without a mask or smoothing."""
        constants = Constants(CELL, _MIN_LEVEL, faint, AIRLIGHT_FLOOR, _GUIDE_EPS)
        color, transmission, maps = predict_maps(small, constants, *self._weights(small))
        return Prediction(color, transmission, maps[:, 4:]), maps

    def apply_strength(self, prediction: Prediction, strength: Scalar, smoother: Smoother) -> Tensor:
        """Scale the optical depth. Above 1, also remove haze that only the dark channel prior detects."""
        predicted = prediction.transmission.clamp(max=1)
        if not isinstance(strength, Tensor) and strength <= 1:
            return predicted if strength == 1 else predicted**strength
        excess = (strength - 1).clamp(min=0) if isinstance(strength, Tensor) else strength - 1
        eased = excess * excess / (excess + 0.1)  # smooth at strength 1, for a learnable strength
        undetected = (_dark_channel_transmission(prediction) / predicted).clamp(max=1)
        scaled = predicted**strength * undetected**eased
        bound = torch.minimum(_lowest_transmission(prediction), predicted)
        return torch.where(scaled < bound, bound, scaled)

    def guided_coefficients(self, color: Tensor, transmission: Tensor) -> Tensor:
        return fit_grey_guide(color, transmission, _GUIDE_EPS)
