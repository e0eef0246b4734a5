"""Training batches: real and synthetic haze, augmented with pans, crops, occluders and noise."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.pooling import max_pool2d
from ...functional.grid import cell_means
from ...functional.thumbnail import THUMBNAIL_SIDE
from ...networks.hazenet import CELL, GRID
from ..synthesis.sampler import Sampler
from .examples import Examples, cell_centres, make_examples
from .kinds import KINDS, Kind, Source
from .occluders import occlude
from .scenes import sky_share

Scenes = dict[Source, Tensor]  # the results of `draw_scenes`

PANNED = 4  # second views that are slightly shifted
OCCLUDED = 16  # second views that are cropped and have occluders
VIEWS = PANNED + OCCLUDED
_SIDEWAYS = 0.15  # fraction of the images
_PANS = (torch.arange(VIEWS) < PANNED).view(-1, 1, 1, 1)


class Batch(NamedTuple):
    """Thumbnails, and their targets at the `cell_centres`. Second views of some images come last."""

    hazy: Tensor
    valid_fraction: Tensor  # 0 where masked
    color: Tensor
    transmission: Tensor
    airlight: Tensor
    light: Tensor  # the logarithm of the gain that the result needs
    is_hazy: Tensor  # for each image, 1 or 0
    evidence: Tensor  # how much that counts
    weight: Tensor  # of the loss; 0 at masks and at occluders too thin for the grid
    supervision: Tensor  # for each image, the weight of the error from its target
    veil: Tensor  # for each image but the second views, the weight of the veil loss
    sources: Tensor  # for each second view, the index of its source image
    sample_grid: Tensor  # where its cells lie in the source, for `grid_sample`
    shared: Tensor  # 1 where it has no occluder
    overlaid: Tensor  # 1 where it is near an overlay

    def to(self, device: torch.device) -> "Batch":
        return Batch(*(values.to(device) for values in self))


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


def _choose_scenes(kind: Kind, scenes: Tensor, generator: torch.Generator) -> Tensor:
    """For each of its images, the one of three random scenes that suits it best, as floats."""
    three = torch.randint(len(scenes), (kind.images, 3), generator=generator)
    sky = sky_share(scenes[:, 3:].index_select(0, three.flatten())).view(-1, 3)
    chosen = three.gather(1, (sky * kind.sky).argmax(1, keepdim=True)).flatten()
    return scenes.index_select(0, chosen).float().mul_(1 / 255)


def _turn_some(examples: Examples, sampler: Sampler) -> None:
    """Lay them on their side, and a few upside down."""
    draws = sampler.uniform(0, 1).flatten()
    sideways = (draws < _SIDEWAYS).nonzero().flatten()
    inverted = (draws > 1 - _SIDEWAYS / 5).nonzero().flatten()
    for maps in examples[:3]:
        maps[sideways] = maps[sideways].mT
        maps[inverted] = maps[inverted].flip(2)


def make_batch(scenes: Scenes, generator: torch.Generator) -> Batch:
    """A batch with each kind on its number of images. Kinds whose source is missing are left out."""
    kinds = [kind for kind in KINDS.values() if kind.source in scenes]
    chosen = [_choose_scenes(kind, scenes[kind.source], generator) for kind in kinds]
    made = [
        make_examples(kind, own[:, :3], own[:, 3:], Sampler(kind.images, generator))
        for kind, own in zip(kinds, chosen, strict=True)
    ]
    first = Examples(*map(torch.cat, zip(*made, strict=True)))
    each = [kind for kind in kinds for _ in range(kind.images)]
    _turn_some(first, Sampler(len(each), generator))

    sources = torch.randperm(len(each), generator=generator)[:VIEWS]
    boxes = _crop_boxes(Sampler(VIEWS, generator))
    sample_grid = _sample_grid(boxes)
    crops = cell_means(first.hazy.index_select(0, sources), None, boxes, THUMBNAIL_SIDE)
    occluded = occlude(crops[PANNED:], torch.cat(chosen)[-OCCLUDED:, :3], Sampler(OCCLUDED, generator))
    hazy = torch.cat([first.hazy, crops[:PANNED], occluded.hazy])
    noise = torch.randn(3, THUMBNAIL_SIDE, THUMBNAIL_SIDE, generator=generator)
    hazy.addcmul_(noise, Sampler(len(hazy), generator).uniform(0, 1) ** 3 * 0.008 + 0.0005).clamp_(0, 1)

    def for_all(values: Tensor, others: float) -> Tensor:
        """From those of the occluded views."""
        return F.pad(values, (0, 0, 0, 0, 0, 0, len(hazy) - OCCLUDED, 0), value=others)

    def with_views(values: Tensor) -> Tensor:
        return torch.cat([values, values[sources]])

    valid = cell_centres(occluded.valid_fraction)
    thin = cell_centres(occluded.thin)
    large = cell_centres(occluded.large)
    overlaid = max_pool2d(max_pool2d(occluded.overlay, CELL), 3, 1, 1) > 0.1
    transmission = torch.cat([first.transmission, warp(first.transmission[sources], sample_grid)])
    return Batch(
        hazy=hazy,
        valid_fraction=for_all(occluded.valid_fraction, 1),
        color=cell_centres(hazy).contiguous(),
        transmission=torch.lerp(transmission, torch.ones(()), for_all(large * valid, 0)),
        airlight=torch.cat([first.airlight, warp(first.airlight[sources], sample_grid)]),
        light=with_views(first.light),
        is_hazy=with_views(torch.tensor([float(kind.is_hazy) for kind in each])),
        evidence=with_views(first.evidence),
        weight=for_all((valid - thin > 0.95).float(), 1),
        supervision=with_views(torch.tensor([float(kind.supervision) for kind in each])),
        veil=torch.tensor([float(kind.veil) for kind in each]),
        sources=sources,
        sample_grid=sample_grid,
        shared=for_all((thin + large < 0.05).float(), 1)[-VIEWS:],
        overlaid=for_all(overlaid.float(), 0)[-VIEWS:],
    )
