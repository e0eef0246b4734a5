"""Batches to learn from: scenes under weather, with things in front, as cameras then deliver them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...functional.grid import cell_means
from ...methods.adaptive.network import GRID
from ...methods.adaptive.parts import SIDE
from .airs import AIRS
from .dice import AXIS, Dice, probe
from .scenes import sky_share
from .weather import Weather, add_weather

FIRSTS = sum(air.images for air in AIRS.values())
PANNED = 4  # of the images come again, shifted a little
OBSTRUCTED = 10  # and after those these, cropped and with near objects
SECONDS = PANNED + OBSTRUCTED
_PANS = (torch.arange(SECONDS) < PANNED).view(-1, 1, 1, 1)


class Lesson(NamedTuple):
    """Thumbnails, and at their `probe`s what the network should make of them. Second views come last."""

    hazy: Tensor
    cover: Tensor  # 0 under a mask
    color: Tensor
    transmission: Tensor
    airlight: Tensor
    counted: Tensor  # 0 where the result does not matter: masks, and things too thin for the grid
    firsts: Tensor  # for each second view, the number of its first
    places: Tensor  # and where its cells lie in that, as `grid_sample` takes them
    shared: Tensor  # and 1 where nothing has come in front

    def to(self, device: torch.device) -> "Lesson":
        return Lesson(*(values.to(device) for values in self))


def _edge(distance: Tensor) -> Tensor:
    """The share of each pixel that lies inside a shape, from its distance within the outline."""
    return (distance * SIDE + 0.5).clamp_(0, 1)


def _thin_things(dice: Dice) -> Tensor:
    """A pole and two wires."""
    y = AXIS[:, None]
    pole = dice.between(0.003, 0.022) - (AXIS - dice.between(0, 1) - y * dice.between(-0.08, 0.08)).abs()
    courses = dice.between(0, 0.8, 2) + AXIS * dice.between(-0.3, 0.3, 2)
    wires = (dice.between(-0.002, 0.003, 2) - (y - courses).abs()).amax(1, keepdim=True)
    return torch.maximum(_edge(pole) * dice.chance(0.6), _edge(wires) * dice.chance(0.6))


def _glint(dice: Dice) -> Tensor:
    """A small patch that is blown out, as a lamp or a reflection is."""
    across = dice.between(0.01, 0.06) - (AXIS - dice.between(0, 1)).abs()
    down = dice.between(0.01, 0.06) - (AXIS[:, None] - dice.between(0, 1)).abs()
    return _edge(torch.minimum(across, down)) * dice.chance(0.35)


def _large_thing(dice: Dice) -> Tensor:
    """A blob, a bonnet, a time stamp, margins or a ragged foreground."""
    y = AXIS[:, None]
    across = (AXIS - dice.between(0.1, 0.9)) * dice.between(0.7, 1.7)
    blob = dice.between(0.05, 0.28) - (across.square() + (y - dice.between(0.3, 1)).square()).sqrt()
    bonnet = y - dice.between(0.72, 0.93) - across.square() * dice.between(-0.2, 0.4).relu()
    row = dice.chance(0.5) * 0.88 + dice.between(0.02, 0.1)
    stamp = torch.minimum(
        dice.between(0.04, 0.25) - across.abs(), dice.between(0.015, 0.05) - (y - row).abs()
    )
    margins = torch.maximum(y - dice.between(0.7, 1.2), AXIS - dice.between(0.7, 1.2))
    rim = torch.where(dice.chance(0.5), y, (AXIS - 0.5).square() * 10 + (y - 0.5).square() * 3)
    ragged = (dice.field(4) * 0.8 + dice.field(24) * dice.between(0, 0.5) + rim - dice.between(0.8, 2)) / 20
    shapes = torch.cat([blob, blob, blob, bonnet, bonnet, stamp, margins, ragged, ragged], 1)
    return _edge(shapes[torch.arange(dice.count), dice.integers(shapes.shape[1], dice.count), None])


class _Obstructed(NamedTuple):
    hazy: Tensor
    cover: Tensor
    thin: Tensor
    large: Tensor


def _obstruct(hazy: Tensor, textures: Tensor, dice: Dice) -> _Obstructed:
    """Put in front what is no part of the hazy scene: mostly dark things, but also padding and masks."""
    mean = hazy.mean((2, 3), keepdim=True)
    dark = textures * (dice.between(-0.5, 1.4).relu() * mean) + dice.between(-0.04, 0.12).relu() * mean * 1.5
    thin = _thin_things(dice) * ~_PANS
    large = _large_thing(dice) * (dice.chance(0.8) & ~_PANS)
    masked = dice.chance(0.1)
    flat = torch.where(masked, mean, torch.where(dice.chance(0.6), 0.45, 1.0))
    paint = torch.where(masked | dice.chance(0.1), flat, dark)
    hazy = torch.lerp(torch.lerp(hazy, dark, thin), paint, large)
    glint = _glint(dice) * ~_PANS * (1 - large)
    return _Obstructed(torch.maximum(hazy, glint), 1 - large * masked, torch.maximum(thin, glint), large)


def _crop_boxes(dice: Dice) -> Tensor:
    """Top, height, left and width."""
    most = torch.where(_PANS, 0.05, 0.3 * dice.between(0, 1))
    lengths = (SIDE * (1 - most * dice.between(0, 1, 2))).long()
    starts = ((SIDE - lengths + 1) * dice.between(0, 1, 2)).long()
    return torch.stack([starts, lengths], 2).view(-1, 4)


def _places(boxes: Tensor) -> Tensor:
    top, height, left, width = (boxes / SIDE)[..., None, None].unbind(1)
    middles = (torch.arange(GRID) + 0.5) / GRID
    x, y = torch.broadcast_tensors(left + middles * width, top + middles[:, None] * height)
    return torch.stack([x, y], 3) * 2 - 1


def sample(maps: Tensor, places: Tensor) -> Tensor:
    """The maps of first views, as their second views see them."""
    return F.grid_sample(maps, places, padding_mode="border", align_corners=False)


def _pick(scenes: Tensor, generator: torch.Generator) -> Tensor:
    """For each image, the one of three scenes that best suits its air."""
    three = torch.randint(len(scenes), (FIRSTS, 3), generator=generator)
    sky = sky_share(scenes[:, 3:].index_select(0, three.flatten()) > 230).view(FIRSTS, 3)
    wishes = torch.tensor([air.sky for air in AIRS.values() for _ in range(air.images)])
    return three.gather(1, (sky * wishes[:, None]).argmax(1, keepdim=True)).flatten()


def _first_views(clear: Tensor, depth: Tensor, generator: torch.Generator) -> Weather:
    counts = [air.images for air in AIRS.values()]
    parts = zip(AIRS.values(), clear.split(counts), depth.split(counts), strict=True)
    made = [add_weather(air, image, depths, Dice(air.images, generator)) for air, image, depths in parts]
    return Weather(*map(torch.cat, zip(*made, strict=True)))


def make_lesson(scenes: Tensor, generator: torch.Generator) -> Lesson:
    """A batch from `draw_scenes`, with each of the `AIRS` on its share."""
    clear, depth = scenes.index_select(0, _pick(scenes, generator)).float().mul_(1 / 255).split([3, 1], 1)
    first = _first_views(clear, depth, generator)

    dice = Dice(SECONDS, generator)
    firsts = torch.randperm(FIRSTS, generator=generator)[:SECONDS]
    boxes = _crop_boxes(dice)
    places = _places(boxes)
    crops = cell_means(first.hazy.index_select(0, firsts), None, boxes, SIDE)
    second = _obstruct(crops, clear[:SECONDS], dice)
    transmission = sample(first.transmission[firsts], places)
    airlight = sample(first.airlight[firsts], places)
    transmission = transmission + (1 - transmission) * probe(second.large) * probe(second.cover)

    hazy = torch.cat([first.hazy, second.hazy])
    grain = torch.randn(3, SIDE, SIDE, generator=generator)
    hazy.addcmul_(grain, Dice(len(hazy), generator).between(0, 1) ** 3 * 0.008 + 0.0005).clamp_(0, 1)
    return Lesson(
        hazy=hazy,
        cover=torch.cat([torch.ones_like(depth), second.cover]),
        color=probe(hazy).contiguous(),
        transmission=torch.cat([first.transmission, transmission]),
        airlight=torch.cat([first.airlight, airlight]),
        counted=torch.cat([torch.ones_like(first.transmission), probe(second.cover - second.thin) > 0.95]),
        firsts=firsts,
        places=places,
        shared=(probe(second.thin + second.large) < 0.05).float(),
    )
