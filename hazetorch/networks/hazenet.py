"""The default architecture: from a thumbnail to the transmission and the airlight."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..contract.broadcast import Scalar
from ..contract.pooling import avg_pool2d, max_pool2d
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..functional.airlight import AIRLIGHT_FLOOR
from ..functional.resample import resize
from ..functional.thumbnail import (
    THUMBNAIL_SIDE,
    add_faint_chroma,
    cell_ranges,
    fit_grey_guide,
    median_of_three,
)
from ..kernels import accelerated
from ..kernels.unet_layers import STATISTICS
from .base import Network, Prediction, Projection
from .unet import decode_haze, encode_haze, run_head

CELL = 4  # thumbnail pixels per side of a grid cell
GRID = THUMBNAIL_SIDE // CELL
_MIN_LEVEL = 0.03  # darker images are mostly noise, and are not normalised further
_GUIDE_EPS = 1e-3
_LAYERS = 14  # weights and biases of the encoder, and as many of the decoder
_CLEAR_LOGIT = -3.0  # below this, a video's haze has gone
_MAX_LIGHT = 1.1  # a gain of 3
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


@accelerated
def cell_colors(ranges: Tensor, min_level: float, with_medians: bool) -> tuple[Tensor, ...]:
    """The cells' mean colours; those that the airlight follows; and the colour of the bright parts."""
    color = ranges[:, :3].contiguous()  # or every kernel that takes it would copy it
    white = (color.pow(4).mean((2, 3), keepdim=True) + min_level**4).pow(0.25)
    # Without the medians, a coloured overlay tints the airlight around it.
    return color, median_of_three(color) if with_medians else color, white


def _predict(
    small: Tensor, valid_fraction: Tensor | None, smoother: Smoother, weights: Sequence[Tensor]
) -> Prediction:
    ranges = cell_ranges(small, CELL)
    has_head = len(weights) > 2 * _LAYERS
    color, seen, white = cell_colors(ranges, _MIN_LEVEL, has_head)
    white = smoother.average("white", white)
    cell_fraction = None if valid_fraction is None else avg_pool2d(valid_fraction, CELL)
    down = weights[:_LAYERS]
    up = weights[_LAYERS : 2 * _LAYERS]
    *features, global_features = encode_haze(ranges, white, cell_fraction, *down)
    global_features = smoother.average("features", global_features)
    transmission, airlight = decode_haze(seen, white, *features, global_features, *up)
    valid = None if cell_fraction is None else cell_fraction > 0
    prediction = Prediction(color, transmission, airlight, valid, darkest=ranges[:, 3:6])
    if not has_head:
        return prediction
    logit, light = run_head(white, global_features, *weights[2 * _LAYERS :])
    return prediction._replace(logit=logit, light=light)


@accelerated
def open_gate(logit: Tensor, low: float, high: float, clear: float) -> tuple[Tensor, Tensor]:
    return ((logit.sigmoid() - low) / (high - low)).clamp(0, 1), logit < clear


class Gate(NamedTuple):
    """Between these two probabilities of haze, its removal goes from none to all."""

    low: float = 0.1
    high: float = 0.4

    def __call__(self, logit: Tensor, smoother: Smoother) -> Tensor:
        return smoother.hold("gate", *open_gate(logit, self.low, self.high, _CLEAR_LOGIT))


OPEN_GATE = Gate(-1.0, 0.0)


def gated(prediction: Prediction, amount: Tensor) -> Prediction:
    """With its optical depth and its light correction scaled by the result of a `Gate`."""
    assert prediction.light is not None
    light = prediction.light.clamp(0.0, _MAX_LIGHT) * amount
    return prediction._replace(transmission=prediction.transmission.clamp(max=1) ** amount, light=light)


class Constants(NamedTuple):
    """Those of `predict_maps`, which its kernel needs too."""

    cell: int
    min_level: float
    faint: float
    min_luma: float
    eps: float
    gate_low: float
    gate_high: float
    max_light: float


