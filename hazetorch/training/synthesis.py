"""Random haze on clear images, by the scattering model."""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..contract.checks import check_aligned, check_image, check_map
from ..contract.precision import as_float, full_precision, working_dtype
from ..defaults import TINT
from ..functional.color import luma
from ..functional.guided import apply_affine, fit_affine
from ..functional.resample import resize, thumbnail
from ..functional.scattering import add_haze, transmission_from_depth
from ..kernels.tracing import can_read

Range = float | tuple[float, float]
BETA = (0.5, 2.0)
AIRLIGHT = (0.7, 1.0)
_SIDE = 64  # of the grid on which depth is synthesised


class Synthetic(NamedTuple):
    """A hazy image and the ground truth of its haze, as `synthesize` returns them.

    Args:
        hazy: `(..., C, H, W)`, in the dtype of the clear image.
        transmission: `(..., 1, H, W)`.
        airlight: The atmospheric light, `(..., C, 1, 1)`.
        depth: `(..., 1, H, W)`.
        beta: The attenuation coefficient, `(..., 1, 1, 1)`.

    Returns:
        A named tuple.

    Example:
        >>> training.synthesize(torch.rand(3, 48, 64), beta=1.5).beta.flatten()
        tensor([1.5000])
    """

    hazy: Tensor
    transmission: Tensor
    airlight: Tensor
    depth: Tensor
    beta: Tensor


def bounds(value: Any, name: str, top: float = math.inf) -> tuple[float, float]:
    """A number or a range as `(low, high)`."""
    low, high = value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
    if not (isinstance(low, Real) and 0 <= float(low) <= high <= top and math.isfinite(high)):
        raise ValueError(f"{name} must be a number or a (low, high) range within [0, {top:g}], not {value!r}")
    return float(low), float(high)


def _synthetic_depth(clear: Tensor, noise: Tensor) -> Tensor:
    """Synthetic depth in [0, 1]. It grows upward, varies smoothly, and follows the image's edges."""
    rise = torch.linspace(1, 0, _SIDE, device=noise.device, dtype=noise.dtype)[:, None]
    smooth = 0.1 + 0.55 * rise + 0.35 * resize(noise, _SIDE, _SIDE)
    grey = luma(as_float(clear))
    return apply_affine(grey, fit_affine(thumbnail(grey, _SIDE), smooth, 6, 3e-3, None)).clamp(0, 1)


def _nearest_on_the_left(depth: Tensor) -> Tensor:
    """Each NaN replaced by the last value before it in its row, if there is one."""
    columns = torch.arange(depth.shape[-1], device=depth.device)
    return depth.gather(-1, torch.where(depth.isnan(), 0, columns).cummax(-1).values)


def _fill_holes(depth: Tensor) -> Tensor:
    """Give each NaN the farther of the nearest valid depths in its row, or else in its column.

    Holes are mostly background that the sensor could not see. A map without any valid depth becomes 0.
    """
    for _ in range(2):
        depth = torch.fmax(_nearest_on_the_left(depth), _nearest_on_the_left(depth.flip(-1)).flip(-1)).mT
    return depth.masked_fill(depth.isnan(), 0).contiguous()


def as_depth(depth: Tensor) -> Tensor:
    """As floats. uint8 spans [0, 1] as in an image, and other integers keep their values."""
    is_plain = not isinstance(depth, Tensor) or depth.is_floating_point() or depth.dtype == torch.uint8
    values = depth if is_plain else depth.float()
    check_map(values, "depth")
    return as_float(values)


def synthesize(
    clear: Tensor,
    depth: Tensor | None = None,
    *,
    beta: Range = BETA,
    airlight: Range = AIRLIGHT,
    tint: float = TINT,
    generator: torch.Generator | None = None,
) -> Synthetic:
    """Add a different random haze to each image: `I = J·t + A·(1 − t)` with `t = exp(−beta · depth)`.

    Args:
        clear: `(..., C, H, W)`, uint8 or floats in [0, 1].
        depth: `(..., 1, H, W)`, in the unit that `beta` is per. NaN is a hole, and gets the farther of
            its neighbours. None synthesises a depth in [0, 1] that follows the image's edges.
        beta: The attenuation coefficient per unit of depth, or a range to draw it from.
        airlight: The level of the atmospheric light in [0, 1], or a range to draw it from.
        tint: Each channel of the airlight is dimmed by a random fraction up to this.
        generator: The source of random numbers. None is torch's global generator for the image's device.

    Returns:
        The hazy images and their ground truth.

    Example:
        >>> training.synthesize(torch.rand(2, 3, 48, 64)).transmission.shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(clear, "clear")
    bounds(tint, "tint", 1)

    def draw(span: tuple[float, float], *shape: int) -> Tensor:
        device = clear.device if generator is None else generator.device
        share = torch.rand(*clear.shape[:-3], *shape, generator=generator, device=device)
        return span[0] + (span[1] - span[0]) * share.to(clear.device, working_dtype(clear))

    density = draw(bounds(beta, "beta"), 1, 1, 1)
    light = draw(bounds(airlight, "airlight", 1), 1, 1, 1) * draw((1 - tint, 1), clear.shape[-3], 1, 1)
    if depth is None:
        with full_precision(clear):
            depth = _synthetic_depth(clear, draw((0, 1), 1, 4, 4))
    else:
        depth = as_depth(depth)
        check_aligned(clear, depth, "depth", channels=1)
        if not can_read(depth) or depth.isnan().any():
            depth = _fill_holes(depth)
    t = transmission_from_depth(depth, beta=density)
    return Synthetic(add_haze(clear, t, light), t, light, depth, density)
