"""The matting Laplacian (Levin, Lischinski, Weiss 2006) over the 3×3 windows wholly inside the image.

In one window it is the projection away from the constant and the colours: `I − 1/9 − Q Qᵀ`.
"""

import torch
from torch import Tensor

from ...contract.broadcast import Scalar
from ...contract.masks import Mask, fill_masked
from ...kernels import accelerated
from ...kernels.geometry import whole_windows

_CELLS = [(y, x) for y in range(3) for x in range(3)]
# One of each opposite pair of the 5×5 stencil's neighbours.
OFFSETS = [(y, x) for y in range(3) for x in range(-2, 3) if (y, x) > (0, 0)]


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True).sum(-2, keepdim=True)


def _windows(plane: Tensor) -> Tensor:
    """`(N, 1, H, W)` as the centred pixels of each window, `(N, 9, H − 2, W − 2)`."""
    height, width = plane.shape[-2:]
    cells = torch.cat([plane[..., y : y + height - 2, x : x + width - 2] for y, x in _CELLS], 1)
    cells = cells - plane[..., 1:-1, 1:-1]  # exact for near values, unlike subtracting the mean at once
    return cells - cells.mean(1, keepdim=True)


def _basis(image: Tensor, eps: Scalar) -> list[Tensor]:
    """Q: Gram-Schmidt on each window's centred colours stacked over √eps·I, as `(N, 9, ...)` columns.

    Inverting the covariance instead would square a condition number that float32 can barely hold.
    """
    channels = image.shape[1]
    basis: list[Tensor] = []
    for c in range(channels):
        cells = _windows(image[:, c : c + 1])
        unit = (torch.arange(channels, device=image.device) == c).to(image.dtype)[:, None, None]
        column = torch.cat([cells, (unit * eps**0.5).expand(len(image), -1, *cells.shape[-2:])], 1)
        for earlier in (*basis, *basis):  # the second pass corrects cancellation errors
            column = torch.addcmul(column, earlier, (column * earlier).sum(1, keepdim=True), value=-1)
        basis.append(column * column.square().sum(1, keepdim=True).rsqrt())
    return [column[:, :9] - column[:, :9].mean(1, keepdim=True) for column in basis]


def bilinear_form(image: Tensor, u: Tensor, v: Tensor, eps: Scalar, mask: Mask = None) -> Tensor:
    """`uᵀ L v` for each image of `(N, C, H, W)`; differentiable."""
    if min(image.shape[-2:]) < 3:
        return (u * v * image * eps).sum((1, 2, 3)) * 0
    u = _windows(u)
    v = _windows(v)
    total = (u * v).sum(1)
    for column in _basis(image, eps):
        total = total - (column * u).sum(1) * (column * v).sum(1)
    whole = None if mask is None else whole_windows(mask)
    return fill_masked(total[:, None], whole).sum((1, 2, 3))


@accelerated
def affinities(image: Tensor, eps: Scalar, mask: Mask) -> Tensor:
    """`−L[p, p + offset]` at each pixel p for each of `OFFSETS`, as `(N, 12, H, W)`."""
    count, _, height, width = image.shape
    weights = image.new_zeros(count, len(OFFSETS), height, width)
    if min(height, width) < 3:
        return weights
    # On a CPU, tiles of rows stay in the cache.
    tile_rows = max(16, 2**16 // width) if image.is_cpu else height
    for top in range(0, height - 2, tile_rows):
        basis = _basis(image[..., top : top + tile_rows + 2, :], eps)
        rows = basis[0].shape[-2]
        whole = None if mask is None else whole_windows(mask[..., top : top + tile_rows + 2, :])
        for i, (y, x) in enumerate(_CELLS[:-1]):
            shared = basis[0].new_full((), 1 / 9)
            for column in basis:
                shared = torch.addcmul(shared, column[:, i : i + 1], column[:, i + 1 :])
            shared = fill_masked(shared, whole)
            for j, (y2, x2) in enumerate(_CELLS[i + 1 :]):
                plane = weights[:, OFFSETS.index((y2 - y, x2 - x))]
                plane[:, top + y : top + y + rows, x : x + width - 2] += shared[:, j]
    return weights


def _shifts(weights: Tensor) -> list[tuple[Tensor, int]]:
    """Each offset's weights and distance in a flattened image; pairs that wrap a row have weight zero."""
    height, width = weights.shape[-2:]
    if min(height, width) < 3:
        return []
    steps = [y * width + x for y, x in OFFSETS]
    return [(weights[:, k].flatten(1)[:, :-step], step) for k, step in enumerate(steps)]


def diagonal(weights: Tensor) -> Tensor:
    """The diagonal of L, as `(N, 1, H, W)`."""
    out = weights.sum(1, keepdim=True)
    for weight, step in _shifts(weights):
        out.flatten(1)[:, step:] += weight
    return out


@accelerated
def stencil_product(weights: Tensor, x: Tensor, lam: Scalar) -> Tensor:
    """`(L + lam·I) x` for a contiguous `(N, 1, H, W)`.

    Summing weighted differences keeps constants in L's null space exactly. A stored diagonal would be off by
    a rounding error that is not small beside lam.
    """
    out = x * lam
    source = x.flatten(1)
    target = out.flatten(1)
    for weight, step in _shifts(weights):
        difference = source[:, :-step] - source[:, step:]
        target[:, :-step].addcmul_(weight, difference)
        target[:, step:].addcmul_(weight, difference, value=-1)
    return out


@accelerated
def matting_residual(weights: Tensor, x: Tensor, target: Tensor, lam: Scalar) -> Tensor:
    """`lam · target − (L + lam·I) x`."""
    return (target - x) * lam - stencil_product(weights, x, 0.0)
