"""Random haze on clear images, by the scattering model.

With one of the `presets`, `layout` gives a photograph a depth, and `rendering` adds the air, its light and a
camera. Pretraining uses the same two.
"""

import math
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...contract.broadcast import per_channel
from ...contract.checks import check_aligned, check_image
from ...contract.layout import flatten_batch
from ...contract.precision import as_dtype, as_float, full_precision, working_dtype
from ...defaults import TINT, VISIBLE_DEPTH
from ...functional.color import luma
from ...functional.depth import as_depth, fill_holes, with_holes
from ...functional.guided import apply_affine, fit_affine
from ...functional.resample import resize, thumbnail
from ...functional.scattering import add_haze, transmission_from_depth
from .layout import flat_depth, scene_depth
from .presets import PRESETS, Preset
from .rendering import draw_density, draw_light, relative_depth, render
from .sampler import SIDE, Sampler

Range = float | tuple[float, float]
BETA = (0.5, 2.0)
AIRLIGHT = (0.7, 1.0)
SEVERITY = (1.0, 5.0)


class Synthetic(NamedTuple):
    """A hazy image and the ground truth of its haze, as `synthesize` returns them.

    Args:
        hazy: `(..., C, H, W)`, in the dtype of the clear image.
        transmission: `(..., 1, H, W)`, or `(..., 3, H, W)` if `beta` was given for each channel.
        airlight: The atmospheric light, `(..., C, 1, 1)`. A preset's varies, and this is its mean.
        depth: `(..., 1, H, W)`.
        beta: The attenuation coefficient, `(..., 1, 1, 1)`, or `(..., 3, 1, 1)` if it was given so.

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


def parse_beta(beta: Any, name: str = "beta") -> tuple[float, ...]:
    """A range as `(low, high)`, or three values for red, green and blue."""
    if isinstance(beta, tuple | list) and len(beta) == 3:
        return tuple(bounds(value, f"each of {name}")[0] for value in beta)
    return bounds(beta, name)


def parse_severity(preset: str | None, severity: Range | None, beta: object) -> tuple[float, float]:
    """It checks that the three go together."""
    if preset is not None and preset not in PRESETS:
        raise ValueError(f"preset must be one of {', '.join(PRESETS)}, not {preset!r}")
    if severity is None:
        return SEVERITY
    if preset is None:
        raise ValueError('severity needs a preset, such as "fog"')
    if beta is not None:
        raise ValueError("severity and beta both set the density; give only one of them")
    with suppress(ValueError):
        if (span := bounds(severity, "severity", 5))[0] >= 1:
            return span
    raise ValueError(f"severity must be a number or a (low, high) range within [1, 5], not {severity!r}")


def _plain_depth(clear: Tensor, noise: Tensor) -> Tensor:
    """Synthetic depth in [0, 1]. It grows upward, varies smoothly, and follows the image's edges."""
    rise = torch.linspace(1, 0, SIDE, device=noise.device, dtype=noise.dtype)[:, None]
    smooth = 0.1 + 0.55 * rise + 0.35 * resize(noise, SIDE, SIDE)
    grey = luma(as_float(clear))
    return apply_affine(grey, fit_affine(thumbnail(grey, SIDE), smooth, 6, 3e-3, None)).clamp(0, 1)


def _channel_betas(beta: tuple[float, ...], clear: Tensor) -> Tensor:
    if clear.shape[-3] != 3:
        raise ValueError("beta has a value for each of three channels, but the image is grey")
    return per_channel(beta, clear, "beta")


def _plain(
    clear: Tensor,
    depth: Tensor | None,
    beta: tuple[float, ...],
    airlight: tuple[float, float],
    tint: float,
    generator: torch.Generator | None,
) -> Synthetic:
    """The scattering model alone."""

    def draw(span: tuple[float, ...], *shape: int) -> Tensor:
        device = clear.device if generator is None else generator.device
        share = torch.rand(*clear.shape[:-3], *shape, generator=generator, device=device)
        return span[0] + (span[1] - span[0]) * share.to(clear.device, working_dtype(clear))

    density = _channel_betas(beta, clear) if len(beta) == 3 else draw(beta, 1, 1, 1)
    light = draw(airlight, 1, 1, 1) * draw((1 - tint, 1), clear.shape[-3], 1, 1)
    if depth is None:
        depth = _plain_depth(clear, draw((0, 1), 1, 4, 4))
    t = torch.cat([transmission_from_depth(depth, beta=own) for own in density.split(1, -3)], -3)
    return Synthetic(add_haze(clear, t, light), t, light, depth, density)


def _relative_boxes(boxes: Tensor, clear: Tensor) -> Tensor | None:
    """As `(N, K, 4)` from 0 to 1."""
    if boxes.ndim < 2 or boxes.shape[-1] != 4 or boxes.shape[:-2] not in ((), clear.shape[:-3]):
        raise ValueError(f"boxes has shape {tuple(boxes.shape)}; give (K, 4), or (..., K, 4) for each image")
    if not boxes.numel():
        return None
    height, width = clear.shape[-2:]
    corners = (
        boxes.to(clear.device, torch.float32).expand(*clear.shape[:-3], -1, -1).reshape(-1, *boxes.shape[-2:])
    )
    sides = (width, height, width, height)
    return torch.stack([x / side for x, side in zip(corners.unbind(-1), sides, strict=True)], -1).clamp(0, 1)


