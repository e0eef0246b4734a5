"""Memory layouts of images."""

from torch import Tensor

from ..kernels import accelerated, reads_in_place, traced
from ..kernels.geometry import is_channels_last
from .precision import needs_grad, upcast


@accelerated
def to_planar(image: Tensor) -> Tensor:
    return image.contiguous()


def planar(image: Tensor) -> Tensor:
    """`image` as contiguous `(..., C, H, W)`."""
    return image if not traced() and image.is_contiguous() else to_planar(image)


def laid_out(image: Tensor) -> Tensor:
    """The image in a type and a memory layout that the kernels of the paper methods read."""
    if needs_grad(image):  # so that the gradients of the stages add up in float32
        image = upcast(image)
    return image if reads_in_place(image) else planar(upcast(image))


@accelerated
def interleaved(image: Tensor) -> Tensor:
    """`image` as contiguous `(..., H, W, C)`."""
    return image.movedim(-3, -1).contiguous()


def match_memory_format(result: Tensor, image: Tensor) -> Tensor:
    """`result`, as `channels_last` if `image` is."""
    last = image.ndim == 4 and image.shape[1] == 3 and image.stride(1) == 1 and image.stride(3) == 3
    if not last or (not traced() and is_channels_last(result)):
        return result
    return interleaved(result).movedim(-1, -3)


def flatten_batch(values: Tensor) -> Tensor:
    """`(..., C, H, W)` as `(N, C, H, W)`."""
    return values[None] if values.ndim == 3 else values.flatten(0, -4)
