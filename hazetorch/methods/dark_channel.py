"""He, Sun, Tang: Single Image Haze Removal Using Dark Channel Prior, CVPR 2009."""

from typing import Any

from torch import Tensor

from ..contract.checks import check_patch
from ..contract.masks import Mask
from ..functional.airlight import dark_channel_airlight
from ..functional.priors import coarse_transmission
from ..layer.base import Dehazer
from ..layer.context import Context
from ..layer.haze import Haze
from ..layer.options import Option
from ..layer.refiners import Refiner, parse_refiner, refined
from ..layer.tunable import make_learnable
from .light import AIRLIGHT, EXPOSURE, Airlight, Exposure, find_airlight, parse_airlight, parse_exposure


class DarkChannel(Dehazer):
    """The dark channel prior (He, Sun, Tang 2009): `t = 1 − omega · dark_channel(I / A)`.

    Without haze, most patches contain a value near black, so the patch minimum measures the haze.

    Args:
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        omega: The fraction of the haze to remove, in [0, 1].
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise.
        refine: A refiner for the transmission, "guided", "matting", or None.
        airlight: The atmospheric light A: the "brightest" or the "mean" of the haziest 0.1% of pixels, or a
            known level or RGB colour in (0, 1].
        exposure: A gain on the result, or "auto" to restore the mean brightness of the input.
        learnable: Make `omega`, `t0` and the refiner's options parameters.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.DarkChannel(omega=0.9)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    _takes_uint8 = True
    _call_options = {"airlight": AIRLIGHT, "exposure": EXPOSURE}
    omega = Option(0, 1)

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
        super().__init__(t0=t0)
        check_patch(patch_size)
        self.patch_size = patch_size
        self.omega = omega
        self.exposure = parse_exposure(exposure)
        self.refine = parse_refiner(refine)
        self.airlight = parse_airlight(airlight)
        if learnable:
            make_learnable(self)

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> Haze:
        size = self.patch_size
        given = context.option(self, "airlight")
        found = find_airlight(given, image, lambda pick: dark_channel_airlight(image, size, mask, pick))
        airlight = context.smoother.average("airlight", found)
        t = coarse_transmission(image, airlight, size, context.option(self, "omega"), mask)
        return Haze(refined(self.refine, image, t, mask, context), airlight)

    def _restore_options(self, haze: Haze, context: Context) -> dict[str, Any]:
        return super()._restore_options(haze, context) | {"exposure": context.option(self, "exposure")}
