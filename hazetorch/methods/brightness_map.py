"""Bi, Ren, Fu, Nie, Chen, Zhang: Image Dehazing Based on Accurate Estimation of Transmission, 2017."""

import torch
from torch import Tensor

from ..functional.airlight import estimate_airlight, masked_mean
from ..functional.brightness import (
    fuse_transmission,
    multiscale_guided_filter,
    scale_radii,
    stretch,
    unsharp_mask,
)
from ..functional.color import luma
from ..functional.contract import as_float, check_patch, radius_for
from ..functional.guided import guided_filter
from ..functional.histogram import first_trough
from ..functional.priors import bright_channel, dark_channel, estimate_transmission
from .base import Dehazer, Haze, Steady, unchanged
from .options import Option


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
        self.patch_size, self.omega, self.t0 = patch_size, omega, t0
        self.delta, self.eps, self.sharpen = delta, eps, sharpen
        self._set_learnable(learnable)

    def _segment(self, image: Tensor, steady: Steady) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The first airlight, the fused transmission, where the dark channel fails, and the sky."""
        airlight = steady(estimate_airlight(image, dark_channel(image, self.patch_size)))
        coarse = estimate_transmission(image, airlight, patch_size=self.patch_size, omega=self.omega).relu()
        brightness = stretch(bright_channel(image, self.patch_size), steady)
        below, above = steady(first_trough(coarse)), steady(first_trough(brightness, descending=True))
        fused, fails = fuse_transmission(coarse, brightness, below, above, delta=self.delta), coarse < below
        return airlight, fused, fails, fails & (brightness >= above)

    def sky_mask(self, image: Tensor) -> Tensor:
        """Boolean `(..., 1, H, W)`: bright regions where the dark channel fails. Often empty."""
        return self._segment(self._prepare(image), unchanged)[3]

    def _estimate(self, image: Tensor, steady: Steady) -> Haze:
        airlight, fused, fails, sky = self._segment(image, steady)
        image, grey = as_float(image), luma(image)
        # A "sky" smaller than the dark channel's own sample is a white stone or a highlight.
        airlight = steady(masked_mean(image, sky, speck=airlight))
        amount = torch.where(fails, fused.exp() - 1, self.sharpen)
        amount = guided_filter(grey, amount, radius_for(image, None, 3), self.eps)
        return Haze(image, multiscale_guided_filter(grey, fused, eps=self.eps), airlight, gain=amount)

    def _restore(self, haze: Haze, steady: Steady) -> Tensor:
        assert haze.gain is not None
        radiance = super()._restore(haze, steady)
        return unsharp_mask(radiance, haze.gain, radius=scale_radii(radiance)[0], eps=self.eps)
