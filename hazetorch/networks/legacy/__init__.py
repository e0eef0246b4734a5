"""The architectures of earlier releases. Their results must not change."""

from .v1 import PriorNet
from .v2 import GlowNet

__all__ = ["GlowNet", "PriorNet"]
