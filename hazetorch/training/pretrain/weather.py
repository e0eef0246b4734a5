"""Haze on clear scenes. There is one formula, the scattering model; an `Air` gives its numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...contract.masks import image_mean
from .airs import Air
from .dice import AXIS, Dice, enlarge, probe
from .scenes import sky_share


class Weather(NamedTuple):
    """A picture, and at its `probe`s the scattering model whose inverse gives the wanted result."""

    hazy: Tensor
    transmission: Tensor
    airlight: Tensor


def _optical_depth(air: Air, depth: Tensor, dice: Dice) -> Tensor:
    height = 1 - AXIS[:, None]
    # Haze is thicker here and there: in banks, and on things that are farther than their place suggests.
    stray = dice.field(6) * dice.between(0.3, 1) + (depth - height * 0.8) * dice.between(-2, 3)
    depth = torch.lerp(depth, height, dice.between(*air.upright).clamp(0, 1))
    depth += dice.field(3) * dice.between(0, 0.12)
    if any(air.banks):
        depth += dice.field(6) * dice.between(*air.banks).clamp(min=0)
    distance = ((depth - dice.between(*air.start).clamp(min=0)) / dice.between(*air.span)).clamp_(0, 1)
    distance = torch.lerp(distance, distance.square(), dice.between(-0.5, 1))
    even = torch.addcmul(dice.between(*air.near).clamp(min=0), distance, dice.between(*air.far).clamp(min=0))
    return even * stray.mul_(dice.between(*air.patchy).clamp(min=0)).exp_()


def _lamps(share: float, dice: Dice) -> tuple[Tensor, Tensor]:
    """Up to four lights: their white cores, and their coloured halos."""
    across = (AXIS - dice.between(0, 1, 4)).square()
    down = (AXIS[:, None] - dice.between(0.15, 0.85, 4)).square()
    on = dice.chance(share) * (dice.between(0, 1, 4) < 0.65)
    distance = across + down
    cores = (on * 2 - distance / dice.between(0.004, 0.022, 4).square()).amax(1, keepdim=True)
    halos = on * dice.between(0.15, 0.6, 4) / (1 + distance / dice.between(0.02, 0.12, 4).square())
    return cores.clamp(0, 1), halos.sum(1, keepdim=True) * dice.tint(dice.between(0, 0.6), 0.1)


def _keep_daylight(
    hazy: Tensor, t: Tensor, light: Tensor, floor: Tensor, kept: float
) -> tuple[Tensor, Tensor]:
    """A transmission and an airlight that take off the same veil, but spare the highlights.

    Grey fog looks just like a white veil on a dark scene. Whichever it is, day must not turn to dusk.
    """
    grey = hazy.mean(1, keepdim=True)
    bright = grey >= grey.flatten(1).quantile(0.85, 1).view(-1, 1, 1, 1)

    def highlights(values: Tensor) -> Tensor:
        return image_mean(values, bright)

    # A thicker haze of a dimmer light is the same veil, on a brighter scene.
    level = highlights(grey)
    most = (level - highlights(light * (1 - t))) / (kept * level + 1e-6)
    thicker = ((1 - most) / highlights(1 - t).clamp(min=1e-3)).clamp(1, 2)
    t = torch.maximum(1 - (1 - t) * thicker, torch.minimum(t, floor.clamp(min=0.3)))
    light = light / thicker
    # Where the floor stops that, some of the veil stays.
    boost = 1 / t - 1
    allowed = highlights(grey * boost) + (1 - kept) * level
    return t, light * (allowed / highlights(light * boost).clamp(min=1e-6)).clamp(0.5, 1)


def _unfade(clear: Tensor, dice: Dice) -> Tensor:
    """Many photographs have a faint veil of their own, which under haze nothing could tell from it."""
    black = probe(clear).amin(1).flatten(1).quantile(0.01, 1).view(-1, 1, 1, 1)
    black = black.clamp(max=0.25) * dice.between(0.6, 1)
    return (clear - black).div_(1 - black)


def _regrade(air: Air, clear: Tensor, colorful: Tensor, dice: Dice) -> Tensor:
    """Another camera's take on the scene, or the network would learn the photographs by heart."""
    saturation = dice.between(0.6, 1.4) * colorful
    stray = dice.normal(1, 3) * 0.12 * colorful
    mixing = torch.eye(3) * saturation + (1 - saturation) / 3 + stray - stray.mean(3, keepdim=True)
    scene = (mixing[:, 0] @ clear.flatten(2)).view(clear.shape)
    scene.clamp_(min=1e-3).log_().mul_(dice.between(*air.gamma)).exp_()
    lamplight = dice.tint(dice.between(0, air.warmth) * colorful, 0) * (1 + dice.between(0, 2) * air.warmth)
    gain = dice.between(*air.gain) * dice.between(0.95, 1.05, 3) ** colorful * lamplight
    return scene.mul_(gain).add_(dice.between(*air.black)).clamp_(0, 1)


def _pale(air: Air, scene: Tensor, depth: Tensor, colorful: Tensor, dice: Dice) -> Tensor:
    """Under a sky, the far land is paler and bluer than the near."""
    far = torch.lerp(depth, 1 - AXIS[:, None], dice.between(0, 1)).square()
    distant = dice.tint(dice.between(0, 0.25) * colorful, 0.9) * 0.8
    amount = dice.between(*air.pale) * (sky_share(depth) > 0.05)
    return scene.add_((distant - scene).relu_() * (far * amount))


def add_weather(air: Air, clear: Tensor, depth: Tensor, dice: Dice) -> Weather:
    colorful = 1 - dice.chance(0.03).float()
    exposure = torch.where(dice.chance(0.1), dice.between(0.3, 0.7), 1)
    scene = _regrade(air, _unfade(clear, dice) if air.unfaded else clear, colorful, dice)
    if any(air.pale):
        scene = _pale(air, scene, depth, colorful, dice)
    tint = dice.tint(dice.between(*air.tint).clamp(min=0) * colorful, air.blue)
    light = dice.between(*air.light).clamp(max=1) * tint
    if air.lit:
        scene.mul_((light * dice.between(1, air.lit)).clamp(max=1))
    if air.glow:
        axis = torch.linspace(1, -1, 4)
        rise = axis[:, None] * dice.between(-0.5, 2) - axis.square() * dice.between(-1, 2).relu()
        light = light * enlarge(((dice.normal(1, 4) * dice.between(0, 1) + rise) * air.glow).exp())
    if air.lamps:
        cores, halos = _lamps(air.lamps, dice)
        light = (light + halos).clamp_(max=1)
    if air.open_sky:
        light = torch.maximum(light, scene * dice.chance(air.open_sky))
    optical_depth = _optical_depth(air, depth, dice)
    hazy = scene.sub_(light).mul_((-optical_depth).exp_()).add_(light)
    if air.lamps:
        hazy = torch.maximum(hazy, cores)

    optical_depth = probe(optical_depth)
    # Where nothing shows through, undoing the haze would only raise noise.
    floor = air.floor + 0.3 * ((optical_depth - 3) / 2).clamp(0, 1)
    wanted = torch.maximum((optical_depth * -air.removed).exp(), floor)
    wanted, light = _keep_daylight(probe(hazy), wanted, probe(light.expand_as(hazy)), floor, air.highlights)
    return Weather(hazy.mul_(exposure), wanted, light * exposure)
