"""The Muon optimizer (Jordan et al. 2024), which converges in fewer steps than Adam on this network.

`torch.optim.Muon` takes only matrices and computes in bfloat16, which most CPUs emulate slowly.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_DECAY = 0.025
_QUINTIC = (3.4445, -4.7750, 2.0315)  # five Newton-Schulz steps bring every singular value near 1


def _orthogonal(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    x = matrix / (matrix.norm() + 1e-7)
    a, b, c = _QUINTIC
    for _ in range(5):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x


class Muon(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for p in group["params"]:
            average = self.state[p].setdefault("average", torch.zeros_like(p)).lerp_(p.grad, 1 - _MOMENTUM)
            update = _orthogonal(p.grad.lerp(average, _MOMENTUM).flatten(1))
            size = 0.2 * max(update.shape) ** 0.5  # matches the RMS of Adam's updates
            p.mul_(1 - group["lr"] * _DECAY).sub_(update.reshape(p.shape), alpha=group["lr"] * size)
