"""Exporting a method to ONNX. `graphs` has the modules, and `conversion` makes ONNX of them."""

import copy
import json
from collections.abc import Sequence
from importlib.resources import files
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from ..contract.checks import check_count
from ..defaults import DEFAULT_METHOD
from ..formats.atomic import write_bytes
from ..functional.thumbnail import THUMBNAIL_SIDE
from ..kernels.backends import fused_here
from ..layer.base import Dehazer
from ..layer.coarse import is_plain
from ..layer.refiners import SoftMatting
from ..layer.tunable import freeze
from ..methods import Adaptive, build
from ..networks.hazenet import HazeNet
from .graphs import Estimator, Interleaved, Restorer

_CHECKED_SIZES = ((150, 211), (397, 260))  # if the model takes any size
_TOLERANCE = 1 / 255


def _check_extra() -> None:
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise ValueError("exporting needs an extra: install hazetorch[onnx]")


def _has_plain_maps(layer: Dehazer) -> bool:
    """Whether it is a plain `Adaptive` or `Visibility`, with a transmission that is affine in luma."""
    return isinstance(layer, Adaptive) and isinstance(layer.net, HazeNet) and is_plain(layer)


def _module(layer: Dehazer, estimator: bool, floats: bool) -> nn.Module:
    if any(isinstance(part, SoftMatting) for part in layer.modules()):
        raise ValueError("soft matting cannot be exported; use the guided filter")
    if not (isinstance(layer, Adaptive) and _has_plain_maps(layer)):
        if estimator:
            raise ValueError(
                "only adaptive and visibility have an estimator to export, with weights from v3 on"
            )
        return layer if floats else Interleaved(layer, 1.0)
    if not estimator:
        return Restorer(layer, 1.0) if floats else Interleaved(Restorer(layer, 255.0), 255.0)
    if layer.exposure is not None:
        raise ValueError("the estimator has no exposure; apply the gain after you restore the image")
    return Estimator(layer) if floats else Interleaved(Estimator(layer), 1.0, returns_image=False)


def _hazy_images(height: int, width: int) -> Tensor:
    """The sample under two densities of haze, as uint8 `(2, 3, H, W)`."""
    with files("hazetorch").joinpath("data/sample.jpg").open("rb") as file:
        sample = torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1)[None].float()
    clear = F.interpolate(sample, (height, width), mode="bilinear", antialias=True)
    return torch.cat([clear * 0.8 + 40, clear.flip(-1) * 0.4 + 125]).round().to(torch.uint8)


def _as_input(images: Tensor, floats: bool) -> Tensor:
    return images / 255 if floats else images.permute(0, 2, 3, 1).contiguous()


@torch.no_grad()
@fused_here(False)  # compiling the kernels would take longer than this
def _check(data: bytes, layer: Dehazer, images: Tensor, estimator: bool, floats: bool) -> None:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])
    feed = {session.get_inputs()[0].name: _as_input(images, floats).numpy()}
    outputs = [torch.from_numpy(values) for values in session.run(None, feed)]
    found = outputs[0]
    if isinstance(layer, Adaptive) and estimator:
        found, wanted = (
            torch.cat([x.flatten() for x in own]) for own in (outputs, Estimator(layer)(images / 255))
        )
    elif floats:
        wanted = layer(images / 255)
    else:
        found = found.permute(0, 3, 1, 2) / 255
        wanted = layer(images) / 255
    error = float((found - wanted).abs().max())
    if not error <= _TOLERANCE * 1.001:
        size = f"{images.shape[-1]}×{images.shape[-2]}"
        raise ValueError(
            f"the exported model is {255 * error:.1f} levels from the layer at {size}, so it was not written"
        )


def _sizes(size: Sequence[int] | None, estimator: bool) -> Sequence[Sequence[int]]:
    if estimator and size is not None:
        raise ValueError(f"the estimator always takes {THUMBNAIL_SIDE}×{THUMBNAIL_SIDE}; leave out the size")
    if estimator:
        return [(THUMBNAIL_SIDE, THUMBNAIL_SIDE)]
    if size is None:
        return _CHECKED_SIZES
    if not isinstance(size, Sequence) or len(size) != 2:
        raise ValueError(f"size must be (height, width), not {size!r}")
    for side in size:
        check_count(side, "each side of size", 1)
    return [size]


def export_onnx(
    method: str | Dehazer = DEFAULT_METHOD,
    path: str | PathLike[str] = "hazetorch.onnx",
    *,
    size: Sequence[int] | None = None,
    floats: bool = False,
    estimator: bool = False,
    **options: Any,
) -> None:
    """Write a method as one self-contained ONNX file. It needs the extra `onnx`.

    The model is first run in ONNX Runtime, and is written only if it is within one level of the layer. It
    takes no mask. That of `Adaptive` or `Visibility` does not search for black or white bars.

    Args:
        method: A layer, or the name of a method. Soft matting cannot be exported.
        path: The file to write. It is replaced atomically.
        size: `(height, width)` for a model of one image of that size. None takes any size and any batch.
        floats: Take and return float32 RGB `(N, 3, H, W)` in [0, 1], in place of uint8 RGB `(N, H, W, 3)`.
        estimator: Write only the first half of `Adaptive` or `Visibility`: one 128×128 thumbnail in, and
            float32 maps `(1, 5, 32, 32)` out, or `(1, 8, 32, 32)` for `Visibility`. A light correction adds
            the output `gains`, `(1, 3)`.
        **options: Arguments for the class of the named method.

    Example:
        >>> hazetorch.export_onnx(hazetorch.Adaptive(), "estimator.onnx", estimator=True)
    """
    layer = copy.deepcopy(build(method, **options)).to("cpu", torch.float32).eval()
    freeze(layer, as_constants=True)
    module = _module(layer, estimator, floats)
    sizes = _sizes(size, estimator)
    _check_extra()
    from .conversion import convert

    is_fixed = len(sizes) == 1
    batches = [_hazy_images(*one)[int(is_fixed) :] for one in sizes]
    axes = (0, 2, 3) if floats else (0, 1, 2)
    dynamic = {} if is_fixed else dict(zip(axes, ("batch", "height", "width"), strict=True))
    example = _as_input(batches[0], floats)
    names: tuple[str, ...] = ("image", "dehazed")
    if estimator:
        with torch.no_grad(), fused_here(False):
            names = ("thumbnail", "maps", "gains")[: 1 + len(module(example))]
    model = convert(module, example, dynamic, names)
    description = {"method": type(layer).__name__, **layer.options()}
    model.metadata_props.add(key="hazetorch", value=json.dumps(description, default=repr))
    data = model.SerializeToString()
    for images in batches:
        _check(data, layer, images, estimator, floats)
    write_bytes(Path(path), data)
