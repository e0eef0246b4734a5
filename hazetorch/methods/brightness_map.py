"""Bi, Ren, Fu, Nie, Chen, Zhang: Image Dehazing Based on Accurate Estimation of Transmission, 2017."""

from dataclasses import dataclass

from torch import Tensor

from ..contract.checks import check_count, check_patch
from ..contract.masks import Mask, area, fill_masked
from ..contract.sizes import radius_for
from ..contract.smoothing import NO_SMOOTHING, Smoother
from ..functional.airlight import dark_channel_airlight, mean_where
from ..functional.brightness import (
    Segments,
    filter_at_scales,
    recover_sharpened,
    segment,
    stretch,
    value_range,
)
from ..functional.guided import cell_for, mean_guided_filter
from ..functional.histogram import first_trough
from ..functional.priors import coarse_transmission, float_bright_channel
from ..layer.base import Dehazer
from ..layer.haze import Haze
from ..layer.options import Option, make_learnable
from ..layer.temporal import smoother_of

_GAIN_CELLS_PER_RADIUS = 4  # for `subsample=None`; an error in the gain affects only detail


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

    def _segment(self, image: Tensor, mask: Mask, smoother: Smoother) -> tuple[Tensor, Segments]:
        """The dark channel's airlight, and the maps."""
        size = self.patch_size
        airlight = smoother.average(dark_channel_airlight(image, size, mask))
        coarse = coarse_transmission(image, airlight, size, self.omega, mask)
        bright = float_bright_channel(image, size, mask)
        low, high = value_range(bright, mask)
        brightness = stretch(bright, smoother.average(low), smoother.average(high), mask)
        below = smoother.average(first_trough(coarse, mask=mask))
        above = smoother.average(first_trough(brightness, descending=True, mask=mask))
        found = segment(coarse, brightness, below, above, self.delta, self.sharpen)
        return airlight, found._replace(sky=fill_masked(found.sky, mask, False))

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
        return self._segment(*self._prepare(image, mask), NO_SMOOTHING)[1].sky

    def estimate(self, image: Tensor, *, mask: Mask = None) -> Haze:
        smoother = smoother_of(self)
        airlight, (fused, gain, sky) = self._segment(image, mask, smoother)
        # A sky smaller than the airlight's sample of 0.1% is more likely a white object or a highlight.
        pixels = image.shape[-2] * image.shape[-1] if mask is None else area(mask).clamp(min=1)
        airlight = smoother.average(mean_where(image, sky, airlight, (pixels + 999) // 1000))
        radius = radius_for(image, None, 3)
        cell = cell_for(radius, self.subsample, _GAIN_CELLS_PER_RADIUS)
        gain = mean_guided_filter(image, gain, (radius,), cell, self.eps, mask, use_luma=True)
        t = filter_at_scales(image, fused, self.eps, self.subsample, mask, use_luma=True)
        return _HazeWithDetail(t, airlight, detail_gain=gain)

    def _restore(self, image: Tensor, haze: _HazeWithDetail, mask: Mask) -> Tensor:
        return recover_sharpened(
            image, haze.transmission, haze.airlight, self.t0, haze.detail_gain, self.eps, self.subsample, mask
        )
