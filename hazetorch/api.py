"""The calls that take any kind of image and check its values."""

from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from . import kernels
from .arrays import apply, check_values
from .functional.contract import check_image
from .methods import DEFAULT_METHOD, build
from .methods.base import Dehazer
from .methods.temporal import Steadied

AnyImage = TypeVar("AnyImage", Tensor, np.ndarray, Image.Image)


@lru_cache(maxsize=16, typed=True)
def _shared_layer(method: str, device: torch.device, /, **options: Any) -> Dehazer:
    with torch.inference_mode(False):  # or a later call could not differentiate through it
        return build(method, **options).to(device)


def _checked(image: Tensor) -> Tensor:
    check_image(image)
    if not kernels.traced() and not image.is_meta:
        check_values(image)
    return image


def dehaze(image: AnyImage, method: str | Dehazer = DEFAULT_METHOD, **options: Any) -> AnyImage:
    """Remove the haze from a `(..., C, H, W)` tensor, an `(H, W, C)` RGB array or a PIL image.

    `method` is a name, whose `options` are those of its class, or a ready layer. The result is of the
    input's kind, size and dtype; alpha is kept.
    """

    def run(tensor: Tensor) -> Tensor:
        plain = all(value is None or isinstance(value, int | float | str) for value in options.values())
        if isinstance(method, str) and plain and not kernels.traced():
            return _shared_layer(method, tensor.device, **options)(_checked(tensor))
        return build(method, **options)(_checked(tensor))

    return apply(run, image)


class VideoDehazer(Steadied):
    """Dehazes the frames of one stream in order, smoothing airlight and strength over time.

    Args:
        method: A name, whose `options` are those of its class, or a ready layer.
        smoothing: Weight of the past in each moving average; 0 treats every frame alone.
    """

    def __call__(self, frame: AnyImage) -> AnyImage:
        """The next frame, of any kind that `dehaze` takes, without its haze."""
        return apply(lambda tensor: self.step(_checked(tensor)), frame)