@accelerated
def gate_and_fit(
    color: Tensor,
    transmission: Tensor,
    airlight: Tensor,
    light: Tensor | None,
    amount: Tensor | None,
    constants: Constants,
) -> tuple[Tensor, ...]:
    """The gated transmission, the maps of `functional.restoration`, and the gated `light`, for RGB."""
    if amount is None:
        transmission = transmission.clamp(max=1)
        light = torch.zeros_like(color[..., :1, :1])
    else:
        found = gated(Prediction(color, transmission, airlight, light=light), amount)
        transmission = found.transmission
        light = found.light
    assert light is not None
    airlight = airlight if airlight.shape[-1] == GRID else resize(airlight, GRID, GRID)
    airlight = add_faint_chroma(color, airlight, constants.faint, constants.min_luma)
    return transmission, torch.cat([fit_grey_guide(color, transmission, constants.eps), airlight], 1), light


def _finish(found: Prediction, constants: Constants, smoother: Smoother) -> tuple[Tensor, ...]:
    gate = Gate(constants.gate_low, constants.gate_high)
    amount = None if found.logit is None else gate(found.logit, smoother)
    return found.color, *gate_and_fit(
        found.color, found.transmission, found.airlight, found.light, amount, constants
    )


@accelerated
def predict_maps(small: Tensor, constants: Constants, *weights: Tensor) -> tuple[Tensor, ...]:
    """The cells' colours, and the results of `gate_and_fit`."""
    return _finish(_predict(small, None, NO_SMOOTHING, weights), constants, NO_SMOOTHING)


def smoothed(found: Prediction, smoother: Smoother) -> Prediction:
    """With both maps on one grid."""
    t = smoother.average_map("transmission", found.transmission, found.color)
    airlight = smoother.average_map("airlight", resize(found.airlight, *t.shape[-2:]), found.color)
    return found._replace(transmission=t, airlight=airlight)


class HazeNet(Network):
    """A three-scale U-Net. A global MLP (`judge`) modulates its decoder (`rise`) by FiLM (`steer`)."""

    grid = GRID
    heads: ClassVar[tuple[str, ...]] = ("steer", "to_transmission", "to_glow", "to_tint")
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

    def _head_weights(self) -> list[Tensor]:
        return []

    def _weights(self, reference: Tensor) -> list[Tensor]:
        """The encoder's weights and biases, the decoder's and the head's, cast like `reference`."""
        down = self.fine, *self.middle, *self.coarse, *self.judge
        up = self.steer, *self.rise, self.to_transmission, self.to_glow, self.to_tint
        weights: list[Any] = [values for layer in (*down, *up) for values in layer.tensors()]
        weights += self._head_weights()
        if (weights[0].dtype, weights[0].device) == (reference.dtype, reference.device):
            return weights
        return [values.to(reference) for values in weights]

    def forward(self, small: Tensor, valid_fraction: Tensor | None, smoother: Smoother) -> Prediction:
        return _predict(small, valid_fraction, smoother, self._weights(small))

    def predict_maps(
        self, small: Tensor, faint: float, gate: Gate, smoother: Smoother
    ) -> tuple[Prediction, Tensor]:
        """The gated prediction at strength 1 and its maps in few stages, for RGB without a mask."""
        constants = Constants(CELL, _MIN_LEVEL, faint, AIRLIGHT_FLOOR, _GUIDE_EPS, *gate, _MAX_LIGHT)
        if smoother is NO_SMOOTHING:
            found = predict_maps(small, constants, *self._weights(small))
        else:
            raw = _predict(small, None, smoother, self._weights(small))
            found = _finish(smoothed(raw, smoother), constants, smoother)
        color, transmission, maps, light = found
        return Prediction(color, transmission, maps[:, 4:], light=light if self.has_head else None), maps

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


class GatedHazeNet(HazeNet):
    """`HazeNet`, with a head that says whether there is haze, and what light the result needs.

    The head's weights are buffers. So its parameters are those of `HazeNet`, and an optimizer fits both.
    """

    heads = (*HazeNet.heads, "head.1")
    has_head = True

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.ModuleList(
            [Projection(96 + STATISTICS, 48, fixed=True), Projection(48, 5, fixed=True)]
        )

    def _head_weights(self) -> list[Tensor]:
        head: Any = self.head
        weights = [values for layer in head for values in layer.tensors()]
        # DDP overwrites buffers before each call, which the backward pass of an earlier call may need.
        may_be_overwritten = torch.is_grad_enabled() and dist.is_available() and dist.is_initialized()
        return [values.clone() for values in weights] if may_be_overwritten else weights
