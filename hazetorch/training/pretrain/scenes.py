"""Clear scenes to train on: whole photographs, each with a depth that is plausible and follows its edges."""

from collections.abc import Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.precision import as_dtype
from ...functional.color import luma
from ...functional.grid import cell_means
from ...functional.guided import guided_filter
from ...io.tensors import read_image
from ...methods.adaptive.parts import SIDE
from .dice import AXIS, Dice

_PHOTO_SIDE = 512
_REGIONS = 14
_LAND = 0.8  # the depth of the farthest thing that is no sky
_PLACES = torch.stack(torch.meshgrid(AXIS, AXIS, indexing="ij"))


def _crop(photograph: Tensor, dice: Dice) -> Tensor:
    """A thumbnail of most of the photograph, or now and then a close-up, which may have a single colour."""
    box = []
    share = torch.where(dice.chance(0.13), dice.between(0.2, 0.45), dice.between(0.55, 1.1))
    for length in photograph.shape[-2:]:
        kept = max(1, int(length * (share * dice.between(0.85, 1.15)).clamp(max=1)))
        box += [int((length - kept) * dice.between(0, 1)), kept]
    return cell_means(photograph, None, torch.tensor(box), SIDE)


def _regions(image: Tensor, dice: Dice) -> Tensor:
    """k-means on place and colour: each pixel's share `(_REGIONS, pixels)` in each region."""
    color = F.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
    points = torch.cat([_PLACES, color * dice.between(0.6, 1.6)[0]]).flatten(1).T
    few = points[dice.integers(len(points), 1000)]
    centres = few[:_REGIONS]
    for _ in range(4):
        members = F.one_hot(torch.cdist(few, centres).argmin(1), _REGIONS).float()
        centres = members.T @ few / members.sum(0).clamp(min=1)[:, None]
    nearness = (2 * centres @ points.T - centres.square().sum(1, keepdim=True)) * 60
    return (nearness - nearness.amax(0)).clamp(min=-20).softmax(0)  # clamped, since denormal numbers are slow


def _depth(image: Tensor, dice: Dice) -> Tensor:
    """In [0, 1]. A region stands where its foot meets the ground; high, bright and smooth ones are sky."""
    shares = _regions(image, dice)
    grey = luma(image)
    rough = (grey - F.avg_pool2d(grey, 3, 1, 1, count_include_pad=False)).abs()
    row = _PLACES[:1]
    traits = torch.cat([row, row.square(), rough, image]).flatten(1)
    y, squares, roughness, red, _, blue = traits @ shares.T / shares.sum(1).clamp(min=1)
    foot = (y + 1.5 * (squares - y.square()).clamp(min=0).sqrt()).clamp(max=1)
    distance = (1 - foot + 0.08 * dice.normal(_REGIONS).flatten()).clamp(0, _LAND)
    sky = (y < 0.45) & (roughness < 0.012) & (blue > 0.45) & (blue > red - 0.06)
    standing = (distance.masked_fill(sky, 1) @ shares).view(1, SIDE, SIDE)
    lying = torch.maximum(standing, (1 - row) * _LAND)
    return guided_filter(grey, torch.lerp(standing, lying, dice.between(0, 1)[0]), 4, 4e-3).clamp(0, 1)


def sky_share(depth: Tensor) -> Tensor:
    """Of the upper half of each scene, as `(N, 1, 1, 1)`."""
    return (depth[..., 4 : SIDE // 2 : 8, 4::8] > 0.9).float().mean((2, 3), keepdim=True)


def draw_scenes(paths: Sequence[Path], count: int, seed: int) -> Tensor:
    """`count` or more scenes, as many a photograph: uint8 `(N, 4, SIDE, SIDE)`, colour then depth."""
    dice = Dice(1, torch.Generator().manual_seed(seed))
    each = -(-count // len(paths))
    scenes = torch.empty(len(paths), each, 4, SIDE, SIDE, dtype=torch.uint8)
    for path, own in zip(paths, scenes, strict=True):
        photograph = read_image(path, _PHOTO_SIDE).expand(3, -1, -1)
        for scene in own:
            image = _crop(photograph, dice)
            scene.copy_(as_dtype(torch.cat([image, _depth(image, dice)]), torch.uint8))
    return scenes.flatten(0, 1)
