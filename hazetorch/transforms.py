"""torchvision v2 transforms. Images and videos keep their type; boxes, masks and keypoints are unchanged."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .api import dehaze
from .contract.arrays import AnyMask, apply
from .contract.checks import check_values
from .defaults import DEFAULT_METHOD, TINT
from .layer.base import Dehazer
from .methods import build
from .training.synthesis import AIRLIGHT, BETA, Range, bounds, synthesize

__all__ = ["Dehaze", "RandomHaze"]


def _on_picture(function: Callable[[Any], Any], item: Any) -> Any:
    if isinstance(item, tv_tensors.TVTensor):
        return tv_tensors.wrap(function(item.as_subclass(Tensor)), like=item)
    return function(item)


class _Rank(IntEnum):
    """How likely an item of a sample is to be a photograph, and not a label."""

    NONE = 0
    FLAT_ARRAY = 1  # an array or a plain tensor
    PALETTE_IMAGE = 2
    GREY_ARRAY = 3
    GREY_IMAGE = 4
    RGB_ARRAY = 5
    IMAGE = 6


_ARRAYS = (_Rank.FLAT_ARRAY, _Rank.GREY_ARRAY, _Rank.RGB_ARRAY)


def _rank(item: Any) -> _Rank:
    if isinstance(item, Image.Image):
        if item.mode in ("P", "1", "I"):
            return _Rank.PALETTE_IMAGE
        return _Rank.GREY_IMAGE if len(item.getbands()) == 1 else _Rank.IMAGE
    if isinstance(item, tv_tensors.Image | tv_tensors.Video):
        return _Rank.IMAGE
    if isinstance(item, tv_tensors.TVTensor) or not isinstance(item, Tensor | np.ndarray):
        return _Rank.NONE
    if item.ndim < 3:
        is_grey = isinstance(item, np.ndarray) and item.ndim == 2 and item.dtype == np.uint8
        return _Rank.GREY_ARRAY if is_grey else _Rank.FLAT_ARRAY
    channels = item.shape[-3 if isinstance(item, Tensor) else -1]
    return _Rank.RGB_ARRAY if channels == 3 else _Rank.GREY_ARRAY


class _OnPictures(v2.Transform):
    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        """Select the likeliest items. As in torchvision, only the first plain tensor or array counts."""
        ranks = [_rank(item) for item in flat_inputs]
        best = max([_Rank.FLAT_ARRAY, *ranks])
        if best in _ARRAYS:
            return [rank == best and i == ranks.index(best) for i, rank in enumerate(ranks)]
        return [rank == best for rank in ranks]


class Dehaze(_OnPictures):
    """`hazetorch.dehaze` as a transform. Put it before `Normalize`.

    The frames of a video are dehazed independently.

    Args:
        method: The name of a method, or a layer.
        mask: The mask for calls that pass none; see `hazetorch.dehaze`.
        **options: Arguments for the class of the named method.

    Returns:
        A torchvision v2 transform. A call also takes `mask=`.

    Example:
        >>> transforms.Dehaze("dark_channel")(torch.rand(3, 48, 64)).shape
        torch.Size([3, 48, 64])
    """

    mask: AnyMask = None  # the default for instances pickled by 0.1.0

    def __init__(
        self, method: str | Dehazer = DEFAULT_METHOD, *, mask: AnyMask = None, **options: Any
    ) -> None:
        super().__init__()
        self.layer = build(method, **options)
        self.mask = mask

    def forward(self, *inputs: Any, mask: AnyMask = None) -> Any:
        if mask is None:
            return super().forward(*inputs)
        return Dehaze(self.layer, mask=mask).forward(*inputs)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        mask = self.mask.as_subclass(Tensor) if isinstance(self.mask, Tensor) else self.mask
        return _on_picture(lambda image: dehaze(image, self.layer, mask=mask), inpt)


class RandomHaze(_OnPictures):
    """Data augmentation with synthetic haze, as `training.synthesize` adds it.

    Each image of a batch gets its own haze, and the frames of a video share one. Random numbers come from
    torch's global generator.

    Args:
        p: The probability of adding haze. It is drawn once per call, so once for a whole batch.
        beta: The attenuation coefficient per unit of depth, or a range to draw it from.
        airlight: The level of the atmospheric light in [0, 1], or a range to draw it from.
        tint: Each channel of the airlight is dimmed by a random fraction up to this.
        depth_key: The key of the depth map in a sample that is a dict. Without one, depth is synthesised.

    Returns:
        A torchvision v2 transform.

    Example:
        >>> transforms.RandomHaze(p=0.5)(torch.rand(3, 48, 64)).shape
        torch.Size([3, 48, 64])
    """

    def __init__(
        self,
        *,
        p: float = 1.0,
        beta: Range = BETA,
        airlight: Range = AIRLIGHT,
        tint: float = TINT,
        depth_key: str = "depth",
    ) -> None:
        super().__init__()
        self.p = bounds(p, "p", 1)[0]
        self.tint = bounds(tint, "tint", 1)[0]
        self.beta = bounds(beta, "beta")
        self.airlight = bounds(airlight, "airlight", 1)
        self.depth_key = depth_key

    def forward(self, *inputs: Any) -> Any:
        sample = inputs if len(inputs) > 1 else inputs[0]
        if not isinstance(sample, Mapping) or self.depth_key not in sample:
            return super().forward(*inputs)
        # Wrapped, or torchvision would take the depth map for one more image.
        hazy = super().forward({**sample, self.depth_key: _Depth(sample[self.depth_key])})
        return {**hazy, self.depth_key: sample[self.depth_key]}

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        if any(isinstance(x, _Depth) and not isinstance(x.values, Tensor | np.ndarray) for x in flat_inputs):
            raise TypeError(f"sample[{self.depth_key!r}] must be a tensor or an array")

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        wanted = super()._needs_transform_list(flat_inputs)
        return [needed or isinstance(x, _Depth) for needed, x in zip(wanted, flat_inputs, strict=True)]

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        depths = (torch.as_tensor(x.values).as_subclass(Tensor) for x in flat_inputs if isinstance(x, _Depth))
        return {
            "apply": float(torch.rand(())) < self.p,
            "seed": int(torch.randint(2**62, ())),
            "depth": next(depths, None),
        }

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not params["apply"] or isinstance(inpt, _Depth):
            return inpt

        def haze(clear: Tensor, depth: Tensor | None) -> Tensor:
            generator = torch.Generator().manual_seed(params["seed"])
            return synthesize(
                clear, depth, beta=self.beta, airlight=self.airlight, tint=self.tint, generator=generator
            ).hazy

        def run(clear: Tensor, _: object) -> Tensor:
            check_values(clear)
            depth = _depth_for(clear, params["depth"])
            if not isinstance(inpt, tv_tensors.Video):
                return haze(clear, depth)
            depths = [None] * clear.shape[-4] if depth is None else depth.unbind(-4)
            return torch.stack([haze(*frame) for frame in zip(clear.unbind(-4), depths, strict=True)], -4)

        return _on_picture(lambda image: apply(run, image), inpt)


def _depth_for(clear: Tensor, depth: Tensor | None) -> Tensor | None:
    """As `(..., 1, H, W)`. A map of another size is returned as it is, and `synthesize` rejects it."""
    if depth is None or depth.shape[-2:] != clear.shape[-2:]:
        return depth
    lacks_channels = depth.ndim == clear.ndim - 1 and depth.shape[-3:-2] != (1,)
    if lacks_channels:
        depth = depth.unsqueeze(-3)
    return depth.expand(*clear.shape[:-3], 1, -1, -1)


class _Depth:
    def __init__(self, values: Tensor) -> None:
        self.values = values
