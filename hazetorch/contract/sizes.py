"""Window sizes that scale with the image.

A graph that is compiled or exported with dynamic height and width cannot branch on them. In such a graph a
size is a tensor, and the stages that take one use gathering in place of slicing.
"""

import torch
from torch import Tensor

from .checks import check_count, check_patch

Size = int | Tensor
_REFERENCE_SIDE = 400


def has_static_size(image: Tensor) -> bool:
    """Whether the height and width are plain numbers, and not dynamic dimensions of a graph."""
    if not torch.compiler.is_compiling():
        return all(type(n) is int for n in image.shape[-2:])
    from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import

    return has_static_value(image.shape[-2]) and has_static_value(image.shape[-1])


def side(image: Tensor, dim: int) -> Tensor:
    """A length as a tensor on the image's device, computed so that no exporter can make it a constant."""
    return torch.ones(image.shape[dim], dtype=torch.int64, device=image.device).sum()


def short_side(image: Tensor) -> Size:
    return (
        min(image.shape[-2:]) if has_static_size(image) else torch.minimum(side(image, -2), side(image, -1))
    )


def at_least(size: Size, least: int) -> Size:
    return size.clamp(min=least) if isinstance(size, Tensor) else max(size, least)


def radius_for(image: Tensor, radius: Size | None, reference: int) -> Size:
    """`radius` itself, or for None `reference` pixels at a 400 px short side."""
    if isinstance(radius, Tensor) and not has_static_size(image):
        return radius
    check_count(radius, "radius", 0)
    if radius is not None:
        return int(radius)
    return at_least((reference * short_side(image) + _REFERENCE_SIDE // 2) // _REFERENCE_SIDE, 1)


def patch_for(image: Tensor, size: Size | None, reference: int = 15) -> Size:
    """`size` itself, or for None the odd size nearest to `reference` at a 400 px short side."""
    if isinstance(size, Tensor) and not has_static_size(image):
        return size
    check_patch(size)
    if size is not None:
        return int(size)
    return at_least(reference * short_side(image) // (2 * _REFERENCE_SIDE) * 2 + 1, 3)
