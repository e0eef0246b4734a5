"""An additive multilevel preconditioner whose coarse functions are affine in colour.

L nearly annihilates any function that is locally affine in colour, so those are the errors that Jacobi
leaves. Each level corrects in the span of bilinear hats times (1, R, G, B), one node at a time.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.broadcast import Scalar
from ...contract.masks import Mask, fill_masked
from ...kernels import accelerated
from ...kernels.geometry import level_shapes
from ..guided import pair_products, solve_ridge
from .laplacian import diagonal, dot

_HAT_ENERGY = 10.0  # of a hat under L, per unit of its mass and of 1 / spacing²; flat optimum from 3 to 20
_COLOR_FLOOR = 1e-6  # keeps float32 rounding of a node's colour covariance harmless
_FADE = 0.2  # lam · spacing² at which a level has weight 1/2; where lam dominates, the levels are redundant
CONSTANTS = _HAT_ENERGY, _COLOR_FLOOR, _FADE
_BLOCK_VALUES = 13


def _restrict(fine: Tensor) -> Tensor:
    """Hat-weighted sums on every other node: the transpose of `_prolong`."""
    height, width = fine.shape[-2:]
    x = F.pad(fine, (1, 2 - width % 2, 1, 2 - height % 2))
    x = torch.add(x[..., 1::2, :], x[..., :-1:2, :] + x[..., 2::2, :], alpha=0.5)
    return torch.add(x[..., 1::2], x[..., :-1:2] + x[..., 2::2], alpha=0.5)


def _prolong(coarse: Tensor, fine: Tensor) -> Tensor:
    size = [2 * n - 1 for n in coarse.shape[-2:]]
    doubled = F.interpolate(coarse, size, mode="bilinear", align_corners=True)
    return doubled[..., : fine.shape[-2], : fine.shape[-1]]


def _invert(moments: Tensor, spacing: int, lam: Scalar, eps: Scalar, *constants: float) -> Tensor:
    """A node's block as its mean colour, its inverse mass and a 3×3 inverse: 13 channels.

    The Galerkin block is close to the colour moments under the hat times the energy of the hat itself.
    """
    hat_energy, color_floor, fade = constants
    mass = moments[:, :1]
    mean = moments[:, 1:4] / mass
    covariance = (moments[:, 4:] / mass - pair_products(mean)).split(1, 1)
    energy = hat_energy / spacing**2 + 2 * lam
    unit = torch.eye(3, dtype=mass.dtype, device=mass.device)[..., None, None]
    inverse = solve_ridge(covariance, unit.unbind(), eps / energy + color_floor)
    scale = 1 / (energy * mass * (1 + (lam * spacing**2 / fade) ** 2))
    return torch.cat([mean, scale, torch.cat(inverse, 1) * scale], 1)


@accelerated
def finest_level(image: Tensor, weights: Tensor, lam: Scalar) -> tuple[Tensor, Tensor]:
    """The centred colours `(N, 3, H, W)`, and the inverse of the matrix's diagonal."""
    centred = image - image.mean(-1, keepdim=True).mean(-2, keepdim=True)
    return centred.expand(-1, 3, -1, -1).contiguous(), (diagonal(weights) + lam).reciprocal()


@accelerated
def coarse_levels(color: Tensor, lam: Scalar, eps: Scalar, *constants: float) -> Tensor:
    """The blocks of all `level_shapes`, each image's packed into one row."""
    moments = _restrict(torch.cat([torch.ones_like(color[:, :1]), color, pair_products(color)], 1))
    levels = [color.new_empty(len(color), 0)]
    for index, _ in enumerate(level_shapes(*color.shape[-2:])):
        moments = _restrict(moments)
        levels.append(_invert(moments, 4 << index, lam, eps, *constants).flatten(1))
    return torch.cat(levels, 1)


def unpack_levels(levels: Tensor, color: Tensor) -> list[Tensor]:
    shapes = level_shapes(*color.shape[-2:])
    parts = levels.split([_BLOCK_VALUES * rows * columns for rows, columns in shapes], 1)
    return [part.unflatten(1, (_BLOCK_VALUES, *shape)) for part, shape in zip(parts, shapes, strict=True)]


class Multilevel(NamedTuple):
    """The arguments of `precondition` after the residual."""

    mask: Mask
    color: Tensor
    jacobi: Tensor
    levels: Tensor


def multilevel_for(image: Tensor, weights: Tensor, lam: Scalar, eps: Scalar, mask: Mask) -> Multilevel:
    color, jacobi = finest_level(image, weights, lam)
    return Multilevel(mask, color, jacobi, coarse_levels(color, lam, eps, *CONSTANTS))


@accelerated
def correct_on_levels(residual: Tensor, color: Tensor, jacobi: Tensor, *levels: Tensor) -> Tensor:
    finest = torch.cat([color * residual, residual], 1)
    loads = [_restrict(finest)]
    for _ in levels:
        loads.append(_restrict(loads[-1]))
    total = torch.zeros_like(loads[-1])
    for level in reversed(levels):
        mean, scale, inverse = level.split([3, 1, 9], 1)
        tinted, plain = loads.pop().split([3, 1], 1)
        tinted = torch.addcmul(tinted, mean, plain, value=-1)
        slope = (inverse.unflatten(1, (3, 3)) * tinted[:, None]).sum(2)
        offset = plain * scale - (slope * mean).sum(1, keepdim=True)
        total = _prolong(total + torch.cat([slope, offset], 1), loads[-1])
    total = _prolong(total, finest)
    return torch.addcmul((total[:, :3] * color).sum(1, keepdim=True) + total[:, 3:], residual, jacobi)


def estimate_error(residual: Tensor, mask: Mask, color: Tensor, jacobi: Tensor, levels: Tensor) -> Tensor:
    return fill_masked(correct_on_levels(residual, color, jacobi, *unpack_levels(levels, color)), mask)


@accelerated
def precondition(
    residual: Tensor, mask: Mask, color: Tensor, jacobi: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """The estimated error z of a residual r `(N, 1, H, W)`, and r·z."""
    error = estimate_error(residual, mask, color, jacobi, levels)
    return error, dot(residual, error)
