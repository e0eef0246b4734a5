"""Batched preconditioned conjugate gradients, in which each image stops on its own."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import accelerated

Operator = Callable[[Tensor], Tensor]
_CHECK_EVERY = 10
# The largest error was at most this many times the largest change over the last check interval. The
# residual is a poor guide: errors beside clipped colours leave almost none.
_ERROR_PER_CHANGE = 20


class Solution(NamedTuple):
    """The result of a solve. The last three fields have one entry per image."""

    value: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor  # ‖b − A x‖ / ‖b‖


@accelerated
def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True).sum(-2, keepdim=True)


@accelerated
def cg_step(x: Tensor, r: Tensor, p: Tensor, q: Tensor, rz: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The iterate and the residual after the best step along `p`, whose product with the matrix is `q`."""
    curvature = dot(p, q)
    alpha = torch.where(active & (rz > 0) & (curvature > 0), rz / curvature, 0)
    return torch.addcmul(x, p, alpha), torch.addcmul(r, q, alpha, value=-1)


@accelerated
def cg_direction(z: Tensor, r: Tensor, p: Tensor, previous: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The preconditioned residual `z`, made conjugate to the last direction `p`; and `r · z`."""
    rz = dot(r, z)
    return torch.addcmul(z, p, torch.where(active & (previous > 0), rz / previous, 0)), rz


def peak(values: Tensor) -> Tensor:
    return values.abs().amax((-2, -1), keepdim=True)


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: Tensor,
    start: Tensor,
    tol: float,
    limit: int,
    early_exit: bool,
) -> Solution:
    """Solve for `(N, 1, H, W)` until the estimated largest error is `tol` times the largest value.

    Only `early_exit` reads from the device, once every few steps.
    """
    # Steps accumulate in `recent` between checks, so x is rounded a tenth as often.
    x = start
    recent = torch.zeros_like(start)
    r = rhs - multiply(start)
    p = precondition(r)
    rz = dot(r, p)
    last_check = 0
    converged = rz == 0
    active = rz > 0  # false for NaN too
    iterations = torch.zeros_like(rz, dtype=torch.int64)
    for step in range(1, limit + 1):
        q = multiply(p)
        recent, r = cg_step(recent, r, p, q, rz, active)
        z = precondition(r)
        p, rz = cg_direction(z, r, p, rz, active)
        if step % _CHECK_EVERY == 0 or step == limit:
            x = x + recent
            span = step - last_check
            last_check = step
            change = torch.maximum(peak(recent) * (_CHECK_EVERY / span), peak(z))
            iterations += active * span
            converged = converged | (active & (change * _ERROR_PER_CHANGE <= tol * peak(x)))
            active = active & ~converged & rz.isfinite()
            if early_exit and not active.any():
                break
            recent.zero_()
    r = rhs - multiply(x)
    residual = (dot(r, r) / dot(rhs, rhs).clamp(min=torch.finfo(r.dtype).tiny)).sqrt()
    return Solution(x, converged.flatten(), iterations.flatten(), residual.flatten())
