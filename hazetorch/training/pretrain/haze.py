"""Synthetic haze by the scattering model, with parameters drawn from a `HazePreset`."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.masks import image_mean
from .presets import HazePreset
from .sampler import AXIS, Sampler, cell_centres, upsample


class HazyImages(NamedTuple):
    """Hazy images, and at their `cell_centres` the transmission and airlight whose inverse is the target."""

    hazy: Tensor
    transmission: Tensor
    airlight: Tensor


def _optical_depth(preset: HazePreset, depth: Tensor, sampler: Sampler) -> Tensor:
    height = 1 - AXIS[:, None]
    # The density varies: in banks, and on objects that are farther than their height in the image suggests.
    deviation = sampler.smooth_noise(6) * sampler.uniform(0.3, 1) + (depth - height * 0.8) * sampler.uniform(
        -2, 3
    )
    depth = torch.lerp(depth, height, sampler.uniform(*preset.upright).clamp(0, 1))
    if preset.grounded:
        depth = 1 - depth
    depth += sampler.smooth_noise(3) * sampler.uniform(0, 0.12)
    if any(preset.banks):
        depth += sampler.smooth_noise(6) * sampler.uniform(*preset.banks).clamp(min=0)
    distance = ((depth - sampler.uniform(*preset.start).clamp(min=0)) / sampler.uniform(*preset.span)).clamp_(
        0, 1
    )
    distance = torch.lerp(distance, distance.square(), sampler.uniform(-0.5, 1))
    even = torch.addcmul(
        sampler.uniform(*preset.near).clamp(min=0), distance, sampler.uniform(*preset.far).clamp(min=0)
    )
    return even * deviation.mul_(sampler.uniform(*preset.patchy).clamp(min=0)).exp_()


def _lamps(share: float, sampler: Sampler) -> tuple[Tensor, Tensor]:
    """Up to four lights: their white cores, and their coloured halos."""
    across = (AXIS - sampler.uniform(0, 1, 4)).square()
    down = (AXIS[:, None] - sampler.uniform(0.15, 0.85, 4)).square()
    on = sampler.bernoulli(share) * (sampler.uniform(0, 1, 4) < 0.65)
    distance = across + down
    cores = (on * 2 - distance / sampler.uniform(0.004, 0.03, 4).square()).amax(1, keepdim=True)
    halos = on * sampler.uniform(0.15, 0.8, 4) / (1 + distance / sampler.uniform(0.02, 0.12, 4).square())
    return cores.clamp(0, 1), halos.sum(1, keepdim=True) * sampler.tint(sampler.uniform(0, 0.6), 0.1)


def _preserve_highlights(
    hazy: Tensor, t: Tensor, light: Tensor, floor: Tensor, kept: float
) -> tuple[Tensor, Tensor]:
    """A transmission and an airlight that remove the same veil, but keep the highlights bright.

    Grey fog is indistinguishable from white haze on a dark scene. In either case, a daylight image must stay
    bright.
    """
    grey = hazy.mean(1, keepdim=True)
    bright = grey >= grey.flatten(1).quantile(0.85, 1).view(-1, 1, 1, 1)

    def highlights(values: Tensor) -> Tensor:
        return image_mean(values, bright)

    # Denser haze with a dimmer airlight is the same veil on a brighter scene.
    level = highlights(grey)
    most = (level - highlights(light * (1 - t))) / (kept * level + 1e-6)
    thicker = ((1 - most) / highlights(1 - t).clamp(min=1e-3)).clamp(1, 2)
    t = torch.maximum(1 - (1 - t) * thicker, torch.minimum(t, floor.clamp(min=0.3)))
    light = light / thicker
    # Where the lower bound on t prevents that, part of the veil stays.
    boost = 1 / t - 1
    allowed = highlights(grey * boost) + (1 - kept) * level
    return t, light * (allowed / highlights(light * boost).clamp(min=1e-6)).clamp(0.5, 1)


def _remove_black_level(clear: Tensor, sampler: Sampler) -> Tensor:
    """Remove the faint veil that many photographs have, which could not be told from the added haze."""
    black = cell_centres(clear).amin(1).flatten(1).quantile(0.01, 1).view(-1, 1, 1, 1)
    black = black.clamp(max=0.25) * sampler.uniform(0.6, 1)
    return (clear - black).div_(1 - black)


def _color_jitter(preset: HazePreset, clear: Tensor, colorful: Tensor, sampler: Sampler) -> Tensor:
    """Colour augmentation, which keeps the network from memorising the photographs."""
    saturation = sampler.uniform(*preset.saturation) * colorful
    deviation = sampler.normal(1, 3) * 0.12 * colorful
    mixing = torch.eye(3) * saturation + (1 - saturation) / 3 + deviation - deviation.mean(3, keepdim=True)
    scene = (mixing[:, 0] @ clear.flatten(2)).view(clear.shape)
    scene.clamp_(min=1e-3).log_().mul_(sampler.uniform(*preset.gamma)).exp_()
    gain = sampler.uniform(*preset.gain) * sampler.uniform(0.95, 1.05, 3) ** colorful
    return scene.mul_(gain).add_(sampler.uniform(*preset.black)).clamp_(0, 1)


def _cloud_texture(skies: Tensor, sampler: Sampler) -> Tensor:
    """The detail of other skies and fractal noise, with unit variance. Crops of skies are too smooth."""
    others = skies.roll(1, 0).flip(2).mean(1, keepdim=True)
    detail = others - upsample(F.adaptive_avg_pool2d(others, 4))
    octaves = (sampler.smooth_noise(cells) * cells ** -sampler.uniform(0.7, 1.3) for cells in (5, 11, 23, 47))
    noise = _standardized(torch.stack(list(octaves)).sum(0))
    billows = torch.lerp(noise, (2 * noise).tanh(), sampler.uniform(0, 1))
    return _standardized(torch.lerp(_standardized(detail), billows, sampler.uniform(0.1, 0.8))).clamp(
        -2.5, 2.5
    )


def _standardized(values: Tensor) -> Tensor:
    deviation, mean = torch.std_mean(values, (2, 3), keepdim=True)
    return (values - mean) / (deviation + 1e-3)


def add_preset_haze(preset: HazePreset, clear: Tensor, depth: Tensor, sampler: Sampler) -> HazyImages:
    colorful = 1 - sampler.bernoulli(0.03).float()
    exposure = torch.where(sampler.bernoulli(0.1), sampler.uniform(0.3, 0.7), 1)
    scene = _color_jitter(
        preset, _remove_black_level(clear, sampler) if preset.zero_black else clear, colorful, sampler
    )
    if any(preset.clouds):
        scene.mul_((_cloud_texture(clear, sampler) * sampler.uniform(*preset.clouds).relu()).exp()).clamp_(
            max=1
        )
    tint = sampler.tint(sampler.uniform(*preset.tint).clamp(min=0) * colorful, preset.blue)
    light = sampler.uniform(*preset.light).clamp(max=1) * tint
    if preset.lit:
        scene.mul_((light * sampler.uniform(1, preset.lit)).clamp(max=1))
    if preset.glow:
        axis = torch.linspace(1, -1, 4)
        rise = axis[:, None] * sampler.uniform(-0.5, 2) - axis.square() * sampler.uniform(-1, 2).relu()
        light = light * upsample(((sampler.normal(1, 4) * sampler.uniform(0, 1) + rise) * preset.glow).exp())
    if preset.lamps:
        cores, halos = _lamps(preset.lamps, sampler)
        light = (light + halos).clamp_(max=1)
    if preset.open_sky:
        light = torch.maximum(light, scene * sampler.bernoulli(preset.open_sky))
    optical_depth = _optical_depth(preset, depth, sampler)
    hazy = scene.sub_(light).mul_((-optical_depth).exp_()).add_(light)
    if preset.lamps:
        hazy = torch.maximum(hazy, cores)

    optical_depth = cell_centres(optical_depth)
    # Where nothing shows through, undoing the haze would only raise noise.
    floor = preset.floor + 0.3 * ((optical_depth - 3) / 2).clamp(0, 1)
    wanted = torch.maximum((optical_depth * -preset.removed).exp(), floor)
    wanted, light = _preserve_highlights(
        cell_centres(hazy), wanted, cell_centres(light.expand_as(hazy)), floor, preset.highlights
    )
    return HazyImages(hazy.mul_(exposure), wanted, light * exposure)
