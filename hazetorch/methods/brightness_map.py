"""Bi, Ren, Fu, Nie, Chen, Zhang: Image Dehazing Based on Accurate Estimation of Transmission, 2017."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..contract.checks import check_patch
from ..contract.masks import Mask, area, blank
from ..contract.precision import as_float
from ..contract.sizes import radius_for
from ..contract.steady import Steady, unchanged
from ..functional.airlight import estimate_airlight, mean_where
from ..functional.brightness import (
    detail_gain,
    find_sky,
    fuse_transmission,
    multiscale_guided_filter,
    scale_radii,
    sharpened,
    stretch,
)
from ..functional.color import luma
from ..functional.guided import guided_filter
from ..functional.histogram import first_trough
from ..functional.priors import bright_channel, dark_channel, estimate_transmission
from ..layer.base import Dehazer, Haze
from ..layer.options import Option


class _Segments(NamedTuple):
    airlight: Tensor  # the dark channel's
    fused: Tensor  # the transmission
    gain: Tensor  # on detail
    sky: Tensor


class BrightnessMap(Dehazer):
    """The dark channel, corrected by the bright channel where it fails: in skies and on white things.

    Args:
        patch_size: Odd window size in pixels; None is 15 at a 400 px short side.
        omega: Share of the haze to remove.
        t0: Least transmission.
        delta: How far below the mean of the two maps the sky's transmission lies.
        eps: Of every guided filter.
        sharpen: Gain on detail outside the sky.
        learnable: Make all of these but `patch_size` parameters.
    """

    omega = Option(high=1, zero=True)
    delta = Option(high=1, zero=True)
    eps = Option()
    sharpen = Option(zero=True)

    def __init__(
        self,
        *,
        patch_size: int | None = None,
        omega: float = 0.95,
        t0: float = 0.1,
        delta: float = 0.1,
        eps: float = 0.01,
        sharpen: float = 2.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_patch(patch_size)
        self.patch_size = patch_size
        self.omega = omega
        self.t0 = t0
        self.delta = delta
        self.eps = eps
        self.sharpen = sharpen
        self._set_learnable(learnable)

    def _segment(self, image: Tensor, mask: Mask, steady: Steady) -> _Segments:
        size = self.patch_size
        airlight = steady(estimate_airlight(image, dark_channel(image, size, mask=mask), mask=mask))
        coarse = estimate_transmission(image, airlight, patch_size=size, omega=self.omega, mask=mask).relu_()
        brightness = stretch(bright_channel(image, size, mask=mask), mask, steady)
        below = steady(first_trough(coarse, mask=mask))
        above = steady(first_trough(brightness, descending=True, mask=mask))
        fused = fuse_transmission(coarse, brightness, below, above, delta=self.delta)
        gain = detail_gain(coarse, fused, below, self.sharpen)
        sky = blank(find_sky(coarse, brightness, below, above), mask, False)
        return _Segments(airlight, fused, gain, sky)

    def sky_mask(self, image: Tensor, *, mask: Mask = None) -> Tensor:
        """Boolean `(..., 1, H, W)`: bright regions where the dark channel fails. Often empty."""
        return self._segment(*self._prepare(image, mask), unchanged).sky

    def _estimate(self, image: Tensor, mask: Mask, steady: Steady) -> Haze:
        airlight, fused, gain, sky = self._segment(image, mask, steady)
        grey = luma(image)
        # A "sky" smaller than the dark channel's own sample is a white stone or a highlight.
        pixels = image.shape[-2] * image.shape[-1] if mask is None else area(mask).clamp(min=1)
        airlight = steady(mean_where(image, sky, airlight, (pixels + 999) // 1000))
        gain = guided_filter(grey, gain, radius_for(image, None, 3), self.eps, mask=mask)
        t = multiscale_guided_filter(grey, fused, eps=self.eps, mask=mask)
        return Haze(image, t, airlight, gain=gain)

    def _restore(self, haze: Haze, mask: Mask, steady: Steady) -> Tensor:
        assert haze.gain is not None
        radiance = super()._restore(replace(haze, image=as_float(haze.image)), mask, steady)
        return sharpened(radiance, haze.gain, scale_radii(radiance)[0], self.eps, mask, haze.image.dtype)
