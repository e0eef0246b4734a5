"""The calls that take any kind of image and check its values."""

import copy
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.fx import Proxy

from .contract.arrays import AnyMask, apply
from .contract.checks import check_image, check_values
from .contract.masks import Mask, blank, mask_for
from .defaults import DEFAULT_METHOD
from .kernels.tracing import can_read, traced
from .layer.base import Dehazer, each_with_mask
from .layer.memory import SMOOTHING, Memory
from .methods import build

AnyImage = TypeVar("AnyImage", Tensor, np.ndarray, Image.Image, list[Any])


@lru_cache(maxsize=16, typed=True)
def _shared_layer(method: str, device: torch.device, /, **options: Any) -> Dehazer:
    with torch.inference_mode(False):  # or a later call could not differentiate through it
        return build(method, **options).to(device)


def _checked(image: Tensor, mask: Mask) -> Tensor:
    check_image(image)
    if image.is_floating_point() and can_read(image):
        check_values(blank(image, mask_for(image, mask)))
    return image


def dehaze(
    image: AnyImage, method: str | Dehazer = DEFAULT_METHOD, *, mask: AnyMask = None, **options: Any
) -> AnyImage:
    """Dehaze a `(..., C, H, W)` tensor, an `(H, W, C)` RGB array, a PIL image, or a list of them.

    `method` is a name, whose `options` are those of its class, or a ready layer. The result is of the
    input's kind, size and dtype. Where `mask` is false or alpha is 0, pixels stay and influence nothing.
    """
    if isinstance(image, Proxy):
        tracer: Any = image.tracer
        return tracer.create_proxy("call_function", dehaze, (image, method), {"mask": mask, **options})

    def run(tensor: Tensor, valid: Mask) -> Tensor:
        plain = all(value is None or isinstance(value, int | float | str) for value in options.values())
        if isinstance(method, str) and plain and not traced():
            return _shared_layer(method, tensor.device, **options)(_checked(tensor, valid), mask=valid)
        return build(method, **options)(_checked(tensor, valid), mask=valid)

    if isinstance(image, list | tuple):
        return [apply(run, *pair) for pair in each_with_mask(image, mask)]  # type: ignore[return-value]
    return apply(run, image, mask)


class VideoDehazer:
    """Dehazes the frames of one stream in order, smoothing airlight and strength over time.

    Args:
        method: A name, whose `options` are those of its class, or a ready layer.
        smoothing: Weight of the past in each moving average; 0 treats every frame alone.
        mask: For every frame that brings none of its own.
    """

    def __init__(
        self,
        method: str | Dehazer = DEFAULT_METHOD,
        *,
        smoothing: float = SMOOTHING,
        mask: AnyMask = None,
        **options: Any,
    ) -> None:
        if not 0 <= smoothing < 1:
            raise ValueError(f"smoothing must be in [0, 1), not {smoothing!r}")
        self.layer = build(method, **options)
        self.smoothing = smoothing
        self.mask = mask
        self._device: torch.device | None = None
        self.reset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_memory" in state:
            self.__dict__.update(state)
        else:  # pickled by 0.1.0, whose averages were of other things
            VideoDehazer.__init__(self, state["layer"], smoothing=state["smoothing"])

    def reset(self) -> None:
        """Forget the frames so far. Cuts and changes of size do this by themselves."""
        self._memory = Memory()

    def to(self, device: torch.device | str) -> Self:
        """Compute on `device`, wherever the frames lie. Without this, the layer follows the frames."""
        self._device = torch.device(device)
        self.layer.to(device)
        return self

    def __call__(self, frame: AnyImage, *, mask: AnyMask = None) -> AnyImage:
        """The next frame, of any kind that `dehaze` takes, without its haze."""
        if isinstance(self.mask, Tensor) and isinstance(frame, Tensor):
            self.mask = self.mask.to(frame.device)
        return apply(
            lambda tensor, valid: self.step(_checked(tensor, valid), valid),
            frame,
            self.mask if mask is None else mask,
        )

    @torch.no_grad()
    def step(self, frame: Tensor, mask: Mask = None) -> Tensor:
        """The same for a tensor, without a check of its values."""
        check_image(frame)
        image = frame.to(self._device)
        mask = mask_for(frame, mask)
        mask = None if mask is None else mask.to(image.device)
        if next(self.layer.parameters(), image).device != image.device:
            self.layer = copy.deepcopy(self.layer).to(image.device)  # the caller may hold it too
        self._memory.advance(image, mask, self.smoothing)
        radiance, _ = self.layer._dehaze(image, mask, self._memory)
        return radiance.to(frame.device)
