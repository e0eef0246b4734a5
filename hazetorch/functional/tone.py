"""Local exposure and contrast, by a tone curve that varies smoothly over the image.

A curve has three parameters: the `pivot` that it maps to `level`, and its `slope` there. It is monotonic and
keeps black and white fixed, so it clips no detail.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.broadcast import Scalar
from ..contract.masks import Mask, image_mean
from ..kernels import accelerated
from .box import box_averager
from .color import luma
from .scattering import clamp_transmission


class ToneSettings(NamedTuple):
    """The constants of `fit_tone_curves`, which its kernel needs too."""

    radius: int  # a neighbourhood is a box mean of this radius in cells, applied twice
    faint: float = 0.005  # the mean haze at which the curves start to apply
    thick: float = 0.05  # the mean haze at which they apply fully
    mid: float = 0.5  # the target mean of a neighbourhood's luma
    spread: float = 0.26  # its target standard deviation
    noise: float = 0.004  # detail within three cells below this level counts as noise


@accelerated
def radiance_and_haze(
    color: Tensor, t: Tensor, airlight: Tensor, t0: Scalar, mask: Mask
) -> tuple[Tensor, Tensor]:
    """Of a thumbnail: its radiance, which is not clipped, and the mean of 1 − t."""
    return torch.lerp(airlight, color, clamp_transmission(t, t0).reciprocal()), image_mean(1 - t, mask)


@accelerated
def fit_tone_curves(
    radiance: Tensor, mask: Mask, settings: ToneSettings, haze: Tensor, contrast: Scalar, lift: Scalar
) -> Tensor:
    """Pivot, slope and level `(N, 3, h, w)` for a thumbnail. A faint mean `haze` gets no curve."""
    ramp = ((haze - settings.faint) / (settings.thick - settings.faint)).clamp(0, 1)
    amount = ramp * ramp * (3 - 2 * ramp)
    grey = luma(radiance) - settings.mid
    mean = box_averager(grey, settings.radius, mask)
    # Smooth shading has variance but no detail, and a slope there would only amplify the noise of a sky.
    fine = grey - box_averager(grey, 1, mask)(grey)
    pivot, square, detail = mean(mean(torch.cat([grey, grey * grey, fine * fine], 1))).split(1, 1)
    variance = (square - pivot * pivot).clamp(min=0)
    pivot = (pivot + settings.mid).clamp(0.02, 0.98)
    wanted = (settings.spread * (variance + (settings.spread / (1 + contrast)) ** 2).rsqrt() - 1).clamp(min=0)
    slope = 1 + wanted * detail.abs() / (detail.abs() + settings.noise**2) * amount
    return torch.cat([pivot, slope, pivot + (settings.mid - pivot) * lift * amount], 1)


def apply_tone_curves(radiance: Tensor, curves: Tensor) -> Tensor:
    """Add to every channel the change that the full-size curves make to the luma."""
    grey = luma(radiance)
    pivot, slope, level = curves.split(1, -3)
    bright = grey > pivot
    span = torch.where(bright, 1 - pivot, -pivot)
    room = torch.where(bright, 1 - level, -level)
    rise = (grey - pivot) * slope * span
    return (radiance + (level + rise * room / (rise + room * (span - grey + pivot)) - grey)).clamp(0, 1)
