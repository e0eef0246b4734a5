"""torchvision v2 transforms. Images and videos keep their type; boxes, masks and keypoints are unchanged."""

import warnings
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
from .contract.checks import check_positive, check_values
from .defaults import DEFAULT_METHOD, TINT
from .functional.depth import as_depth, depth_problems, with_holes
from .layer.base import Dehazer
from .methods import build
from .training.synthesis import AIRLIGHT, BETA, Range, bounds, parse_beta, parse_severity, synthesize

__all__ = ["Dehaze", "RandomHaze"]
_METRES = (1.5, 5000)  # where the median of a depth in metres lies
_OPAQUE = 4.0  # an optical depth; it leaves 2% of the contrast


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
        preset: "fog", "smog", "aerial" or "night". It keeps the sample's `tv_tensors.BoundingBoxes` visible.
            None is an even, bright veil.
        severity: The density of a preset from 1 to 5, or a range to draw it from. None is `(1, 5)`.
        p: The probability of adding haze.
        per_image: Draw `p` for each image of a batch, and not once for the call.
        beta: The attenuation coefficient per unit of depth, a range to draw it from, or three values for red,
            green and blue. None is that of the severity, or else `(0.5, 2)`.
        airlight: The level of the atmospheric light in [0, 1], or a range to draw it from. None is the
            preset's, or else `(0.7, 1)`.
        tint: Each channel of the airlight is dimmed by a random fraction up to this. None is the preset's
            colour, or else 0.05.
        depth_key: The key of the depth map in any dict of the sample, as in `(image, target)`.
            Without one, depth is synthesised. Wrap the map in `tv_tensors.Mask`, so that earlier transforms
            flip and crop it with its image. Zero, negative and NaN values are holes, which are filled.
        depth_scale: Multiplies the depth: 0.001 turns millimetres into metres.

    Returns:
        A torchvision v2 transform.

    Example:
        >>> from torchvision import tv_tensors
        >>> target = {"depth": tv_tensors.Mask(torch.rand(48, 64) * 80)}  # in metres
        >>> hazy, target = transforms.RandomHaze(beta=(0.005, 0.03))(torch.rand(3, 48, 64), target)
        >>> hazy.shape
        torch.Size([3, 48, 64])
    """

    # The defaults for instances that were pickled without them.
    depth_scale = 1.0
    preset: str | None = None
    severity: Range | None = None
    per_image = False

    def __init__(
        self,
        *,
        preset: str | None = None,
        severity: Range | None = None,
        p: float = 1.0,
        per_image: bool = False,
        beta: Range | tuple[float, float, float] | None = None,
        airlight: Range | None = None,
        tint: float | None = None,
        depth_key: str = "depth",
        depth_scale: float = 1.0,
    ) -> None:
        super().__init__()
        parse_severity(preset, severity, beta)
        self.preset = preset
        self.severity = severity
        self.p = bounds(p, "p", 1)[0]
        self.per_image = per_image
        self.tint = None if preset else TINT
        self.beta: Any = None if preset else BETA
        self.airlight = None if preset else AIRLIGHT
        if tint is not None:
            self.tint = bounds(tint, "tint", 1)[0]
        if beta is not None:
            self.beta = parse_beta(beta)
        if airlight is not None:
            self.airlight = bounds(airlight, "airlight", 1)
        self.depth_key = depth_key
        check_positive(depth_scale, "depth_scale")
        self.depth_scale = float(depth_scale)

    def forward(self, *inputs: Any) -> Any:
        sample = inputs if len(inputs) > 1 else inputs[0]
        # Hidden in `_Depth`, or torchvision would take the depth map for one more image.
        return _with_depth(
            super().forward(_with_depth(sample, self.depth_key, _Depth)), self.depth_key, _unwrap
        )

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        depths = [x.values for x in flat_inputs if isinstance(x, _Depth)]
        if len(depths) > 1:
            raise ValueError(
                f"the sample has {len(depths)} {self.depth_key!r} maps; pass one sample at a time"
            )
        for depth in depths:
            if not isinstance(depth, Tensor | np.ndarray):
                raise TypeError(f"sample[{self.depth_key!r}] must be a tensor or an array")
            if not isinstance(depth, tv_tensors.TVTensor):
                warnings.warn(
                    f"sample[{self.depth_key!r}] is a plain tensor or array, which torchvision does not "
                    "flip or crop with its image; wrap it in tv_tensors.Mask",
                    stacklevel=2,
                )

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        wanted = super()._needs_transform_list(flat_inputs)
        return [needed or isinstance(x, _Context) for needed, x in zip(wanted, flat_inputs, strict=True)]

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        depths = (self._measured(x.values) for x in flat_inputs if isinstance(x, _Depth))
        boxes = [_corners(x) for x in flat_inputs if isinstance(x, tv_tensors.BoundingBoxes)]
        return {
            "apply": self.per_image or float(torch.rand(())) < self.p,
            "seed": int(torch.randint(2**62, ())),
            "depth": next(depths, None),
            "boxes": torch.cat(boxes) if boxes else None,
        }

    def _measured(self, values: Tensor | np.ndarray) -> Tensor:
        """The depth in the unit of `beta`, with NaN in its holes."""
        given = values.as_subclass(Tensor) if isinstance(values, Tensor) else torch.from_numpy(values.copy())
        depth = with_holes(as_depth(given[None]) * self.depth_scale)
        valid = depth[depth > 0]
        problems = (
            depth_problems(depth) if valid.numel() else ["a depth map has only holes, so it adds no haze"]
        )
        finite = valid[valid.isfinite()]
        if self.beta and finite.numel() and finite.median() * sum(self.beta) / len(self.beta) > _OPAQUE:
            problems.append(
                f"with this depth, beta={self.beta} makes the image blank: t = exp(−beta · depth), so "
                "beta is per unit of depth. For metres try beta=(0.005, 0.05), and for millimetres also "
                "depth_scale=0.001"
            )
        if not self.beta and finite.numel() and not _METRES[0] < finite.median() < _METRES[1]:
            problems.append("a preset takes the depth for metres, which it seems not to be; give depth_scale")
        for problem in problems:
            warnings.warn(problem, stacklevel=2)
        return depth[0]

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not params["apply"] or isinstance(inpt, _Context):
            return inpt
        names = "preset", "severity", "beta", "airlight", "tint"
        options = {name: getattr(self, name) for name in names} | {"boxes": params["boxes"]}

        def haze(clear: Tensor, depth: Tensor | None) -> Tensor:
            generator = torch.Generator().manual_seed(params["seed"])
            hazy = synthesize(clear, depth, generator=generator, **options).hazy
            if not self.per_image:
                return hazy
            is_chosen = torch.rand(*clear.shape[:-3], 1, 1, 1, generator=generator) < self.p
            return hazy.where(is_chosen.to(clear.device), clear)

        def run(clear: Tensor, _: object) -> Tensor:
            check_values(clear)
            depth = _depth_for(clear, params["depth"])
            if not isinstance(inpt, tv_tensors.Video):
                return haze(clear, depth)
            depths = [None] * clear.shape[-4] if depth is None else depth.unbind(-4)
            return torch.stack([haze(*frame) for frame in zip(clear.unbind(-4), depths, strict=True)], -4)

        return _on_picture(lambda image: apply(run, image), inpt)


def _corners(boxes: tv_tensors.BoundingBoxes) -> Tensor:
    """Left, top, right and bottom. Those of a rotated box enclose it."""
    is_rotated = tv_tensors.is_rotated_bounding_format(boxes.format)
    new_format = tv_tensors.BoundingBoxFormat["XYXYXYXY" if is_rotated else "XYXY"]
    values = v2.functional.convert_bounding_box_format(
        boxes.as_subclass(Tensor).float(), boxes.format, new_format
    )
    points = values.unflatten(-1, (-1, 2))
    return torch.cat([points.amin(-2), points.amax(-2)], -1)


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


_Context = (_Depth, tv_tensors.BoundingBoxes)  # what `RandomHaze` reads, and leaves as it is


def _unwrap(depth: _Depth) -> Any:
    return depth.values


def _with_depth(sample: Any, key: str, function: Callable[[Any], Any]) -> Any:
    """The sample, with `function` applied to the value of `key` in each of its dicts."""
    if isinstance(sample, Mapping) and (key in sample or type(sample) is dict):
        return {
            name: function(x) if name == key else _with_depth(x, key, function) for name, x in sample.items()
        }
    if type(sample) in (list, tuple):
        return type(sample)(_with_depth(item, key, function) for item in sample)
    if isinstance(sample, tuple) and hasattr(sample, "_make"):  # a named tuple
        return sample._make(_with_depth(item, key, function) for item in sample)
    return sample
