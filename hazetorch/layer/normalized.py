"""Dehazing tensors that are normalised by mean and standard deviation."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from ..contract.broadcast import per_channel
from ..contract.checks import check_image
from ..contract.layout import match_memory_format
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.precision import working_dtype
from ..kernels.tracing import can_read
from .base import Dehazer
from .symbolic import FxLeaf
from .tunable import each_call

Levels = float | Sequence[float] | Tensor


def _levels(value: Levels, name: str) -> tuple[float, ...]:
    levels = tuple(torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten().tolist())
    least, word = (-math.inf, "finite") if name == "mean" else (0, "positive")
    if len(levels) not in (1, 3) or not all(least < x < math.inf for x in levels):
        raise ValueError(f"{name} must be 1 or 3 {word} numbers, not {value!r}")
    return levels


class Normalized(FxLeaf):
    """Wraps a method so that it takes and returns normalised images, `(image − mean) / std`.

    Args:
        layer: The method.
        mean: One number, or one per channel in the tensor's order, on a scale of 0 to 1.
        std: Likewise. For floats from 0 to 255, it is 1 / 255.
        channels: The order of the channels.

    Returns:
        A module with the `forward` and `decompose` of a `Dehazer`.

    Example:
        >>> layer = hazetorch.Normalized(hazetorch.Adaptive(), mean=0.5, std=0.25)
        >>> layer((torch.rand(3, 48, 64) - 0.5) / 0.25).shape
        torch.Size([3, 48, 64])
    """

    def __init__(
        self,
        layer: Dehazer,
        *,
        mean: Levels = 0.0,
        std: Levels = 1.0,
        channels: Literal["rgb", "bgr"] = "rgb",
    ) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module):
            raise TypeError(f"layer must be a method such as hazetorch.Adaptive(), not {layer!r}")
        if channels not in ("rgb", "bgr"):
            raise ValueError(f"channels must be 'rgb' or 'bgr', not {channels!r}")
        self.layer = layer
        self.mean = _levels(mean, "mean")
        self.std = _levels(std, "std")
        self.channels = channels

    def _as_rgb(self, image: Tensor) -> Tensor:
        return image.flip(-3) if self.channels == "bgr" else image

    def _plain(self, image: Tensor, mask: Mask) -> Tensor:
        check_image(image)
        mean = per_channel(self.mean, image, "mean")
        std = per_channel(self.std, image, "std")
        plain = self._as_rgb(torch.addcmul(mean, image.to(working_dtype(image)), std))
        if isinstance(self.layer, Dehazer) and can_read(plain) and not self.layer._range_checked:
            remedy = f"they are `input · std + mean`, so check {self.extra_repr()} against your input"
            self.layer._check_range_once(fill_masked(plain, mask_for(image, mask)), remedy)
        return plain

    def _normalized(self, result: Tensor, image: Tensor, mask: Mask) -> Tensor:
        result = (self._as_rgb(result) - per_channel(self.mean, image)) / per_channel(self.std, image)
        result = result if image.is_floating_point() else result.round().clamp(0, 255)
        return match_memory_format(fill_masked(result.to(image.dtype), mask, image), image)

    def forward(self, image: Any, mask: Any = None, **options: Any) -> Any:
        """Dehaze a normalised image.

        Args:
            image: A normalised `(..., C, H, W)` tensor, or a list of them.
            mask: As for `Dehazer.forward`.
            **options: As for `Dehazer.forward`.

        Returns:
            The dehazed image, normalised like the input.

        Example:
            >>> hazetorch.Normalized(hazetorch.Adaptive(), std=1 / 255)(torch.rand(3, 8, 8) * 255).shape
            torch.Size([3, 8, 8])
        """
        if isinstance(image, (list, tuple)):
            return [
                self.forward(one, mask=valid, **own)
                for one, valid, own in each_call(self.layer, image, mask, options)
            ]
        if isinstance(image, Proxy):
            return self._record("forward", (image,), mask, options)
        return self._normalized(self.layer(self._plain(image, mask), mask=mask, **options), image, mask)

    def decompose(self, image: Any, *, mask: Any = None, **options: Any) -> Any:
        """Dehaze a normalised image, and also return its transmission, airlight and depth.

        Args:
            image: A normalised `(..., C, H, W)` tensor, or a list of them.
            mask: As for `Dehazer.forward`.
            **options: As for `Dehazer.forward`.

        Returns:
            A `Scene`. Only its radiance is normalised; the airlight is RGB in [0, 1].

        Example:
            >>> hazetorch.Normalized(hazetorch.Adaptive()).decompose(torch.rand(3, 8, 8)).depth.shape
            torch.Size([1, 8, 8])
        """
        if isinstance(image, (list, tuple)):
            return [
                self.decompose(one, mask=valid, **own)
                for one, valid, own in each_call(self.layer, image, mask, options)
            ]
        if isinstance(image, Proxy):
            return self._record("decompose", (image,), mask, options)
        scene = self.layer.decompose(self._plain(image, mask), mask=mask, **options)
        return scene._replace(radiance=self._normalized(scene.radiance, image, mask))

    def extra_repr(self) -> str:
        return f"mean={self.mean}, std={self.std}, channels={self.channels!r}"
