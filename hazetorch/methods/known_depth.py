"""Restoring from measured depth, with the attenuation that the image and the depth give together."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..contract.checks import check_aligned, check_positive
from ..contract.masks import Mask, fill_masked
from ..defaults import VISIBLE_DEPTH
from ..functional.box import box_mean
from ..functional.depth import fill_holes, with_holes
from ..functional.priors import coarse_transmission
from ..functional.scattering import transmission_from_depth
from ..functional.visibility import estimate_attenuation
from ..functional.windows import max_pool
from ..layer.base import Dehazer
from ..layer.context import Context
from ..layer.haze import Haze
from ..layer.refiners import GuidedFilter
from .light import parse_airlight

_REACH = 5  # pixels, within which a sample counts
_SAMPLED = 20  # one sample in this many pixels is enough
_NOISE = 0.02  # the transmission at which a scene is as faint as noise
_COLOR_NOISE = 0.1  # the same for its colour
_OBJECT = 0.025  # what is this much darker than the fog beside it is more likely an object
_DIMMEST = 0.9  # fog is taken to be at least this bright, over the airlight
_PRIOR = 0.02  # the weight of the one airlight against the local one
UNDETERMINED = (
    "the depth does not determine the haze, as when nothing is far or the air is clear; "
    "the result is a guess, unless you give beta and airlight"
)


def _local_airlight(image: Tensor, airlight: Tensor, t: Tensor) -> Tensor:
    """Real fog is unevenly lit, and a sky that is darker than one airlight would be restored to black."""
    radius = max(min(image.shape[-2:]) // 6, 1)
    is_opaque = t < _NOISE
    pixels = image.detach().nan_to_num(0, 0, 0)
    level = box_mean(pixels / airlight, 2).mean(-3, keepdim=True) * is_opaque
    darker = max_pool(level, 2 * radius + 1).clamp(min=_DIMMEST) - level
    weight = (-(darker / _OBJECT).square()).exp() * is_opaque
    means = box_mean(box_mean(torch.cat([pixels * weight, weight], -3), radius), radius).relu()
    return (means[..., :-1, :, :] + _PRIOR * airlight) / (means[..., -1:, :, :] + _PRIOR)


def _color_noise(signal: Tensor, t: Tensor) -> Tensor:
    """Colour in dense haze is mostly JPEG artefacts. As part of the airlight, it is not amplified."""
    return (signal - signal.mean(-3, keepdim=True)) / (1 + (t / _COLOR_NOISE) ** 4)


@dataclass(frozen=True, eq=False)
class MeasuredHaze(Haze):
    visibility: Tensor  # with the batch's shape, and NaN where it is not determined


class KnownDepth(Dehazer):
    """The layer behind `dehaze(image, depth=...)`. Its depth comes with the context of each call."""

    def __init__(
        self,
        *,
        beta: float | None = None,
        airlight: float | tuple[float, ...] | None = None,
        t0: float = 0.05,
    ) -> None:
        super().__init__(t0=t0)
        if beta is not None:
            check_positive(beta, "beta")
        if isinstance(airlight, str):
            raise ValueError(f"with depth, airlight must be a level or a colour, not {airlight!r}")
        self.beta = beta
        self.airlight: Any = None if airlight is None else parse_airlight(airlight)
        self.refine = GuidedFilter()

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> Haze:
        assert context.depth is not None
        sensed = with_holes(context.depth).to(image)
        if sensed.shape[:-3].numel() == 1:  # of a fixed camera
            sensed = sensed.reshape(sensed.shape[-3:]).expand(*image.shape[:-3], -1, -1, -1)
        check_aligned(image, sensed, "depth", channels=1)
        sensed = fill_masked(sensed, mask, torch.nan)
        air = estimate_attenuation(image, sensed, airlight=self.airlight, mask=mask)
        if self.beta is not None:
            determined = air.determined | (self.airlight is not None)
            air = air._replace(beta=torch.full_like(air.beta, self.beta), determined=determined)
        airlight = context.smoother.average("airlight", air.airlight)
        beta = context.smoother.average("beta", air.beta[..., None, None, None])

        depth = fill_holes(image, sensed)
        t = transmission_from_depth(depth, beta=beta)
        if self.airlight is None:
            airlight = _local_airlight(image, airlight, fill_masked(t, mask, 1))
        # Away from the samples the depth is a guess. The dark channel bounds it, or black would result.
        least = self.refine(image, coarse_transmission(image / airlight, 1.0, None, 1.0, mask), mask=mask)
        is_guess = (1 - _SAMPLED * box_mean((~sensed.isnan()).to(image), _REACH)).relu()
        t = torch.lerp(t, torch.maximum(t, (least - _NOISE) / (1 - _NOISE)), is_guess)
        airlight = airlight + _color_noise(fill_masked(image - airlight, mask), t)
        # As in a Wiener filter, so that a sky, which shows only noise, is left as it is.
        t = t + _NOISE**2 / t.clamp(min=_NOISE**2)
        visibility = (VISIBLE_DEPTH / beta[..., 0, 0, 0]).where(air.determined, torch.nan)
        return MeasuredHaze(t, airlight, visibility, depth=depth)
