"""The pretrained weights. To add a version, add `data/adaptive-<version>.safetensors` and a line here."""

from collections.abc import Collection

from .base import Network, read_weights
from .hazenet import HazeNet
from .legacy import GlowNet, PriorNet

PRETRAINED: dict[str, type[Network]] = {  # from the oldest
    "v1": PriorNet,
    "v2": GlowNet,
    "v3": HazeNet,
}
DEFAULT_WEIGHTS = list(PRETRAINED)[-1]


def load_network(version: str = DEFAULT_WEIGHTS) -> Network:
    if version not in PRETRAINED:
        raise ValueError(f"weights must be one of {', '.join(PRETRAINED)}, not {version!r}")
    net = PRETRAINED[version]()
    for layer in net.assign_version(version):
        layer.reset_parameters()
    return net


def version_for(keys: Collection[str], current: str) -> str:
    """The version whose architecture has the most of these `state_dict` keys. `current` wins a tie."""
    return max((current, *PRETRAINED), key=lambda version: len(read_weights(version).keys() & keys))
