"""He, Wang, Xiong, Feng: Single Image Dehazing with White Balance Correction and Image Decomposition."""

from dataclasses import dataclass

from torch import Tensor

from ..contract.broadcast import per_channel, per_image
from ..contract.checks import check_count, check_patch
from ..contract.masks import Mask, image_mean
from ..contract.sizes import patch_for, radius_for
from ..functional.balance import (
    enhance_transmission,
    exposure_gain,
    float_split_light,
    float_top_airlight,
    restore_reflex,
)
from ..functional.guided import cell_for, mean_guided_filter
from ..functional.priors import estimate_transmission
from ..layer.base import Dehazer
from ..layer.context import Context
from ..layer.haze import Haze
from ..layer.options import Option
from ..layer.refiners import Refiner, parse_refiner, refined
from ..layer.tunable import make_learnable

_CELLS_PER_RADIUS = 15  # for `subsample=None`; `gamma` amplifies the filter's error


@dataclass(frozen=True, eq=False, kw_only=True)
class _ReflexHaze(Haze):
    """The transmission and the airlight are those of the reflex image."""

    white: Tensor  # the input's airlight, which white balance maps to 1
    gain: Tensor  # the exposure after restoring

    def _invert(self, image: Tensor, mask: Mask) -> Tensor:
        white = per_channel(self.white, image)
        airlight = per_channel(self.airlight, image)
        t0 = per_image(self.t0, image, "t0")
        return restore_reflex(image, white, self._transmission(image), airlight, t0, self.gain)


class WhiteBalance(Dehazer):
    """White balance correction and image decomposition (He, Wang, Xiong, Feng 2012).

    It balances the image so that the atmospheric light is white, dehazes the reflex image of
    `functional.split_light` by the dark channel prior, and sets the exposure from the ambient image. The
    estimated transmission and airlight describe the reflex image, not the input.

    Args:
        patch_size: The window's side in pixels, odd. None is 11 at a short side of 400.
        omega: The fraction of the haze to remove, in [0, 1].
        gamma: The gain on the detail of the transmission.
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise.
        refine: A refiner, "guided", "matting", or None. "paper" is the guided filter with a radius of 40 at a
            short side of 400.
        subsample: As for `GuidedFilter`, for the "paper" refiner and the transmission's smooth layer.
        learnable: Make `omega`, `gamma`, `t0` and a given refiner's options parameters.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.WhiteBalance(gamma=1.5)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    _takes_uint8 = True
    omega = Option(0, 1)
    gamma = Option()
    subsample: int | None = 1  # for layers that were stored before this option existed

    def __init__(
        self,
        *,
        patch_size: int | None = None,
        omega: float = 1.0,
        gamma: float = 1.7,
        t0: float = 0.1,
        refine: Refiner | str | None = "paper",
        subsample: int | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(t0=t0)
        check_patch(patch_size)
        check_count(subsample, "subsample", 1)
        self.patch_size = patch_size
        self.omega = omega
        self.gamma = gamma
        self.subsample = subsample
        self.refine = refine if refine == "paper" else parse_refiner(refine)
        if learnable:
            make_learnable(self)

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> Haze:
        smoother = context.smoother
        size = patch_for(image, self.patch_size, 11)
        radius = radius_for(image, None, 40)
        white = smoother.average("white", float_top_airlight(image, size, mask))
        reflex, ambient = float_split_light(image, white, mask)
        airlight = smoother.average("airlight", float_top_airlight(reflex, size, mask))
        omega = context.option(self, "omega")
        t = estimate_transmission(reflex, airlight, patch_size=size, omega=omega, mask=mask)
        if isinstance(self.refine, str):
            cell = cell_for(radius, self.subsample, _CELLS_PER_RADIUS)
            t = mean_guided_filter(reflex, t, (radius,), cell, 1e-3, mask, use_luma=True)
        else:
            t = refined(self.refine, reflex, t, mask, context)
        gamma = context.option(self, "gamma")
        t = enhance_transmission(t, gamma=gamma, radius=radius, subsample=self.subsample, mask=mask)
        gain = smoother.average("gain", exposure_gain(image_mean(reflex, mask), ambient))
        return _ReflexHaze(t, airlight, white=white, gain=gain)
