"""Batched preconditioned conjugate gradients, in which each image stops on its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...contract.masks import Mask
from ...kernels import accelerated
from .laplacian import dot, matting_residual, stencil_product
from .multilevel import Multilevel, estimate_error, precondition

_CHECK_EVERY = 10
# The largest error was at most this many times the largest change over the last check interval. The
# residual is a poor guide: errors beside clipped colours leave almost none.
_ERROR_PER_CHANGE = 20


class Stopping(NamedTuple):
    tol: float
    limit: int
    early_exit: bool


class Solution(NamedTuple):
    """The result of a solve. The last three fields have one entry per image."""

    value: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor  # ‖b − A x‖ / ‖b‖


def _step(x: Tensor, r: Tensor, p: Tensor, q: Tensor, rz: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The iterate and the residual after the best step along `p`, whose product with the matrix is `q`."""
    curvature = dot(p, q)
    alpha = torch.where(active & (rz > 0) & (curvature > 0), rz / curvature, 0)
    return torch.addcmul(x, p, alpha), torch.addcmul(r, q, alpha, value=-1)


def _direction(z: Tensor, r: Tensor, p: Tensor, previous: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The preconditioned residual `z`, made conjugate to the last direction `p`; and `r · z`."""
    rz = dot(r, z)
    return torch.addcmul(z, p, torch.where(active & (previous > 0), rz / previous, 0)), rz


@accelerated
def cg_iteration(
    x: Tensor, r: Tensor, p: Tensor, rz: Tensor, active: Tensor, weights: Tensor, lam: Tensor, mask: Mask,
    color: Tensor, jacobi: Tensor, levels: Tensor,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The next x, r, p and r·z, and the estimated error z."""
    x, r = _step(x, r, p, stencil_product(weights, p, lam), rz, active)
    z = estimate_error(r, mask, color, jacobi, levels)
    p, rz = _direction(z, r, p, rz, active)
    return x, r, p, rz, z


@accelerated
def relative_residual(r: Tensor, target: Tensor, lam: Tensor) -> Tensor:
    """`‖r‖ / ‖lam · target‖`, for a target that is 0 or has a largest magnitude of 1."""
    return (dot(r, r) / dot(target, target).clamp(min=1)).sqrt() / lam


def _peak(values: Tensor) -> Tensor:
    return values.abs().amax((-2, -1), keepdim=True)


def conjugate_gradients(
    weights: Tensor, lam: Tensor, multilevel: Multilevel, target: Tensor, start: Tensor, stopping: Stopping
) -> Solution:
    """Solve `(L + lam·I) x = lam · target` to an estimated largest error of `tol` times the largest value.

    Only `early_exit` reads from the device, once every few steps.
    """
    # Steps accumulate in `recent` between checks, so x is rounded a tenth as often.
    x = start
    recent = torch.zeros_like(start)
    r = matting_residual(weights, start, target, lam)
    p, rz = precondition(r, *multilevel)
    last_check = 0
    converged = rz == 0
    active = rz > 0  # false for NaN too
    iterations = torch.zeros_like(rz, dtype=torch.int64)
    for step in range(1, stopping.limit + 1):
        recent, r, p, rz, z = cg_iteration(recent, r, p, rz, active, weights, lam, *multilevel)
        if step % _CHECK_EVERY == 0 or step == stopping.limit:
            x = x + recent
            span = step - last_check
            last_check = step
            change = torch.maximum(_peak(recent) * (_CHECK_EVERY / span), _peak(z))
            iterations.add_(active, alpha=span)
            converged = converged | (active & (change <= _peak(x) * (stopping.tol / _ERROR_PER_CHANGE)))
            active = active & ~converged & (rz.abs() < torch.inf)
            if stopping.early_exit and not active.any():
                break
            recent.zero_()
    residual = relative_residual(matting_residual(weights, x, target, lam), target, lam)
    return Solution(x, converged.flatten(), iterations.flatten(), residual.flatten())
