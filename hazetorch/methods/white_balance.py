"""He, Wang, Xiong, Feng: Single Image Dehazing with White Balance Correction and Image Decomposition."""

from dataclasses import dataclass

from torch import Tensor

from ..contract.broadcast import per_channel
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
from ..functional.scattering import transmission_map
from ..layer.base import Dehazer
from ..layer.haze import Haze
from ..layer.options import Option, make_learnable
from ..layer.refiners import Refiner, parse_refiner, refined
from ..layer.temporal import smoother_of

_CELLS_PER_RADIUS = 15  # for `subsample=None`; `gamma` amplifies the filter's error


@dataclass(frozen=True, eq=False, kw_only=True)
class _ReflexHaze(Haze):
    """The transmission and the airlight are those of the reflex image."""

    white: Tensor  # the input's airlight, which white balance maps to 1
    gain: Tensor  # the exposure after restoring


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

    _haze_type = _ReflexHaze
    _takes_uint8 = True
    omega = Option(high=1, zero=True)
    gamma = Option(zero=True)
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

    def estimate(self, image: Tensor, *, mask: Mask = None) -> Haze:
        smoother = smoother_of(self)
        size = patch_for(image, self.patch_size, 11)
        radius = radius_for(image, None, 40)
        white = smoother.average(float_top_airlight(image, size, mask))
        reflex, ambient = float_split_light(image, white, mask)
        airlight = smoother.average(float_top_airlight(reflex, size, mask))
        t = estimate_transmission(reflex, airlight, patch_size=size, omega=self.omega, mask=mask)
        if isinstance(self.refine, str):
            cell = cell_for(radius, self.subsample, _CELLS_PER_RADIUS)
            t = mean_guided_filter(reflex, t, (radius,), cell, 1e-3, mask, use_luma=True)
        else:
            t = refined(self.refine, reflex, t, mask)
        t = enhance_transmission(t, gamma=self.gamma, radius=radius, subsample=self.subsample, mask=mask)
        gain = smoother.average(exposure_gain(image_mean(reflex, mask), ambient))
        return _ReflexHaze(t, airlight, white=white, gain=gain)

    def _restore(self, image: Tensor, haze: _ReflexHaze, mask: Mask) -> Tensor:
        t = transmission_map(image, haze.transmission)
        white = per_channel(haze.white, image)
        return restore_reflex(image, white, t, per_channel(haze.airlight, image), self.t0, haze.gain)
