"""Training batches: real and synthetic haze, augmented with pans, crops, occluders and noise."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...functional.grid import cell_means
from ...functional.thumbnail import THUMBNAIL_SIDE
from ...networks.hazenet import GRID
from .haze import HazyImages, add_preset_haze
from .presets import PRESETS, HazePreset, Source
from .sampler import AXIS, Sampler, cell_centres
from .scenes import sky_share

Scenes = dict[Source, Tensor]  # the results of `draw_scenes`

PANNED = 4  # second views that are slightly shifted
OCCLUDED = 10  # second views that are cropped and have occluders
VIEWS = PANNED + OCCLUDED
_PANS = (torch.arange(VIEWS) < PANNED).view(-1, 1, 1, 1)


class Batch(NamedTuple):
    """Thumbnails, and their targets at the `cell_centres`. Second views of some images come last."""

    hazy: Tensor
    valid_fraction: Tensor  # 0 where masked
    color: Tensor
    transmission: Tensor
    airlight: Tensor
    weight: Tensor  # of the loss; 0 at masks and at occluders too thin for the grid
    supervision: Tensor  # for each image, the weight of the error from its target
    veil: Tensor  # for each image but the second views, the weight of the veil loss
    sources: Tensor  # for each second view, the index of its source image
    sample_grid: Tensor  # where its cells lie in the source, for `grid_sample`
    shared: Tensor  # 1 where it has no occluder

    def to(self, device: torch.device) -> "Batch":
        return Batch(*(values.to(device) for values in self))


def _edge(distance: Tensor) -> Tensor:
    """The fraction of each pixel inside a shape, from its signed distance to the outline."""
    return (distance * THUMBNAIL_SIDE + 0.5).clamp_(0, 1)


def _thin_occluders(sampler: Sampler) -> Tensor:
    """A pole and two wires."""
    y = AXIS[:, None]
    pole = (
        sampler.uniform(0.003, 0.022)
        - (AXIS - sampler.uniform(0, 1) - y * sampler.uniform(-0.08, 0.08)).abs()
    )
    courses = sampler.uniform(0, 0.8, 2) + AXIS * sampler.uniform(-0.3, 0.3, 2)
    wires = (sampler.uniform(-0.002, 0.003, 2) - (y - courses).abs()).amax(1, keepdim=True)
    return torch.maximum(_edge(pole) * sampler.bernoulli(0.6), _edge(wires) * sampler.bernoulli(0.6))


def _highlight(sampler: Sampler) -> Tensor:
    """A small patch that is blown out, as a lamp or a reflection is."""
    across = sampler.uniform(0.01, 0.06) - (AXIS - sampler.uniform(0, 1)).abs()
    down = sampler.uniform(0.01, 0.06) - (AXIS[:, None] - sampler.uniform(0, 1)).abs()
    return _edge(torch.minimum(across, down)) * sampler.bernoulli(0.35)


def _large_occluder(sampler: Sampler) -> Tensor:
    """A blob, a bonnet, a time stamp, margins or a ragged foreground."""
    y = AXIS[:, None]
    across = (AXIS - sampler.uniform(0.1, 0.9)) * sampler.uniform(0.7, 1.7)
    blob = sampler.uniform(0.05, 0.28) - (across.square() + (y - sampler.uniform(0.3, 1)).square()).sqrt()
    bonnet = y - sampler.uniform(0.72, 0.93) - across.square() * sampler.uniform(-0.2, 0.4).relu()
    row = sampler.bernoulli(0.5) * 0.88 + sampler.uniform(0.02, 0.1)
    stamp = torch.minimum(
        sampler.uniform(0.04, 0.25) - across.abs(), sampler.uniform(0.015, 0.05) - (y - row).abs()
    )
    margins = torch.maximum(y - sampler.uniform(0.7, 1.2), AXIS - sampler.uniform(0.7, 1.2))
    rim = torch.where(sampler.bernoulli(0.5), y, (AXIS - 0.5).square() * 10 + (y - 0.5).square() * 3)
    ragged = (
        sampler.smooth_noise(4) * 0.8
        + sampler.smooth_noise(24) * sampler.uniform(0, 0.5)
        + rim
        - sampler.uniform(0.8, 2)
    ) / 20
    shapes = torch.cat([blob, blob, blob, bonnet, bonnet, stamp, margins, ragged, ragged], 1)
    return _edge(shapes[torch.arange(sampler.count), sampler.integers(shapes.shape[1], sampler.count), None])


class _Occluded(NamedTuple):
    hazy: Tensor
    valid_fraction: Tensor
    thin: Tensor
    large: Tensor


def _occlude(hazy: Tensor, textures: Tensor, sampler: Sampler) -> _Occluded:
    """Add occluders without haze: mostly dark objects, but also padding and masks."""
    mean = hazy.mean((2, 3), keepdim=True)
    dark = (
        textures * (sampler.uniform(-0.5, 1.4).relu() * mean)
        + sampler.uniform(-0.04, 0.12).relu() * mean * 1.5
    )
    thin = _thin_occluders(sampler) * ~_PANS
    large = _large_occluder(sampler) * (sampler.bernoulli(0.8) & ~_PANS)
    masked = sampler.bernoulli(0.1)
    flat = torch.where(masked, mean, torch.where(sampler.bernoulli(0.6), 0.45, 1.0))
    paint = torch.where(masked | sampler.bernoulli(0.1), flat, dark)
    hazy = torch.lerp(torch.lerp(hazy, dark, thin), paint, large)
    highlight = _highlight(sampler) * ~_PANS * (1 - large)
    return _Occluded(
        torch.maximum(hazy, highlight), 1 - large * masked, torch.maximum(thin, highlight), large
    )


def _crop_boxes(sampler: Sampler) -> Tensor:
    """Top, height, left and width."""
    most = torch.where(_PANS, 0.05, 0.3 * sampler.uniform(0, 1))
    lengths = (THUMBNAIL_SIDE * (1 - most * sampler.uniform(0, 1, 2))).long()
    starts = ((THUMBNAIL_SIDE - lengths + 1) * sampler.uniform(0, 1, 2)).long()
    return torch.stack([starts, lengths], 2).view(-1, 4)


def _sample_grid(boxes: Tensor) -> Tensor:
    top, height, left, width = (boxes / THUMBNAIL_SIDE)[..., None, None].unbind(1)
    middles = (torch.arange(GRID) + 0.5) / GRID
    x, y = torch.broadcast_tensors(left + middles * width, top + middles[:, None] * height)
    return torch.stack([x, y], 3) * 2 - 1


def warp(maps: Tensor, sample_grid: Tensor) -> Tensor:
    """Resample the maps of source images to their second views."""
    return F.grid_sample(maps, sample_grid, padding_mode="border", align_corners=False)


def _choose_scenes(preset: HazePreset, scenes: Tensor, generator: torch.Generator) -> Tensor:
    """For each of the preset's images, the one of three random scenes that suits it best, as floats."""
    three = torch.randint(len(scenes), (preset.images, 3), generator=generator)
    sky = sky_share(scenes[:, 3:].index_select(0, three.flatten()) > 230).view(-1, 3)
    chosen = three.gather(1, (sky * preset.sky).argmax(1, keepdim=True)).flatten()
    return scenes.index_select(0, chosen).float().mul_(1 / 255)


