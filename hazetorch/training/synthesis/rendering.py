"""Haze by a `Preset`: the optical depth, the light, the scattering model and the camera."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.masks import image_mean
from ...contract.pooling import max_pool2d
from ...functional.resample import thumbnail
from .layout import HORIZON
from .presets import Preset, Span
from .sampler import SIDE, Sampler, enlarge

_WAVELENGTHS = (610 / 550, 1, 465 / 550)
_BOX_DEVIATION = 4 / 255  # that a box keeps
_BOX_REACH = 0.05  # of the image; haze thins this far around a box, and as far again as the box is large
_LAMPS = 4
_NOISE_TILE = 320


class Light(NamedTuple):
    level: Tensor  # `(N, 1, 1, 1)`
    tint: Tensor  # `(N, 3, 1, 1)`


class Rendered(NamedTuple):
    hazy: Tensor
    transmission: Tensor  # of green
    optical_depth: Tensor  # likewise
    airlight: Tensor  # on the grid
    illumination: Tensor  # `(N, 3, 1, 1)`, by which the scene was multiplied


def relative_depth(preset: Preset, depth: Tensor, sampler: Sampler) -> Tensor:
    """The optical depth at a density of 1, from a `scene_depth`."""
    size = depth.shape[-2:]
    if any(preset.upright):
        depth = torch.lerp(
            depth, 1 - sampler.axis(size[0])[:, None], sampler.uniform(*preset.upright).clamp(0, 1)
        )
    if preset.grounded:
        depth = 1 - depth
    if any(preset.banks):
        depth = depth + enlarge(sampler.smooth_noise(6) * sampler.uniform(*preset.banks).relu(), size)
    ramp = depth
    if preset.span != (1, 1):
        ramp = (depth - sampler.uniform(*preset.start).relu()) / sampler.uniform(*preset.span)
    ramp = ramp.clamp(0, 1)
    if any(preset.bend):
        bend = sampler.uniform(*preset.bend).relu()
        ramp /= torch.addcmul(1 + bend, ramp, -bend)
    if any(preset.open_sky):
        ramp *= 1 - ((depth - HORIZON) / (1 - HORIZON)).clamp_(0, 1) * sampler.uniform(
            *preset.open_sky
        ).clamp(0, 1)
    ramp.mul_(sampler.uniform(*preset.far).relu()).add_(sampler.uniform(*preset.near).relu())
    return ramp.mul_(enlarge((sampler.smooth_noise(5) * sampler.uniform(*preset.patchy).relu()).exp(), size))


def draw_density(ends: Span, severity: Span, sampler: Sampler) -> Tensor:
    """It grows by one factor with each severity, between its `ends` at 1 and 5."""
    low, high = ends
    return low * (high / low) ** ((sampler.uniform(*severity) - 1) / 4)


def draw_light(preset: Preset, sampler: Sampler) -> Light:
    tint = sampler.tint(sampler.uniform(*preset.tint).relu(), preset.blue)
    return Light(sampler.uniform(*preset.light).clamp(max=1), tint)


def _relight_(preset: Preset, image: Tensor, light: Light, sampler: Sampler) -> Tensor:
    """Put the scene in the light of the haze, and return that illumination."""
    lit = sampler.uniform(*preset.lit).clamp(0, 1)
    illumination = (light.level * light.tint) ** lit * sampler.uniform(*preset.exposure)
    saturation = sampler.uniform(*preset.saturation)
    grey = image.mean(1, keepdim=True)
    image.mul_(saturation).addcmul_(grey, 1 - saturation)
    image.mul_(grey.clamp(min=0.02).log_().mul_(sampler.uniform(*preset.gamma) - 1).exp_())
    image.mul_(illumination)
    return illumination


def _airlight(preset: Preset, light: Light, sampler: Sampler) -> Tensor:
    """It is brighter toward the top, and the lens darkens the corners."""
    axis = 1 - 2 * sampler.axis()
    shape = sampler.smooth_noise(3) * sampler.uniform(0, 0.8)
    shape = shape - (axis.square() + axis[:, None].square()) * sampler.uniform(-0.3, 1.2).relu()
    if preset.has_up:
        shape = shape + axis[:, None] * sampler.uniform(0, 1.8)
    return (light.level * light.tint * (shape * preset.glow).exp()).clamp(max=1)


def _brightest_around(value: Tensor) -> Tensor:
    """On the outline of a 7×7 window. A lamp is brighter than that, and a road marking is not."""
    padded = F.pad(value, (3,) * 4, value=1)
    rows = max_pool2d(padded, (1, 7), 1)
    columns = max_pool2d(padded, (7, 1), 1)
    return torch.stack([rows[..., :-6, :], rows[..., 6:, :], columns[..., :-6], columns[..., 6:]]).amax(0)


def _lamps(
    preset: Preset, color: Tensor, t: Tensor, aspect: float, sampler: Sampler
) -> tuple[Tensor, Tensor]:
    """The scene's own small highlights as lamps: where they are, and their halos. Both are on the grid."""
    value = color.amax(1, keepdim=True)
    contrast = (value - _brightest_around(value)) * value
    # In the sky, and in gaps that show it, there are none.
    contrast = contrast * (-10 * max_pool2d(-t, 5, 1, 2)).clamp(max=1)
    contrast = contrast * ((sampler.axis()[:, None] - 0.55).abs() < 0.25)
    peaks = contrast * (contrast == max_pool2d(contrast, 5, 1, 2))
    strength, index = peaks.flatten(1).topk(_LAMPS)
    is_on = sampler.bernoulli(preset.lamps) * (strength[..., None, None] > 0.1)
    axis = sampler.axis()
    across = ((axis - axis[index % SIDE][..., None, None]) * aspect).square()
    distance = across + (axis[:, None] - axis[index // SIDE][..., None, None]).square()
    cores = (is_on * (1 - distance * (SIDE / 0.9) ** 2).relu()).amax(1, keepdim=True)
    spread = 1 + distance / sampler.uniform(*preset.halo_radius, _LAMPS).square()
    halos = (is_on * sampler.uniform(0.3, 1, _LAMPS) * preset.halo / spread).sum(1, keepdim=True)
    return cores, halos * sampler.tint(sampler.uniform(0.05, 0.45), 0.1)


def _limit_for_boxes(boxes: Tensor, radiance: Tensor) -> Tensor:
    """The largest optical depth at which the boxes stay visible, on the grid.

    It rises slowly away from a box. A sharp outline would show a detector where the box is.
    """
    height, width = radiance.shape[-2:]
    steps = (torch.arange(8, device=boxes.device) + 0.5) / 8
    left, top, right, bottom = boxes[..., None, None].unbind(2)
    x, y = torch.broadcast_tensors(torch.lerp(left, right, steps), torch.lerp(top, bottom, steps[:, None]))
    samples = F.grid_sample(
        radiance.detach(), torch.stack([x, y], -1).flatten(2, 3).to(radiance) * 2 - 1, align_corners=False
    )
    deviation = samples.mean(1).std(2)[..., None, None].nan_to_num()
    most = (deviation / _BOX_DEVIATION).log().clamp(0.15, 2.3)

    axis = (torch.arange(SIDE, device=boxes.device) + 0.5) / SIDE
    across = torch.maximum(left - axis, axis - right).relu() / (_BOX_REACH + right - left)
    down = torch.maximum(top - axis[:, None], axis[:, None] - bottom).relu() / (_BOX_REACH + bottom - top)
    limits = most + 2 * (across.square() + down.square())
    limit = limits.where((right > left) & (bottom > top), 1e3).amin(1, keepdim=True)
    return enlarge(limit, (height, width))


def _blur_(values: Tensor, amount: Tensor) -> None:
    """In place. The outermost pixels stay as they are."""
    side = min(values.shape[-2:])
    step = max(round(side / 480), 1)
    weight = amount * min(side / 320, 1) / 4
    for dim in (-1, -2) if side > 2 * step else ():
        length = values.shape[dim] - 2 * step
        around = values.narrow(dim, 0, length) + values.narrow(dim, 2 * step, length)
        values.narrow(dim, step, length).mul_(1 - 2 * weight).addcmul_(around, weight)


def _noise(size: tuple[int, ...], deviation: Tensor, sampler: Sampler) -> Tensor:
    """One tile is repeated, since random numbers are slow to draw."""
    height, width = size
    tile = sampler.normal(1, (min(height, _NOISE_TILE), min(width, _NOISE_TILE))) * deviation
    return tile.repeat(1, 1, -(-height // _NOISE_TILE), -(-width // _NOISE_TILE))[..., :height, :width]


def render(
    preset: Preset,
    image: Tensor,
    optical_depth: Tensor,
    light: Light,
    sampler: Sampler,
    *,
    spectrum: Tensor | None = None,
    boxes: Tensor | None = None,
) -> Rendered:
    """It overwrites `image`, a float `(N, 3, H, W)`: allocating takes longer than computing.

    `spectrum` scales the optical depth of each channel.
    """
    size = image.shape[-2:]
    color = thumbnail(image.detach(), SIDE).nan_to_num() if preset.lamps else None
    illumination = _relight_(preset, image, light, sampler)
    optical_depth = optical_depth.clamp(max=30)  # since denormal numbers are slow
    if boxes is not None:
        optical_depth = torch.minimum(optical_depth, _limit_for_boxes(boxes, image))
    t = optical_depth.neg().exp_()
    if spectrum is None and any(preset.angstrom):
        power = -sampler.uniform(*preset.angstrom)
        spectrum = torch.cat([wavelength**power for wavelength in _WAVELENGTHS], 1)

    airlight = _airlight(preset, light, sampler)
    if color is not None:
        cores, halos = _lamps(preset, color, thumbnail(t.detach(), SIDE), size[1] / size[0], sampler)
        airlight = 1 - (1 - airlight) * (-halos / (1.01 - image_mean(airlight))).exp()
        # A lamp is far brighter than white, so it shows through.
        value = image.detach().amax(1, keepdim=True).div_(illumination.amax(1, keepdim=True) + 1e-6).square_()
        image.add_(value.mul_(enlarge(3 * cores, size)))

    blur = sampler.uniform(*preset.blur)
    for c in range(3):
        channel = image[:, c : c + 1]
        own_light = enlarge(airlight[:, c : c + 1], size)
        own_t = t if spectrum is None else (optical_depth * -spectrum[:, c : c + 1]).exp_()
        channel.sub_(own_light).mul_(own_t).add_(own_light)
        if any(preset.blur):
            _blur_(channel, blur)
    if any(preset.noise):
        image.add_(_noise(size, sampler.uniform(*preset.noise) / 255, sampler))
    return Rendered(image.clamp_(0, 1), t, optical_depth, airlight, illumination)
