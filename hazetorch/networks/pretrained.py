"""The pretrained weights. To add a version, add `data/adaptive-<version>.safetensors` and a line here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import Parameter

from .base import Network, read_weights
from .hazenet import GatedHazeNet, HazeNet
from .legacy import GlowNet, PriorNet

PRETRAINED: dict[str, type[Network]] = {  # from the oldest
    "v1": PriorNet,
    "v2": GlowNet,
    "v3": HazeNet,
    "v4": HazeNet,
    "v5": GatedHazeNet,
}
DEFAULT_WEIGHTS = list(PRETRAINED)[-1]


def load_network(version: str = DEFAULT_WEIGHTS) -> Network:
    if version not in PRETRAINED:
        raise ValueError(f"weights must be one of {', '.join(PRETRAINED)}, not {version!r}")
    net = PRETRAINED[version]()
    for layer in net.assign_version(version):
        layer.reset_parameters()
    return net


def _distance(version: str, state: Mapping[str, Any]) -> float:
    """How far the biases in `state` are from a version's. Meta and sharded tensors do not count."""
    total = 0.0
    for name, values in read_weights(version).items():
        stored = state.get(name)
        if name.endswith("bias") and type(stored) in (Tensor, Parameter):
            assert stored is not None
            if stored.shape == values.shape and not stored.is_meta:
                total += float(np.abs(stored.detach().cpu().float().numpy() - values).sum())
    return total


def version_for(state: Mapping[str, Any], current: str) -> str:
    """The version that a network's `state_dict` came from: by its keys, then by its values.

    `current` wins a tie.
    """

    def similarity(version: str) -> tuple[int, int, float]:
        own = read_weights(version).keys()
        shared = len(own & state.keys())
        return shared, -len(own - state.keys()) if shared else 0, -_distance(version, state)

    return max((current, *PRETRAINED), key=similarity)
