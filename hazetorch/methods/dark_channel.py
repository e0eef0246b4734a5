"""He, Sun, Tang: Single Image Haze Removal Using Dark Channel Prior, CVPR 2009."""

from torch import Tensor

from ..contract.checks import check_patch
from ..contract.masks import Mask
from ..contract.precision import as_float
from ..contract.steady import Steady
from ..functional.color import expose
from ..functional.priors import dark_channel, estimate_transmission
from ..layer.base import Dehazer, Haze
from ..layer.light import Airlight, Exposure, find_airlight, parse_airlight, parse_exposure, restoring_gain
from ..layer.options import Option
from ..layer.refiners import Refiner, parse_refiner, refined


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
        exposure: Exposure = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_patch(patch_size)
        self.patch_size = patch_size
        self.omega = omega
        self.t0 = t0
        self.exposure = parse_exposure(exposure)
        self.refine = parse_refiner(refine)
        self.airlight = parse_airlight(airlight)
        self._set_learnable(learnable)

    def _estimate(self, image: Tensor, mask: Mask, steady: Steady) -> Haze:
        size = self.patch_size
        found = find_airlight(self.airlight, image, mask, lambda: dark_channel(image, size, mask=mask))
        airlight = steady(found)
        t = estimate_transmission(image, airlight, patch_size=size, omega=self.omega, mask=mask)
        t = refined(self.refine, image, t, mask)
        return Haze(image if self.exposure is None else as_float(image), t, airlight)

    def _restore(self, haze: Haze, mask: Mask, steady: Steady) -> Tensor:
        radiance = super()._restore(haze, mask, steady)
        if self.exposure == "auto":
            return expose(radiance, steady(restoring_gain(haze.image, radiance, mask)))
        return radiance if self.exposure is None else expose(radiance, self.exposure)
