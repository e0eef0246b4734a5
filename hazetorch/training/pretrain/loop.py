"""The training loop. Each step depends only on the seed and its number, so a run can be resumed exactly."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...datasets.tensors import DEFAULT_READER, Reader
from ...methods.adaptive import Adaptive
from ...networks.base import Network
from .batches import Batch, Scenes, make_batch
from .loss import errors
from .muon import Muon
from .scenes import draw_scenes

_MAX_PHOTOGRAPHS = 500  # for fine-tuning
_MAX_SCENES = 8000
_WARM_UP = 0.02  # fraction of the steps


def _symmetrized(kernel: Tensor) -> Tensor:
    """Make a convolution kernel left-right symmetric. The network then commutes with mirroring."""
    return (kernel + kernel.flip(-1)) / 2 if kernel.ndim == 4 else kernel


@torch.no_grad()
def initialise(net: Network, seed: int) -> None:
    generator = torch.Generator().manual_seed(seed)
    for name, parameter in net.state_dict().items():
        if parameter.ndim == 1:
            parameter.zero_()
            continue
        values = _symmetrized(torch.randn(parameter.shape, generator=generator))
        gain = 0.1 if name.startswith(net.heads) else 1.0
        parameter.copy_(values * gain / values.square().sum().div(len(values)).sqrt())


def batch_for(scenes: Scenes, seed: int, step: int) -> Batch:
    return make_batch(scenes, torch.Generator().manual_seed(hash((seed, step))))


class Trainer:
    """Muon trains the hidden layers and AdamW the rest, at a rate that falls to 0.

    A head is trained too, if its buffers require gradients.
    """

    def __init__(self, net: Network, scenes: Scenes, *, steps: int, lr: float, seed: int) -> None:
        self.net = net.requires_grad_()
        self.scenes = scenes
        self.steps = steps
        self.lr = lr
        self.seed = seed
        self.done = 0
        named = {name: p for name, p in net.state_dict(keep_vars=True).items() if p.requires_grad}
        self.trained = list(named.values())
        hidden = {name: p for name, p in named.items() if p.ndim > 1 and not name.startswith(net.heads)}
        others = [p for name, p in named.items() if name not in hidden]
        self.muon = Muon(hidden.values(), lr)
        self.adam = torch.optim.AdamW(others, lr, (0.9, 0.98), weight_decay=0.02)

    def step(self) -> float:
        """Train on the next batch, and return its loss."""
        device = next(self.net.parameters()).device
        batch = batch_for(self.scenes, self.seed, self.done).to(device)
        loss = errors(self.net, batch).total()
        if not loss.isfinite():
            raise ValueError(f"the loss is not finite at step {self.done + 1}; try a lower learning rate")
        self.muon.zero_grad()
        self.adam.zero_grad()
        loss.backward()
        for parameter in self.trained:
            if parameter.grad is not None:
                parameter.grad = _symmetrized(parameter.grad)
        torch.nn.utils.clip_grad_norm_(self.trained, 0.3)

        rate = self.lr * min((self.done + 1) / (_WARM_UP * self.steps), 1 - self.done / self.steps)
        self.muon.param_groups[0]["lr"] = 2 * rate
        self.adam.param_groups[0]["lr"] = rate
        self.muon.step()
        self.adam.step()
        self.done += 1
        return loss.item()

    def state_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).state_dict() for name in ("net", "muon", "adam")}
        return parts | {"done": self.done}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in ("net", "muon", "adam"):
            getattr(self, name).load_state_dict(state[name])
        self.done = state["done"]


def train_on_photographs(
    layer: Adaptive,
    paths: Sequence[Path],
    *,
    steps: int,
    lr: float,
    seed: int,
    reader: Reader = DEFAULT_READER,
) -> Iterator[float]:
    """Fine-tune the layer's network under synthetic haze, yielding the loss of each step."""
    scenes = draw_scenes(paths[:_MAX_PHOTOGRAPHS], min(_MAX_SCENES, 4 * steps), seed, reader)
    trainer = Trainer(layer.net, {"clear": scenes}, steps=steps, lr=lr, seed=seed)
    for _ in range(steps):
        yield trainer.step()
