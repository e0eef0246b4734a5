"""Soft matting, on `(N, C, H, W)` floats. Its backward pass is one more solve with the same kernels."""

from . import laplacian, multilevel, solver

__all__ = ["laplacian", "multilevel", "solver"]
