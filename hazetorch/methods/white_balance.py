"""He, Wang, Xiong, Feng: Single Image Dehazing with White Balance Correction and Image Decomposition."""

from torch import Tensor

from ..functional.balance import enhance_transmission, exposure_gain, split_light, top_airlight
from ..functional.color import expose, image_mean, luma
from ..functional.contract import check_patch, patch_for, radius_for
from ..functional.guided import guided_filter
from ..functional.priors import estimate_transmission
from .base import Dehazer, Haze, Steady
from .options import Option
from .refiners import Refiner, parse_refiner


class WhiteBalance(Dehazer):
    """Make the haze white, dehaze the reflected part of the light, and set the exposure from the rest.

    The transmission and airlight of `decompose` describe that reflex image, not the input.

    Args:
        patch_size: Odd window size in pixels; None is 11 at a 400 px short side.
        omega: Share of the haze to remove.
        gamma: Gain on the detail of the transmission.
        t0: Least transmission.
        refine: A refiner, "guided" or "matting"; "paper" is the guided filter at radius 40 per 400 px.
        learnable: Make `omega`, `gamma`, `t0` and a given refiner's options parameters.
    """

    omega = Option(high=1, zero=True)
    gamma = Option(zero=True)

    def __init__(
        self,
        *,
        patch_size: int | None = None,
        omega: float = 1.0,
        gamma: float = 1.7,
        t0: float = 0.1,
        refine: Refiner | str | None = "paper",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_patch(patch_size)
        self.patch_size, self.omega, self.gamma, self.t0 = patch_size, omega, gamma, t0
        self.refine = refine if refine == "paper" else parse_refiner(refine)
        self._set_learnable(learnable)

    def _estimate(self, image: Tensor, steady: Steady) -> Haze:
        size, radius = patch_for(image, self.patch_size, 11), radius_for(image, None, 40)
        reflex, ambient = split_light(image, steady(top_airlight(image, size)))
        airlight = steady(top_airlight(reflex, size))
        t = estimate_transmission(reflex, airlight, patch_size=size, omega=self.omega)
        if self.refine is not None:
            t = self.refine(reflex, t) if callable(self.refine) else guided_filter(luma(reflex), t, radius)
        t = enhance_transmission(t, gamma=self.gamma, radius=radius)
        return Haze(reflex, t, airlight, gain=steady(exposure_gain(image_mean(reflex), ambient)))

    def _restore(self, haze: Haze, steady: Steady) -> Tensor:
        assert haze.gain is not None
        return expose(super()._restore(haze, steady), haze.gain)
