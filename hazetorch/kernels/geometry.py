"""Constants and helpers shared by stages and kernels. Kernels may not import stages."""

from typing import Any

import torch
from torch import Tensor

BT601 = (0.299, 0.587, 0.114)  # luma weights of red, green and blue
CHROMA_PER_LUMA = 0.65  # about the change of chroma that moves one RGB channel as far as a unit of luma
KNEE = 0.8  # the level above which the gain of the light correction falls off
_COARSEST = 256  # beyond this spacing of soft matting's levels, lam outweighs L


def is_channels_last(image: Tensor) -> bool:
    """Whether it is a dense batch of interleaved RGB images, and not also planar."""
    if image.ndim != 4 or image.shape[1] != 3 or image.stride(1) != 1:
        return False
    return min(image.shape[2:]) > 1 and image.is_contiguous(memory_format=torch.channels_last)


def probe(index: "Any", length: "Any", count: "Any") -> "Any":
    """The position of sample `index` on a line that is tested for a black or white bar.

    The `count` samples are evenly spaced and mirror-symmetric. This is plain arithmetic, so torch, Numba and
    Triton can all run it. The annotations are quoted because Triton would evaluate them.
    """
    from_start = (index // 2 * 2 + 1) * length // (2 * count)
    return from_start + index % 2 * (length - 1 - 2 * from_start)


def level_shapes(height: int, width: int) -> list[tuple[int, int]]:
    """The rows and columns of nodes of soft matting's coarse levels, which lie 4, 8, … pixels apart."""
    shapes = [(height // 2 + 1, width // 2 + 1)]
    while 2 ** len(shapes) < min(_COARSEST, max(height, width)):
        rows, columns = shapes[-1]
        shapes.append((rows // 2 + 1, columns // 2 + 1))
    return shapes[1:]  # at a spacing of 2, Jacobi does as well


def whole_windows(mask: Tensor) -> Tensor:
    """The 3×3 windows whose pixels are all valid, as `(N, 1, H − 2, W − 2)`."""
    rows = mask[..., :-2, :] & mask[..., 1:-1, :] & mask[..., 2:, :]
    return rows[..., :-2] & rows[..., 1:-1] & rows[..., 2:]