def synthesize_with(
    preset: Preset,
    clear: Tensor,
    depth: Tensor | None = None,
    *,
    severity: tuple[float, float] = SEVERITY,
    beta: tuple[float, ...] | None = None,
    tint: float | None = None,
    boxes: Tensor | None = None,
    generator: torch.Generator | None = None,
) -> Synthetic:
    """`synthesize` for any preset, with its arguments checked and its depth filled."""
    pixels = as_float(clear)
    images = flatten_batch(pixels).expand(-1, 3, -1, -1).contiguous()
    if pixels is clear:
        images = images.clone()
    sampler = Sampler(len(images), generator, clear.device)
    boxes = None if boxes is None else _relative_boxes(boxes, clear)
    per_metre = VISIBLE_DEPTH / preset.visibility[0], VISIBLE_DEPTH / preset.visibility[1]
    density = draw_density(preset.density if depth is None else per_metre, severity, sampler)
    betas = None
    if beta and len(beta) == 3:
        betas = flatten_batch(_channel_betas(beta, clear))
        density = betas[:, 1:2].clamp(min=1e-12)
    elif beta:
        density = sampler.uniform(beta[0], beta[1])

    if depth is not None:
        distance = flatten_batch(depth).clamp(max=1e30)
    elif preset.has_up:
        distance = relative_depth(preset, scene_depth(images, sampler, boxes), sampler)
    else:
        distance = relative_depth(preset, flat_depth(images.shape[-2:], sampler), sampler)
    light = draw_light(preset, sampler)
    if tint is not None:
        light = light._replace(tint=sampler.uniform(1 - tint, 1, 3))
    spectrum = None if betas is None else betas / density
    made = render(preset, images, density * distance, light, sampler, spectrum=spectrum, boxes=boxes)

    if boxes is not None:  # they were brought nearer
        distance = torch.minimum(distance, made.optical_depth / density.clamp(min=1e-12))
    colors = made.hazy, made.airlight.mean((2, 3), keepdim=True)
    hazy, airlight = colors if clear.shape[-3] == 3 else (x.mean(1, keepdim=True) for x in colors)
    t = made.transmission if spectrum is None else made.transmission**spectrum
    parts = as_dtype(hazy, clear.dtype), t, airlight, distance, density if betas is None else betas
    return Synthetic(*(x.reshape(*clear.shape[:-3], *x.shape[1:]) for x in parts))


def synthesize(
    clear: Tensor,
    depth: Tensor | None = None,
    *,
    preset: str | None = None,
    severity: Range | None = None,
    boxes: Tensor | None = None,
    beta: Range | tuple[float, float, float] | None = None,
    airlight: Range | None = None,
    tint: float | None = None,
    generator: torch.Generator | None = None,
) -> Synthetic:
    """Add a different random haze to each image: `I = J·t + A·(1 − t)` with `t = exp(−beta · depth)`.

    Without a preset, that formula is all. A preset also puts the scene in the light of its weather, and adds
    a camera's blur and noise.

    Args:
        clear: `(..., C, H, W)`, uint8 or floats in [0, 1].
        depth: `(..., 1, H, W)`, in the unit that `beta` is per, or in metres for a preset's `severity`. NaN
            is a hole, and is filled along the image's edges. With a preset, so is 0. None synthesises one.
        preset: "fog", "smog", "aerial" or "night".
        severity: The density of a preset from 1 to 5, or a range to draw it from. None is `(1, 5)`.
        boxes: Left, top, right and bottom in pixels, `(K, 4)` or `(..., K, 4)`. A preset keeps them visible.
        beta: The attenuation coefficient per unit of depth, a range to draw it from, or three values for red,
            green and blue. None is that of the severity, or else `(0.5, 2)`.
        airlight: The level of the atmospheric light in [0, 1], or a range to draw it from. None is the
            preset's, or else `(0.7, 1)`.
        tint: Each channel of the airlight is dimmed by a random fraction up to this. None is the preset's
            colour, or else 0.05.
        generator: The source of random numbers. None is torch's global generator for the image's device.

    Returns:
        The hazy images and their ground truth.

    Example:
        >>> training.synthesize(torch.rand(2, 3, 48, 64), preset="fog", severity=3).transmission.shape
        torch.Size([2, 1, 48, 64])
    """
    check_image(clear, "clear")
    severities = parse_severity(preset, severity, beta)
    betas = None if beta is None else parse_beta(beta)
    levels = None if airlight is None else bounds(airlight, "airlight", 1)
    if tint is not None:
        bounds(tint, "tint", 1)
    with full_precision(clear):
        if depth is not None:
            depth = as_depth(depth) if preset is None else with_holes(depth)
            check_aligned(clear, depth, "depth", channels=1)
            depth = fill_holes(clear, depth)
        if preset is None:
            return _plain(
                clear, depth, betas or BETA, levels or AIRLIGHT, TINT if tint is None else tint, generator
            )
        kind = PRESETS[preset]._replace(light=levels or PRESETS[preset].light)
        return synthesize_with(
            kind, clear, depth, severity=severities, beta=betas, tint=tint, boxes=boxes, generator=generator
        )
