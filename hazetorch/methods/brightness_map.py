"""Bi, Ren, Fu, Nie, Chen, Zhang: Image Dehazing Based on Accurate Estimation of Transmission, 2017."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.checks import check_count, check_patch
from ..contract.masks import Mask, area, fill_masked
from ..contract.sizes import radius_for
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
from ..layer.context import Context
from ..layer.haze import Haze, at_full_size
from ..layer.options import Option
from ..layer.tunable import make_learnable

_GAIN_CELLS_PER_RADIUS = 4  # for `subsample=None`; an error in the gain affects only detail


@dataclass(frozen=True, eq=False, kw_only=True)
class _HazeWithDetail(Haze):
    detail_gain: Tensor
    eps: Scalar
    subsample: int | None

    def _invert(self, image: Tensor, mask: Mask) -> Tensor:
        t = self._transmission(image)
        gain = at_full_size(self.detail_gain, image)
        return recover_sharpened(image, t, self.airlight, self.t0, gain, self.eps, self.subsample, mask)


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

    _takes_uint8 = True
    omega = Option(0, 1)
    delta = Option(0, 1)
    eps = Option(exclude_low=True)
    sharpen = Option()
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

    def _segment(self, image: Tensor, mask: Mask, context: Context) -> tuple[Tensor, Segments]:
        """The dark channel's airlight, and the maps."""
        average = context.smoother.average
        size = self.patch_size
        airlight = average("first_airlight", dark_channel_airlight(image, size, mask))
        coarse = coarse_transmission(image, airlight, size, context.option(self, "omega"), mask)
        bright = float_bright_channel(image, size, mask)
        low, high = value_range(bright, mask)
        brightness = stretch(bright, average("low", low), average("high", high), mask)
        below = average("below", first_trough(coarse, mask=mask))
        above = average("above", first_trough(brightness, descending=True, mask=mask))
        delta = context.option(self, "delta")
        found = segment(coarse, brightness, below, above, delta, context.option(self, "sharpen"))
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
        return self._segment(*self._prepare(image, mask), Context())[1].sky

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> Haze:
        eps = context.option(self, "eps")
        airlight, (fused, gain, sky) = self._segment(image, mask, context)
        # A sky smaller than the airlight's sample of 0.1% is more likely a white object or a highlight.
        pixels = image.shape[-2] * image.shape[-1] if mask is None else area(mask).clamp(min=1)
        airlight = context.smoother.average(
            "airlight", mean_where(image, sky, airlight, (pixels + 999) // 1000)
        )
        radius = radius_for(image, None, 3)
        cell = cell_for(radius, self.subsample, _GAIN_CELLS_PER_RADIUS)
        gain = mean_guided_filter(image, gain, (radius,), cell, eps, mask, use_luma=True)
        t = filter_at_scales(image, fused, eps, self.subsample, mask, use_luma=True)
        return _HazeWithDetail(t, airlight, detail_gain=gain, eps=eps, subsample=self.subsample)

    def _restore_options(self, haze: Haze, context: Context) -> dict[str, Any]:
        options = super()._restore_options(haze, context)
        if isinstance(haze, _HazeWithDetail):
            options |= {"eps": context.option(self, "eps"), "subsample": self.subsample}
        return options