def make_batch(scenes: Scenes, generator: torch.Generator) -> Batch:
    """A batch with each preset on its number of images. Presets whose source is missing are left out."""
    presets = [preset for preset in PRESETS.values() if preset.source in scenes]
    chosen = [_choose_scenes(preset, scenes[preset.source], generator) for preset in presets]
    made = [
        add_preset_haze(preset, own[:, :3], own[:, 3:], Sampler(preset.images, generator))
        for preset, own in zip(presets, chosen, strict=True)
    ]
    first = HazyImages(*map(torch.cat, zip(*made, strict=True)))
    each = [preset for preset in presets for _ in range(preset.images)]
    supervision = torch.tensor([float(preset.supervision) for preset in each])

    sampler = Sampler(VIEWS, generator)
    sources = torch.randperm(len(each), generator=generator)[:VIEWS]
    boxes = _crop_boxes(sampler)
    sample_grid = _sample_grid(boxes)
    crops = cell_means(first.hazy.index_select(0, sources), None, boxes, THUMBNAIL_SIDE)
    second = _occlude(crops, torch.cat(chosen)[-VIEWS:, :3], sampler)
    transmission = warp(first.transmission[sources], sample_grid)
    airlight = warp(first.airlight[sources], sample_grid)
    covered = cell_centres(second.large)
    transmission = transmission + (1 - transmission) * covered * cell_centres(second.valid_fraction)

    visible = cell_centres(second.valid_fraction - second.thin) > 0.95
    hazy = torch.cat([first.hazy, second.hazy])
    noise = torch.randn(3, THUMBNAIL_SIDE, THUMBNAIL_SIDE, generator=generator)
    hazy.addcmul_(noise, Sampler(len(hazy), generator).uniform(0, 1) ** 3 * 0.008 + 0.0005).clamp_(0, 1)
    return Batch(
        hazy=hazy,
        valid_fraction=torch.cat([torch.ones_like(first.hazy[:, :1]), second.valid_fraction]),
        color=cell_centres(hazy).contiguous(),
        transmission=torch.cat([first.transmission, transmission]),
        airlight=torch.cat([first.airlight, airlight]),
        weight=torch.cat([torch.ones_like(first.transmission), visible]),
        supervision=torch.cat([supervision, supervision[sources]]),
        veil=torch.tensor([float(preset.veil) for preset in each]),
        sources=sources,
        sample_grid=sample_grid,
        shared=(cell_centres(second.thin + second.large) < 0.05).float(),
    )
