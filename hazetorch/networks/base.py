"""The interface and the layers that all architectures share."""

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import safetensors.numpy
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..contract.broadcast import Scalar
from ..contract.masks import Mask
from ..contract.modules import KeepsValues, add_parameter, real_device
from ..contract.smoothing import Smoother
from ..functional.grid import content_means
from ..functional.thumbnail import THUMBNAIL_SIDE
from ..kernels.tracing import is_exporting


class Prediction(NamedTuple):
    """The scattering model on a coarse grid, as `(N, C, h, w)` maps."""

    color: Tensor  # the hazy image
    transmission: Tensor
    airlight: Tensor  # a network may return it on a coarser grid
    valid: Mask = None  # the cells that have any valid pixel
    darkest: Tensor | None = None  # each channel's minimum in each cell, if `apply_strength` needs it
    logit: Tensor | None = None  # of the probability of haze. With it, the rest says how much if there is any
    light: Tensor | None = None  # `(N, C, 1, 1)`: the logarithm of the gain that the result needs


@cache
def read_weights(version: str) -> dict[str, np.ndarray]:
    file = files("hazetorch").joinpath(f"data/adaptive-{version}.safetensors")
    return safetensors.numpy.load(file.read_bytes())


def conv_or_linear(x: Tensor, weight: Tensor, bias: Tensor, stride: int = 1) -> Tensor:
    if weight.ndim == 2:
        return F.linear(x, weight, bias)
    return F.conv2d(x, weight, bias, stride, 1 if weight.shape[-1] == 3 else 0)


class Projection(KeepsValues):
    """A convolution, or without `size` a linear layer, computed in the input's dtype.

    Neither its base class nor its name is that of `nn.Conv2d` or `nn.Linear`, so code that initialises those
    leaves it alone. A `fixed` one holds buffers, and not parameters.
    """

    weight: Tensor
    bias: Tensor
    source: tuple[str, str]  # the weights version, and this layer's name in that file

    def __init__(
        self, inputs: int, outputs: int, size: int = 0, stride: int = 1, *, fixed: bool = False
    ) -> None:
        super().__init__()
        window = (size, size) if size else ()
        for name, shape in (("weight", (outputs, inputs, *window)), ("bias", (outputs,))):
            values = torch.empty(shape, device=real_device())
            if fixed:
                self._buffers[name] = values
            else:
                add_parameter(self, name, values)
        self.stride = stride

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Reload the pretrained weights."""
        version, prefix = self.source
        for name in ("weight", "bias"):
            getattr(self, name).copy_(torch.tensor(read_weights(version)[f"{prefix}.{name}"], device="cpu"))

    def tensors(self) -> tuple[Any, Any]:
        """The weight and the bias. As attributes, those of a whole network take as long as five launches."""
        own: dict[str, Any] = self._parameters or self._buffers
        if "weight" in own and "bias" in own:
            return own["weight"], own["bias"]
        return self.weight, self.bias  # after pruning or parametrising, or in a replica

    def forward(self, x: Tensor) -> Tensor:
        return conv_or_linear(x, self.weight.to(x), self.bias.to(x), self.stride)


class Network(nn.Module):
    """An architecture: its layers, and the steps around them that differ between architectures.

    The attribute names of the layers are keys in released files, so they cannot be renamed.
    """

    grid: ClassVar[int]  # side of the predicted transmission, in cells
    heads: ClassVar[tuple[str, ...]]  # the output layers, which use another optimizer
    denoise: ClassVar[float]  # the default of that option
    has_head: ClassVar[bool] = False  # whether its predictions have a `logit` and a `light`
    tileable: ClassVar[bool] = True  # whether `thumbnail` can be accumulated from tiles

    @property
    def version(self) -> str:
        """The pretrained weights that it started from."""
        return next(layer.source[0] for layer in self.modules() if isinstance(layer, Projection))

    def assign_version(self, version: str) -> list[Projection]:
        """Record in each layer which pretrained weights it resets to, and return the layers."""
        layers = {name: layer for name, layer in self.named_modules() if isinstance(layer, Projection)}
        for name, layer in layers.items():
            layer.source = version, name
        return list(layers.values())

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """Skip the layers, so that `model.apply(init_weights)` does not overwrite the pretrained weights."""
        fn(self)
        return self

    def thumbnail(self, image: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
        """The `cell_means` of the image's content, and the box around that content."""
        return content_means(image, mask, THUMBNAIL_SIDE)

    def forward(self, small: Tensor, valid_fraction: Tensor | None, smoother: Smoother) -> Prediction:
        """Predict the haze from the results of `rgb_thumbnail`. `small` is not yet clipped to [0, 1]."""
        raise NotImplementedError

    def apply_strength(self, prediction: Prediction, strength: Scalar, smoother: Smoother) -> Tensor:
        """The transmission to invert at this strength."""
        raise NotImplementedError

    def guided_coefficients(self, color: Tensor, transmission: Tensor) -> Tensor:
        """The transmission as a locally affine function of colour, which follows edges at any image size."""
        raise NotImplementedError


def channels_last(*parts: Tensor) -> Tensor:
    """Concatenate the channels, on the CPU in `channels_last` order, by permuting: `vmap` rejects formats."""
    # An exported graph has no memory formats, and a GPU would have to reorder before each pooling.
    if is_exporting() or not parts[0].is_cpu:
        return torch.cat(parts, 1)
    return torch.cat([part.permute(0, 2, 3, 1) for part in parts], 3).permute(0, 3, 1, 2)
