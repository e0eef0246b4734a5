"""torchvision v2 transforms. Images and videos keep their type; boxes, masks and keypoints pass untouched."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .api import dehaze
from .arrays import apply, check_values
from .methods import DEFAULT_METHOD, build
from .methods.base import Dehazer
from .training.synthesis import AIRLIGHT, BETA, TINT, Range, bounds, synthesize

__all__ = ["Dehaze", "RandomHaze"]


def _on_pictures(function: Callable[[Tensor], Tensor], item: Any) -> Any:
    if isinstance(item, tv_tensors.Image | tv_tensors.Video):
        return tv_tensors.wrap(function(item.as_subclass(Tensor)), like=item)
    return item if isinstance(item, tv_tensors.TVTensor) else apply(function, item)


class Dehaze(v2.Transform):
    """`hazetorch.dehaze` as a transform. Put it before `Normalize`. Video frames are treated one by one."""

    def __init__(self, method: str | Dehazer = DEFAULT_METHOD, **options: Any) -> None:
        super().__init__()
        self.layer = build(method, **options)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return _on_pictures(lambda image: dehaze(image, self.layer), inpt)


class RandomHaze(v2.Transform):
    """With probability `p`, add haze as `training.synthesize` does, drawing from torch's global generator.

    A sample that is a dict may hold a depth map under `depth_key`; otherwise depth is invented. Each image of
    a batch gets its own haze, and the frames of a video share one.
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
        self.p, self.tint = bounds(p, "p", 1)[0], bounds(tint, "tint", 1)[0]
        self.beta, self.airlight = bounds(beta, "beta"), bounds(airlight, "airlight", 1)
        self.depth_key = depth_key

    def forward(self, *inputs: Any) -> Any:
        sample = inputs if len(inputs) > 1 else inputs[0]
        if not isinstance(sample, Mapping) or self.depth_key not in sample:
            return super().forward(*inputs)
        # Wrapped, or torchvision would take the depth map for one more image.
        hazy = super().forward({**sample, self.depth_key: _Depth(sample[self.depth_key])})
        return {**hazy, self.depth_key: sample[self.depth_key]}

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        if any(isinstance(x, _Depth) and not isinstance(x.values, Tensor) for x in flat_inputs):
            raise TypeError(f"sample[{self.depth_key!r}] must be a tensor")

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        wanted = super()._needs_transform_list(flat_inputs)
        return [needed or isinstance(x, _Depth) for needed, x in zip(wanted, flat_inputs, strict=True)]

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        depth = next((x.values.as_subclass(Tensor) for x in flat_inputs if isinstance(x, _Depth)), None)
        return {
            "apply": float(torch.rand(())) < self.p,
            "seed": int(torch.randint(2**62, ())),
            "depth": depth,
        }

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not params["apply"] or not isinstance(inpt, Tensor | Image.Image):
            return inpt

        def haze(clear: Tensor, depth: Tensor | None) -> Tensor:
            generator = torch.Generator().manual_seed(params["seed"])
            return synthesize(
                clear, depth, beta=self.beta, airlight=self.airlight, tint=self.tint, generator=generator
            ).hazy

        def run(clear: Tensor) -> Tensor:
            check_values(clear)
            depth = params["depth"]
            if depth is not None and depth.shape[-2:] == clear.shape[-2:]:
                depth = (
                    depth.unsqueeze(-3)
                    if depth.ndim == clear.ndim - 1 > 1 and depth.shape[-3:-2] != (1,)
                    else depth
                )
                depth = depth.expand(*clear.shape[:-3], 1, -1, -1)
            if not isinstance(inpt, tv_tensors.Video):
                return haze(clear, depth)
            depths = [None] * clear.shape[-4] if depth is None else depth.unbind(-4)
            return torch.stack([haze(*frame) for frame in zip(clear.unbind(-4), depths, strict=True)], -4)

        return _on_pictures(run, inpt)


class _Depth:
    def __init__(self, values: Tensor) -> None:
        self.values = values
