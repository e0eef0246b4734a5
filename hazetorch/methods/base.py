"""What every method shares: the tensor contract, and the way from an estimate of the haze to a scene."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from ..functional.airlight import estimate_airlight
from ..functional.contract import (
    Steady,
    as_dtype,
    as_float,
    check_image,
    full_precision,
    like,
    per_channel,
    planar,
    unchanged,
)
from ..functional.scattering import clamp_transmission, depth_from_transmission, recover_radiance
from .options import Option, Tunable

Airlight = Literal["brightest", "mean"] | float | tuple[float, ...]


class Scene(NamedTuple):
    """A hazy image taken apart. Maps are float, even for a uint8 image."""

    radiance: Tensor  # (..., C, H, W), what `forward` returns
    transmission: Tensor  # (..., 1, H, W), in [t0, 1]
    airlight: Tensor  # (..., C, 1, 1)
    depth: Tensor  # (..., 1, H, W), up to scale


@dataclass
class Haze:
    """A method's estimate. `image` is the input, or what the method dehazes in its place."""

    image: Tensor
    transmission: Tensor
    airlight: Tensor
    depth: Tensor | None = None
    gain: Tensor | None = None


class Dehazer(Tunable):
    """Base of all methods. Calling one maps `(..., C, H, W)` to the same shape, dtype and device."""

    t0 = Option(high=1)

    def _estimate(self, image: Tensor, steady: Steady) -> Haze:
        """Estimate the haze, passing each whole-image statistic through `steady` for video to smooth."""
        raise NotImplementedError

    def _restore(self, haze: Haze, steady: Steady) -> Tensor:
        return recover_radiance(haze.image, haze.transmission, haze.airlight, t0=self.t0)

    def _radiance(self, image: Tensor) -> Tensor:
        return self._restore(self._estimate(image, unchanged), unchanged)

    def _prepare(self, image: Tensor) -> Tensor:
        check_image(image)
        image = planar(image)
        # The kernels read uint8 as it is; torch would convert it again at every stage.
        return image if kernels.usable(image, *self.parameters()) else as_float(image)

    def forward(self, image: Tensor) -> Tensor:
        """The image without its haze."""
        prepared = self._prepare(image)
        with full_precision(image):
            return as_dtype(self._radiance(prepared), image.dtype)

    def decompose(self, image: Tensor) -> Scene:
        """The image without its haze, and the haze."""
        prepared = self._prepare(image)
        with full_precision(image):
            haze = self._estimate(prepared, unchanged)
            radiance = as_dtype(self._restore(haze, unchanged), image.dtype)
            t = clamp_transmission(haze.transmission, self.t0)
            depth = depth_from_transmission(t) if haze.depth is None else haze.depth
        return Scene(radiance, like(t, image), like(haze.airlight, image), like(depth, image))


def parse_airlight(airlight: Airlight) -> Airlight:
    """The `airlight` option checked, with a given colour as a tuple."""
    if isinstance(airlight, str) and airlight in ("brightest", "mean"):
        return airlight
    levels = airlight
    if not isinstance(airlight, str) and (isinstance(airlight, Real) or hasattr(airlight, "__len__")):
        levels = tuple(torch.as_tensor(airlight, dtype=torch.float64, device="cpu").flatten().tolist())
    if not isinstance(levels, tuple) or len(levels) not in (1, 3) or not all(0 < v <= 1 for v in levels):
        raise ValueError(
            f"airlight must be 'brightest', 'mean', or 1 or 3 levels in (0, 1], not {airlight!r}"
        )
    return levels


def find_airlight(option: Airlight, image: Tensor, score: Callable[[], Tensor]) -> Tensor:
    """The given airlight, or else an estimate from the pixels that `score()` ranks haziest."""
    if isinstance(option, str):
        return estimate_airlight(image, score(), pick=option)
    return per_channel(option, image)
