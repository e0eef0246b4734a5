"""The default method: a tiny network reads the haze from a thumbnail; the scattering model does the rest."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor

from ...contract.broadcast import Scalar, per_image
from ...contract.layout import flat
from ...contract.masks import Mask
from ...contract.precision import as_dtype, as_float
from ...contract.steady import Steady
from ...functional.airlight import AIRLIGHT_FLOOR
from ...functional.coarse import follow_faint_tints
from ...functional.color import expose
from ...functional.field import field_transmission, remove_field, remove_field_sparing_grain
from ...functional.panorama import half_turn, join_round
from ...functional.resample import resize
from ...functional.scattering import invert_scattering
from ...layer.base import Dehazer, Haze
from ...layer.light import Exposure, parse_exposure, restoring_gain
from ...layer.options import Option
from .frozen import GlowNet, PriorNet
from .network import HazeNet
from .parts import Network, Reading, Sight

Weights = Literal["v1", "v2", "v3"]
NETWORKS: dict[str, type[Network]] = {net.generation: net for net in (PriorNet, GlowNet, HazeNet)}
_GRAIN = 0.01  # the deviation of grey that `denoise=1` takes for noise. More would blur what dense haze dims
_BLOTCH = 0.03  # and the tint that it takes for a blotch


@dataclass
class Field:
    """The haze as coarse maps over a box; see `functional.field`. It holds for any strip of the picture."""

    image: Tensor
    box: Tensor
    maps: Tensor
    gain: Scalar | None
    sight: Sight  # that they were made from


class Adaptive(Dehazer):
    """Removes as much haze as it finds, and leaves clear photographs nearly alone.

    Args:
        strength: Scales the optical depth: 0 returns the input. More than 1 is bolder, and acts even where
            the network sees no haze.
        t0: Least transmission; higher amplifies less noise.
        exposure: A gain on the result, or "auto" to restore the mean brightness of the input.
        denoise: Keeps noise, and JPEG's blocks and blotches, from growing with the contrast. 0 is off, and
            more than 1 takes stronger grain for noise. The default is 1, but 0 for earlier weights.
        wrap: The picture goes all the way round, as a 360° panorama does, so its ends must meet.
        weights: "v1" gives the results of hazetorch 0.1.0, and "v2" those of 0.2.0. Loading a `state_dict`
            switches to its generation.
        learnable: Make `strength` and `t0` parameters, and let the network's weights take gradients.
    """

    strength = Option(zero=True)
    exposure: Exposure = None  # these serve layers that were pickled before they had them
    denoise: float | None = None
    wrap = False

    def __init__(
        self,
        *,
        strength: float = 1.0,
        t0: float = 0.1,
        exposure: Exposure = None,
        denoise: float | None = None,
        wrap: bool = False,
        weights: Weights = "v3",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if weights not in NETWORKS:
            raise ValueError(f"weights must be one of {', '.join(NETWORKS)}, not {weights!r}")
        if denoise is not None and not (isinstance(denoise, Real) and 0 <= denoise < math.inf):
            raise ValueError(f"denoise must be a number in [0, ∞), or None, not {denoise!r}")
        self.strength = strength
        self.t0 = t0
        self.exposure = parse_exposure(exposure)
        self.denoise = None if denoise is None else float(denoise)
        self.wrap = bool(wrap)
        self.net = NETWORKS[weights].shipped().requires_grad_(learnable)
        self._set_learnable(learnable)

    @property
    def weights(self) -> str:
        return self.net.generation

    @property
    def _denoising(self) -> float:
        return self.net.denoise if self.denoise is None else self.denoise

    def _estimate(self, image: Tensor, mask: Mask, steady: Steady) -> Field:
        box, means = self.net.glance(image, mask)
        return self._read(image, box, means, steady)

    def _read(self, image: Tensor, box: Tensor, means: Tensor, steady: Steady) -> Field:
        """The haze from the `cell_means` of a picture, of which `image` may be only a strip."""
        *batch, channels, _, _ = image.shape
        means = flat(means)
        sight = self.net.view(means, channels, steady)
        maps, gain = self._plan(self._temper(sight.reading, channels, steady), steady)
        if self.wrap:
            behind = self.net.view(half_turn(means), channels, steady)
            from_behind, _ = self._plan(self._temper(behind.reading, channels, steady), steady)
            maps = join_round(maps, half_turn(from_behind))
        if isinstance(gain, Tensor):
            gain = gain.reshape(*batch, 1, 1, 1)
        return Field(image, box, maps.reshape(*batch, *maps.shape[1:]), gain, sight)

    def _temper(self, reading: Reading, channels: int, steady: Steady) -> Reading:
        """The network's reading on one grid, in the picture's channels and at this layer's strength."""
        color, t, light, scene = reading
        if channels == 1:
            color = color[:, :1]
            light = light.mean(1, keepdim=True)
        t = steady.hold(t, color)
        light = steady.hold(resize(light, *t.shape[-2:]), color)
        if channels == 3 and self._denoising:
            light = follow_faint_tints(color, light, _BLOTCH * max(self._denoising, 1e-3), AIRLIGHT_FLOOR)
        strength = per_image(self.strength, t, "strength")
        reading = Reading(color, t, light, scene)
        return reading._replace(transmission=self.net.transmission(reading, strength, steady))

    def _plan(self, reading: Reading, steady: Steady) -> tuple[Tensor, Scalar | None]:
        """The maps for the full-size pass, and the gain after it."""
        color, t, light, scene = reading
        maps = torch.cat([self.net.follow_edges(color, t), light], 1)
        if self.exposure != "auto":
            return maps, self.exposure
        return maps, steady(restoring_gain(color, invert_scattering(color, t, light, self.t0), scene))

    def _restore(self, haze: Field, mask: Mask, steady: Steady) -> Tensor:
        if haze.gain is None:
            return self._remove(haze.image, haze, mask)
        radiance = self._remove(as_float(haze.image), haze, mask)
        return as_dtype(expose(radiance, haze.gain), haze.image.dtype)

    def _remove(self, image: Tensor, haze: Field, mask: Mask) -> Tensor:
        denoise = self._denoising
        if denoise == 0:
            return remove_field(image, haze.maps, haze.box, self.t0)
        eps = (_GRAIN * max(denoise, 1.0)) ** 2
        return remove_field_sparing_grain(image, haze.maps, haze.box, self.t0, mask, eps, min(denoise, 1.0))

    def _describe(self, haze: Field) -> Haze:
        channels = haze.image.shape[-3]
        light = haze.maps[..., channels + 1 : 2 * channels + 1, :, :].mean((-2, -1), keepdim=True)
        return Haze(haze.image, field_transmission(haze.image, haze.maps, haze.box), light)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take on the network of the generation that was stored."""
        for kind in NETWORKS.values():
            if f"{prefix}net.{kind.telltale}" in state and kind.generation != self.weights:
                self._switch_to(kind)
        super()._load_from_state_dict(state, prefix, *rest)

    def _switch_to(self, kind: type[Network]) -> None:
        present = next(self.net.parameters())
        if present.requires_grad:
            warnings.warn(
                f"the state_dict holds {kind.generation} weights, so this layer's network is replaced, and "
                f"an optimizer made before now does not train it; build it with weights={kind.generation!r}",
                stacklevel=3,
            )
        self.net = kind.shipped().to(present).requires_grad_(present.requires_grad).train(self.training)
