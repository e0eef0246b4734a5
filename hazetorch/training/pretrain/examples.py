"""Training images of one `Kind`, and their targets."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.masks import image_mean
from ...functional.thumbnail import THUMBNAIL_SIDE
from ...networks.hazenet import CELL, GRID
from ..synthesis.layout import flat_depth
from ..synthesis.rendering import draw_density, draw_light, relative_depth, render
from ..synthesis.sampler import Sampler, enlarge
from .kinds import Kind

_WELL_LIT = 0.92  # the level of the highlights by day
_EXPOSED = 0.75  # the part of the way there that the target goes, as a logarithm
_BALANCED = 0.8  # the part of a cast that it removes
_FAINT_CAST = 0.15  # below this it removes little, since that would tint what is grey
_EVIDENT = 0.12  # the mean of (1 − t)² from which a label counts in full
_THICK = 0.35  # the mean of 1 − t from which the light is corrected in full


class Examples(NamedTuple):
    """Images, and at their `cell_centres` the transmission and airlight whose inverse is the target."""

    hazy: Tensor
    transmission: Tensor
    airlight: Tensor
    light: Tensor  # `(N, 3, 1, 1)`: the logarithm of the gain that the result needs
    evidence: Tensor  # `(N,)`: how much its label counts. Faint haze cannot be told from none


def cell_centres(values: Tensor) -> Tensor:
    """One pixel near the centre of each cell. Computing the loss only there saves most of the time."""
    return values[..., CELL // 2 :: CELL, CELL // 2 :: CELL]


def _brightest(color: Tensor, fraction: float) -> Tensor:
    grey = color.mean(1, keepdim=True)
    return grey >= grey.flatten(1).quantile(1 - fraction, 1).view(-1, 1, 1, 1)


def _mean_color(color: Tensor, where: Tensor) -> Tensor:
    return (color * where).sum((2, 3), keepdim=True) / where.sum((2, 3), keepdim=True)


def _observed_cast(color: Tensor) -> Tensor:
    """Of real haze, as a logarithm. A colour that varies, as that of a sunset does, is no cast."""
    log = (color + 0.03).log()
    chroma = log - log.mean(1, keepdim=True)
    bright = _brightest(color, 0.6)
    spread = image_mean((chroma - _mean_color(chroma, bright)).square(), bright)
    return _mean_color(chroma, _brightest(color, 0.3)) / (1 + spread / 0.055**2)


def _wanted_light(radiance: Tensor, cast: Tensor) -> Tensor:
    """Toward neutral and bright highlights. What is as dark as dusk stays so."""
    lack = cast.amax(1, keepdim=True) - cast
    size = lack.amax(1, keepdim=True).square()
    balance = (_BALANCED * lack * size / (size + _FAINT_CAST**2)).clamp(max=0.55)
    level = _mean_color(radiance, _brightest(radiance, 0.15)).amax(1, keepdim=True).clamp(min=1e-3)
    exposure = (_EXPOSED * (_WELL_LIT / level).log()).clamp(0, 0.65)
    ambient = _mean_color(radiance, _brightest(radiance, 0.3) & ~_brightest(radiance, 0.08))  # without lamps
    return (exposure + balance) * ((ambient.nan_to_num(1).amax(1, keepdim=True) - 0.2) / 0.16).clamp(0, 1)


def _preserve_highlights(
    hazy: Tensor, t: Tensor, light: Tensor, floor: Tensor, kept: float
) -> tuple[Tensor, Tensor]:
    """A transmission and an airlight that remove the same veil, but keep the highlights bright.

    Grey fog is indistinguishable from white haze on a dark scene. In either case, a daylight image must stay
    bright.
    """
    grey = hazy.mean(1, keepdim=True)
    bright = _brightest(hazy, 0.15)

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


def _color_jitter(kind: Kind, clear: Tensor, colorful: Tensor, sampler: Sampler) -> Tensor:
    """Colour augmentation, which keeps the network from memorising the photographs."""
    saturation = sampler.uniform(*kind.saturation) * colorful
    deviation = sampler.normal(1, (3, 3)) * 0.12 * colorful
    mixing = torch.eye(3) * saturation + (1 - saturation) / 3 + deviation - deviation.mean(3, keepdim=True)
    scene = (mixing[:, 0] @ clear.flatten(2)).view(clear.shape)
    scene.clamp_(min=1e-3).log_().mul_(sampler.uniform(*kind.gamma)).exp_()
    gain = sampler.uniform(*kind.gain) * sampler.uniform(0.95, 1.05, 3) ** colorful
    return scene.mul_(gain).add_(sampler.uniform(*kind.black)).clamp_(0, 1)


def _cloud_texture(skies: Tensor, sampler: Sampler) -> Tensor:
    """The detail of other skies and fractal noise, with unit variance. Crops of skies are too smooth."""
    others = skies.roll(1, 0).flip(2).mean(1, keepdim=True)
    detail = others - enlarge(F.adaptive_avg_pool2d(others, 4), others.shape[-2:])
    octaves = (
        sampler.smooth_noise(cells, THUMBNAIL_SIDE) * cells ** -sampler.uniform(0.7, 1.3)
        for cells in (5, 11, 23, 47)
    )
    noise = _standardized(torch.stack(list(octaves)).sum(0))
    billows = torch.lerp(noise, (2 * noise).tanh(), sampler.uniform(0, 1))
    return _standardized(torch.lerp(_standardized(detail), billows, sampler.uniform(0.1, 0.8))).clamp(
        -2.5, 2.5
    )


def _standardized(values: Tensor) -> Tensor:
    deviation, mean = torch.std_mean(values, (2, 3), keepdim=True)
    return (values - mean) / (deviation + 1e-3)


def _augmented(kind: Kind, clear: Tensor, colorful: Tensor, sampler: Sampler) -> Tensor:
    scene = _color_jitter(
        kind, _remove_black_level(clear, sampler) if kind.zero_black else clear, colorful, sampler
    )
    if any(kind.clouds):
        scene.mul_((_cloud_texture(clear, sampler) * sampler.uniform(*kind.clouds).relu()).exp()).clamp_(
            max=1
        )
    return scene


def make_examples(kind: Kind, clear: Tensor, depth: Tensor, sampler: Sampler) -> Examples:
    preset = kind.preset._replace(noise=(0, 0))  # a thumbnail averages it away
    colorful = 1 - sampler.bernoulli(0.03).float()
    exposure = torch.where(sampler.bernoulli(0.1), sampler.uniform(0.3, 0.7), 1)
    scene = _augmented(kind, clear, colorful, sampler)
    light = draw_light(preset, sampler)
    # Artificial light and a camera's white balance give any hue.
    tint = torch.where(sampler.bernoulli(0.15), light.tint.roll(1, 1), light.tint)
    light = light._replace(tint=tint**colorful)
    if not preset.has_up:
        depth = flat_depth(depth.shape[-2:], sampler)
    density = draw_density(preset.density, kind.severity, sampler)
    made = render(preset, scene, density * relative_depth(preset, depth, sampler), light, sampler)

    color = cell_centres(made.hazy)
    t = cell_centres(made.transmission)
    # Where nothing shows through, undoing the haze would only raise noise.
    floor = kind.floor + 0.3 * ((-t.log() - 3) / 2).clamp(0, 1)
    wanted = torch.maximum(t**kind.removed, floor)
    wanted, airlight = _preserve_highlights(
        color, wanted, enlarge(made.airlight, (GRID, GRID)), floor, kind.highlights
    )

    amount = (image_mean(1 - t) / _THICK).clamp(max=1)
    evidence = torch.ones_like(amount)
    if kind.is_hazy and kind.source != "hazy":
        evidence = (image_mean((1 - t).square()) / _EVIDENT).clamp(max=1)
    if kind.source == "hazy":
        cast = made.illumination.log() + _observed_cast(color / made.illumination)
        gain = _wanted_light(color * exposure, cast)
    else:
        radiance = torch.lerp(airlight, color, 1 / wanted).clamp(0, 1)
        gain = _wanted_light(radiance * exposure, made.illumination.log())
        gain = gain * amount * (not kind.is_night)
    return Examples(made.hazy.mul_(exposure), wanted, airlight * exposure, gain, evidence.flatten())
