"""Fused kernels for the expensive stages, and the dispatcher that selects them."""

from .backends import fused
from .dispatch import accelerated, has_kernel, reads_in_place
from .tracing import traced

__all__ = ["accelerated", "fused", "has_kernel", "reads_in_place", "traced"]
