"""An additive multilevel preconditioner whose coarse functions are affine in colour.

L nearly annihilates any function that is locally affine in colour, so those are the errors that Jacobi
leaves. Each level corrects in the span of bilinear hats times (1, R, G, B), one node at a time.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...contract.broadcast import Scalar
from ...kernels import accelerated
from ..guided import pair_products, solve_ridge

_HAT_ENERGY = 10.0  # of a hat under L, per unit of its mass and of 1 / spacing²; flat optimum from 3 to 20
_COLOR_FLOOR = 1e-6  # keeps float32 rounding of a node's colour covariance harmless
_COARSEST = 256  # beyond this spacing lam outweighs L
_FADE = 0.2  # lam · spacing² at which a level has weight 1/2; where lam dominates, the levels are redundant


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


class Multilevel:
    """The preconditioner. Called on a residual `(N, 1, H, W)`, it estimates the error."""

    def __init__(self, image: Tensor, diagonal: Tensor, lam: Scalar, eps: Scalar) -> None:
        centred = image - image.mean(-1, keepdim=True).mean(-2, keepdim=True)
        self.color = centred.expand(-1, 3, -1, -1).contiguous()
        self.jacobi = (diagonal + lam).reciprocal()
        self.levels: list[Tensor] = []
        moments = torch.cat([torch.ones_like(diagonal), self.color, pair_products(self.color)], 1)
        moments = _restrict(moments)  # at a spacing of 2, Jacobi does as well
        spacing = 2
        while spacing < min(_COARSEST, max(image.shape[-2:])):
            moments = _restrict(moments)
            spacing = 2 * spacing
            self.levels.append(self._invert(moments, spacing, lam, eps))

    @staticmethod
    def _invert(moments: Tensor, spacing: int, lam: Scalar, eps: Scalar) -> Tensor:
        """A node's block as its mean colour, its inverse mass and a 3×3 inverse: 13 channels.

        The Galerkin block is close to the colour moments under the hat times the energy of the hat itself.
        """
        mass = moments[:, :1]
        mean = moments[:, 1:4] / mass
        covariance = (moments[:, 4:] / mass - pair_products(mean)).split(1, 1)
        energy = _HAT_ENERGY / spacing**2 + 2 * lam
        unit = torch.eye(3, dtype=mass.dtype, device=mass.device)[..., None, None]
        inverse = solve_ridge(covariance, unit.unbind(), eps / energy + _COLOR_FLOOR)
        scale = 1 / (energy * mass * (1 + (lam * spacing**2 / _FADE) ** 2))
        return torch.cat([mean, scale, torch.cat(inverse, 1) * scale], 1)

    def __call__(self, residual: Tensor) -> Tensor:
        return correct_on_levels(residual, self.color, self.jacobi, *self.levels)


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
