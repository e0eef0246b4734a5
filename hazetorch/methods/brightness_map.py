"""Bi, Ren, Fu, Nie, Chen, Zhang: Image Dehazing Based on Accurate Estimation of Transmission, 2017."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..contract.checks import check_count, check_patch
from ..contract.masks import Mask, area, fill_masked
from ..contract.precision import as_float
from ..contract.sizes import radius_for
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..functional.airlight import estimate_airlight, mean_where
from ..functional.brightness import (
    detail_gain,
    filter_at_scales,
    find_sky,
    fuse_transmission,
    scale_radii,
    sharpened,
    stretch,
    value_range,
)
from ..functional.guided import mean_guided_filter
from ..functional.histogram import first_trough
from ..functional.priors import bright_channel, dark_channel, estimate_transmission
from ..layer.base import Dehazer
from ..layer.haze import Haze
from ..layer.options import Option, make_learnable
from ..layer.temporal import smoother_of

_GAIN_CELLS_PER_RADIUS = 4  # for `subsample=None`; an error in the gain affects only detail


class _Segments(NamedTuple):
    airlight: Tensor  # the dark channel's
    fused: Tensor  # the transmission
    gain: Tensor  # the gain on detail
    sky: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class _HazeWithDetail(Haze):
    detail_gain: Tensor


class BrightnessMap(Dehazer):
    """The dark channel prior, corrected by a brightness map in skies and on white objects (Bi et al. 2017).

    The transmission is that of `functional.fuse_transmission`, refined at three scales. The result is
    sharpened by `functional.unsharp_mask`.

    Args:
        patch_size: The window's side in pixels, odd. None scales with the image: 15 at a short side of 400.
        omega: The fraction of the haze to remove, in [0, 1].
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise.
        delta: How far the sky's transmission lies below the mean of the two maps.
        eps: Regulariser of every guided filter.
        sharpen: The gain on detail outside the sky.
        subsample: As for `GuidedFilter`, for every guided filter. None chooses it for each.
        learnable: Make all options except `patch_size` and `subsample` parameters.

    Returns:
        A `Dehazer`.

    Example:
        >>> layer = hazetorch.BrightnessMap(sharpen=1.5)
        >>> layer(torch.rand(2, 3, 48, 64)).shape
        torch.Size([2, 3, 48, 64])
    """

    _haze_type = _HazeWithDetail
    _takes_uint8 = True
    omega = Option(high=1, zero=True)
    delta = Option(high=1, zero=True)
    eps = Option()
    sharpen = Option(zero=True)
    subsample: int | None = 1  # for layers that were stored before this option existed

    def __init__(
        self,
        *,
        patch_size: int | None = None,
        omega: float = 0.95,
        t0: float = 0.1,
        delta: float = 0.1,
        eps: float = 0.01,
        sharpen: float = 2.0,
        subsample: int | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(t0=t0)
        check_patch(patch_size)
        check_count(subsample, "subsample", 1)
        self.patch_size = patch_size
        self.omega = omega
        self.delta = delta
        self.eps = eps
        self.sharpen = sharpen
        self.subsample = subsample
        if learnable:
            make_learnable(self)

    def _segment(self, image: Tensor, mask: Mask, smoother: Smoother) -> _Segments:
        size = self.patch_size
        airlight = smoother.average(estimate_airlight(image, dark_channel(image, size, mask=mask), mask=mask))
        coarse = estimate_transmission(image, airlight, patch_size=size, omega=self.omega, mask=mask).relu_()
        bright = bright_channel(image, size, mask=mask)
        low, high = value_range(bright, mask)
        brightness = stretch(bright, smoother.average(low), smoother.average(high), mask)
        below = smoother.average(first_trough(coarse, mask=mask))
        above = smoother.average(first_trough(brightness, descending=True, mask=mask))
        fused = fuse_transmission(coarse, brightness, below, above, delta=self.delta)
        gain = detail_gain(coarse, fused, below, self.sharpen)
        sky = fill_masked(find_sky(coarse, brightness, below, above), mask, False)
        return _Segments(airlight, fused, gain, sky)

    def sky_mask(self, image: Tensor, *, mask: Mask = None) -> Tensor:
        """Find the sky: bright regions where the dark channel prior fails.

        Args:
            image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
            mask: Bool `(..., 1, H, W)`. Pixels where it is false influence nothing.

        Returns:
            Bool `(..., 1, H, W)`. It is often false everywhere.

        Example:
            >>> hazetorch.BrightnessMap().sky_mask(torch.rand(3, 48, 64)).dtype
            torch.bool
        """
        return self._segment(*self._prepare(image, mask), NO_SMOOTHING).sky

    def estimate(self, image: Tensor, *, mask: Mask = None) -> Haze:
        smoother = smoother_of(self)
        airlight, fused, gain, sky = self._segment(image, mask, smoother)
        # A sky smaller than the airlight's sample of 0.1% is more likely a white object or a highlight.
        pixels = image.shape[-2] * image.shape[-1] if mask is None else area(mask).clamp(min=1)
        airlight = smoother.average(mean_where(image, sky, airlight, (pixels + 999) // 1000))
        gain = mean_guided_filter(
            image,
            gain,
            (radius_for(image, None, 3),),
            self.eps,
            self.subsample,
            mask,
            use_luma=True,
            cells_per_radius=_GAIN_CELLS_PER_RADIUS,
        )
        t = filter_at_scales(image, fused, self.eps, self.subsample, mask, use_luma=True)
        return _HazeWithDetail(t, airlight, detail_gain=gain)

    def _restore(self, image: Tensor, haze: _HazeWithDetail, mask: Mask) -> Tensor:
        radiance = super()._restore(as_float(image), haze, mask)
        gain = haze.detail_gain.expand(*image.shape[:-3], -1, -1, -1)
        radius = scale_radii(radiance)[0]
        return sharpened(radiance, gain, radius, self.eps, self.subsample, mask, image.dtype)
