"""The default method: a tiny network combines the priors, and the scattering model does the rest."""

from functools import cache
from importlib.resources import files

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor

from ..functional.contract import flat, per_image, unchanged
from ..functional.guided import apply_affine, fit_affine
from ..functional.resample import thumbnail
from ..functional.scattering import recover_affine
from .base import Dehazer, Haze, Steady
from .options import Option
from .prior_net import SIDE, PriorNet

_RADIUS, _EPS = 2, 1e-3  # of the guided upsampling, on the coarse map


@cache
def _shipped_weights() -> dict[str, np.ndarray]:
    return safetensors.numpy.load(files("hazetorch").joinpath("data/adaptive.safetensors").read_bytes())


class Adaptive(Dehazer):
    """Removes as much haze as it finds, and leaves clear photographs nearly alone.

    Args:
        strength: Scales the optical depth: 0 returns the input, more than 1 is bolder.
        t0: Least transmission; higher amplifies less noise.
        learnable: Make `strength` and `t0` parameters, and let the network's weights take gradients.
    """

    strength = Option(zero=True)

    def __init__(self, *, strength: float = 1.0, t0: float = 0.1, learnable: bool = False) -> None:
        super().__init__()
        self.strength, self.t0 = strength, t0
        with torch.device("meta"):  # a real initialisation would use up the caller's random numbers
            self.net = PriorNet().requires_grad_(learnable)
        self.net.load_state_dict({k: torch.tensor(v) for k, v in _shipped_weights().items()}, assign=True)
        self._set_learnable(learnable)

    def _predict(self, image: Tensor, steady: Steady) -> tuple[Tensor, Tensor]:
        """The transmission as a coarse affine model of the image's colour, and the airlight."""
        small = flat(thumbnail(image, SIDE))
        grey = image.shape[-3] == 1
        color, t, airlight = self.net(small.expand(-1, 3, -1, -1), steady)
        if grey:
            color, airlight = color[:, :1], airlight.mean(1, keepdim=True)
        t = t.clamp(min=1e-3) ** per_image(self.strength, t, "strength")
        model = fit_affine(color, t, _RADIUS, _EPS)
        return model.reshape(*image.shape[:-3], *model.shape[1:]), airlight.reshape(*image.shape[:-2], 1, 1)

    def _estimate(self, image: Tensor, steady: Steady) -> Haze:
        model, airlight = self._predict(image, steady)
        return Haze(image, apply_affine(image, model), airlight)

    def _radiance(self, image: Tensor) -> Tensor:
        return recover_affine(image, *self._predict(image, unchanged), t0=self.t0)
