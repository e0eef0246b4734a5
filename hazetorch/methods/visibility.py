"""For detectors and dense fog: `Adaptive`, then exposure and local contrast as far as there was haze."""

import torch
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.masks import image_mean
from ..contract.steady import Steady
from ..functional.scattering import clamp_transmission
from ..functional.tone import Toning, plan_tones
from ..layer.options import Option
from .adaptive import Adaptive, Weights
from .adaptive.parts import Reading


class Visibility(Adaptive):
    """Shows what the haze hid, at the price of a faithful look. A clear image passes nearly unchanged.

    Args:
        strength: Scales the optical depth that is removed, and with it all else: 0 returns the input.
        contrast: Local contrast grows by at most this many times itself.
        lift: How far each neighbourhood is drawn toward mid-grey.
        t0: Least transmission; higher amplifies less noise.
        denoise, wrap, weights: As for `Adaptive`.
        learnable: Make these parameters, and let the network's weights take gradients.
    """

    contrast = Option(zero=True)
    lift = Option(high=1, zero=True)

    def __init__(
        self,
        *,
        strength: float = 1.0,
        contrast: float = 3.0,
        lift: float = 0.45,
        t0: float = 0.1,
        denoise: float | None = None,
        wrap: bool = False,
        weights: Weights = "v3",
        learnable: bool = False,
    ) -> None:
        super().__init__(strength=strength, t0=t0, denoise=denoise, wrap=wrap, weights=weights)
        self.contrast = contrast
        self.lift = lift
        self.net.requires_grad_(learnable)
        self._set_learnable(learnable)

    def _plan(self, reading: Reading, steady: Steady) -> tuple[Tensor, Scalar | None]:
        color, t, light, scene = reading
        haze = steady(image_mean(1 - t, scene))
        radiance = torch.lerp(light, color, clamp_transmission(t, self.t0).reciprocal())
        toning = Toning(radius=self.net.grid // 16)  # a neighbourhood spans a quarter of the picture's side
        curves = plan_tones(radiance, scene, toning, haze, self.contrast, self.lift)
        return torch.cat([self.net.follow_edges(color, t), light, steady.hold(curves, color)], 1), None
