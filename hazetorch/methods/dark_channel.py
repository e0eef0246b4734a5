"""He, Sun, Tang: Single Image Haze Removal Using Dark Channel Prior, CVPR 2009."""

import math
from numbers import Real
from typing import Literal

from torch import Tensor

from ..functional.color import expose, image_mean
from ..functional.contract import as_float, check_patch
from ..functional.priors import dark_channel, estimate_transmission
from ..functional.scattering import recover_radiance
from .base import Airlight, Dehazer, Haze, Steady, find_airlight, parse_airlight
from .options import Option
from .refiners import Refiner, parse_refiner


class DarkChannel(Dehazer):
    """Clear patches hold a near-black value, so haze is what lifts it: `t = 1 − omega · dark(I / A)`.

    Args:
        patch_size: Odd window size in pixels; None is 15 at a 400 px short side.
        omega: Share of the haze to remove.
        t0: Least transmission; higher amplifies less noise.
        refine: A refiner, "guided", "matting", or None.
        airlight: "brightest" or "mean" of the haziest 0.1% of pixels, or a known level or RGB colour.
        exposure: A gain on the result, or "auto" to restore the mean brightness of the input.
        learnable: Make `omega`, `t0` and the refiner's options parameters.
    """

    omega = Option(high=1, zero=True)

    def __init__(
        self,
        *,
        patch_size: int | None = None,
        omega: float = 0.95,
        t0: float = 0.1,
        refine: Refiner | str | None = "guided",
        airlight: Airlight = "brightest",
        exposure: float | Literal["auto"] | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_patch(patch_size)
        if exposure not in (None, "auto") and not (isinstance(exposure, Real) and 0 < exposure < math.inf):
            raise ValueError(f"exposure must be a positive gain, 'auto' or None, not {exposure!r}")
        self.patch_size, self.omega, self.t0, self.exposure = patch_size, omega, t0, exposure
        self.refine, self.airlight = parse_refiner(refine), parse_airlight(airlight)
        self._set_learnable(learnable)

    def _estimate(self, image: Tensor, steady: Steady) -> Haze:
        airlight = steady(find_airlight(self.airlight, image, lambda: dark_channel(image, self.patch_size)))
        t = estimate_transmission(image, airlight, patch_size=self.patch_size, omega=self.omega)
        return Haze(image, t if self.refine is None else self.refine(image, t), airlight)

    def _restore(self, haze: Haze, steady: Steady) -> Tensor:
        if self.exposure is None:
            return super()._restore(haze, steady)
        image = as_float(haze.image)
        radiance = recover_radiance(image, haze.transmission, haze.airlight, t0=self.t0)
        if self.exposure == "auto":
            return expose(radiance, steady(image_mean(image) / image_mean(radiance).clamp(min=1 / 255)))
        return expose(radiance, self.exposure)
