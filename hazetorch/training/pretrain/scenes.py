"""Clear training scenes: crops of photographs, each with a synthetic depth that follows its edges."""

from collections.abc import Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.pooling import avg_pool2d
from ...contract.precision import as_dtype
from ...datasets.tensors import DEFAULT_READER, Reader
from ...functional.color import luma
from ...functional.grid import cell_means
from ...functional.guided import guided_filter
from ...functional.thumbnail import THUMBNAIL_SIDE
from .sampler import AXIS, Sampler

_PHOTO_SIDE = 512
_REGIONS = 14
_LAND = 0.8  # the largest depth other than sky
_COORDINATES = torch.stack(torch.meshgrid(AXIS, AXIS, indexing="ij"))


def random_crop(photograph: Tensor, sampler: Sampler) -> Tensor:
    """A thumbnail of most of the photograph, or now and then a close-up, which may have a single colour."""
    box = []
    share = torch.where(sampler.bernoulli(0.13), sampler.uniform(0.2, 0.45), sampler.uniform(0.55, 1.1))
    for length in photograph.shape[-2:]:
        kept = max(1, int(length * (share * sampler.uniform(0.85, 1.15)).clamp(max=1)))
        box += [int((length - kept) * sampler.uniform(0, 1)), kept]
    return cell_means(photograph, None, torch.tensor(box), THUMBNAIL_SIDE)


def _regions(image: Tensor, sampler: Sampler) -> Tensor:
    """Soft k-means on position and colour: the membership `(_REGIONS, pixels)` of each pixel."""
    color = avg_pool2d(image, 3, 1, 1, count_include_pad=False)
    points = torch.cat([_COORDINATES, color * sampler.uniform(0.6, 1.6)[0]]).flatten(1).T
    few = points[sampler.integers(len(points), 1000)]
    centres = few[:_REGIONS]
    for _ in range(4):
        members = F.one_hot(torch.cdist(few, centres).argmin(1), _REGIONS).float()
        centres = members.T @ few / members.sum(0).clamp(min=1)[:, None]
    nearness = (2 * centres @ points.T - centres.square().sum(1, keepdim=True)) * 60
    return (nearness - nearness.amax(0)).clamp(min=-20).softmax(0)  # clamped, since denormal numbers are slow


def _depth(image: Tensor, sampler: Sampler) -> Tensor:
    """In [0, 1]. A region's depth follows its lowest row. High, bright and smooth regions are sky."""
    shares = _regions(image, sampler)
    grey = luma(image)
    rough = (grey - avg_pool2d(grey, 3, 1, 1, count_include_pad=False)).abs()
    row = _COORDINATES[:1]
    traits = torch.cat([row, row.square(), rough, image]).flatten(1)
    y, squares, roughness, red, _, blue = traits @ shares.T / shares.sum(1).clamp(min=1)
    foot = (y + 1.5 * (squares - y.square()).clamp(min=0).sqrt()).clamp(max=1)
    distance = (1 - foot + 0.08 * sampler.normal(_REGIONS).flatten()).clamp(0, _LAND)
    sky = (y < 0.45) & (roughness < 0.012) & (blue > 0.45) & (blue > red - 0.06)
    standing = (distance.masked_fill(sky, 1) @ shares).view(1, THUMBNAIL_SIDE, THUMBNAIL_SIDE)
    lying = torch.maximum(standing, (1 - row) * _LAND)
    return guided_filter(grey, torch.lerp(standing, lying, sampler.uniform(0, 1)[0]), 4, 4e-3).clamp(0, 1)


def sky_share(depth: Tensor) -> Tensor:
    """The fraction of each scene's upper half that is sky, as `(N, 1, 1, 1)`."""
    return (depth[..., 4 : THUMBNAIL_SIDE // 2 : 8, 4::8] > 0.9).float().mean((2, 3), keepdim=True)


def draw_scenes(paths: Sequence[Path], count: int, seed: int, reader: Reader = DEFAULT_READER) -> Tensor:
    """At least `count` scenes, equally many per photograph: uint8 `(N, 4, 128, 128)`, colour then depth."""
    sampler = Sampler(1, torch.Generator().manual_seed(seed))
    each = -(-count // len(paths))
    scenes = torch.empty(len(paths), each, 4, THUMBNAIL_SIDE, THUMBNAIL_SIDE, dtype=torch.uint8)
    for path, own in zip(paths, scenes, strict=True):
        photograph = reader.filled(path, _PHOTO_SIDE).expand(3, -1, -1)
        for scene in own:
            image = random_crop(photograph, sampler)
            scene.copy_(as_dtype(torch.cat([image, _depth(image, sampler)]), torch.uint8))
    return scenes.flatten(0, 1)
