"""Clear training scenes: crops of photographs, each with a synthetic depth that follows its edges."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from ...contract.precision import as_dtype
from ...datasets.tensors import DEFAULT_READER, Reader
from ...functional.grid import cell_means
from ...functional.thumbnail import THUMBNAIL_SIDE
from ..synthesis.layout import HORIZON, scene_depth
from ..synthesis.sampler import Sampler

_PHOTO_SIDE = 512


def random_crop(photograph: Tensor, sampler: Sampler) -> Tensor:
    """A thumbnail of most of the photograph, or now and then a close-up, which may have a single colour."""
    box = []
    share = torch.where(sampler.bernoulli(0.13), sampler.uniform(0.2, 0.45), sampler.uniform(0.55, 1.1))
    for length in photograph.shape[-2:]:
        kept = max(1, int(length * (share * sampler.uniform(0.85, 1.15)).clamp(max=1)))
        box += [int((length - kept) * sampler.uniform(0, 1)), kept]
    return cell_means(photograph, None, torch.tensor(box), THUMBNAIL_SIDE)


def sky_share(depth: Tensor) -> Tensor:
    """The fraction of each scene's upper half that is sky, from its uint8 depth."""
    return (depth[..., 4 : THUMBNAIL_SIDE // 2 : 8, 4::8] > 255 * (1 + HORIZON) / 2).float().mean((1, 2, 3))


def draw_scenes(paths: Sequence[Path], count: int, seed: int, reader: Reader = DEFAULT_READER) -> Tensor:
    """At least `count` scenes, equally many per photograph: uint8 `(N, 4, 128, 128)`, colour then depth."""
    sampler = Sampler(1, torch.Generator().manual_seed(seed))
    each = -(-count // len(paths))
    scenes = torch.empty(len(paths), each, 4, THUMBNAIL_SIDE, THUMBNAIL_SIDE, dtype=torch.uint8)
    for path, own in zip(paths, scenes, strict=True):
        photograph = reader.filled(path, _PHOTO_SIDE).expand(3, -1, -1)
        crops = torch.stack([random_crop(photograph, sampler) for _ in own])
        depth = scene_depth(crops, Sampler(each, sampler.generator))
        own.copy_(as_dtype(torch.cat([crops, depth], 1), torch.uint8))
    return scenes.flatten(0, 1)
