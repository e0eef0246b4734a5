"""What every generation of `Adaptive`'s network is built from, and what it hands back."""

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import ClassVar, NamedTuple, Self

import numpy as np
import safetensors.numpy
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...contract.broadcast import Scalar
from ...contract.masks import Mask
from ...contract.steady import Steady
from ...functional.grid import cell_means, scene_box

SIDE = 128  # of the thumbnail


class Reading(NamedTuple):
    """The scattering model on a coarse grid, as `(N, C, h, w)` maps."""

    color: Tensor
    transmission: Tensor
    airlight: Tensor  # it may be coarser still, as it comes from a network
    scene: Mask = None  # the cells that are not wholly masked


class Sight(NamedTuple):
    """An RGB thumbnail, the share of scene in each of its pixels if it is masked, and its reading."""

    small: Tensor
    cover: Tensor | None
    reading: Reading


@cache
def _shipped(generation: str) -> dict[str, np.ndarray]:
    return safetensors.numpy.load(
        files("hazetorch").joinpath(f"data/adaptive-{generation}.safetensors").read_bytes()
    )


def mix(x: Tensor, weight: Tensor, bias: Tensor, stride: int = 1) -> Tensor:
    if weight.ndim == 2:
        return F.linear(x, weight, bias)
    return F.conv2d(x, weight, bias, stride, 1 if weight.shape[-1] == 3 else 0)


class Mix(nn.Module):
    """A convolution, or without `size` a dense layer, in the input's precision.

    It is no `nn.Conv2d` or `nn.Linear`, so that code which initialises those passes it by.
    """

    source: tuple[str, str]  # generation and name in the shipped file

    def __init__(self, inputs: int, outputs: int, size: int = 0, stride: int = 1) -> None:
        super().__init__()
        window = (size, size) if size else ()
        self.weight = nn.Parameter(torch.empty(outputs, inputs, *window))
        self.bias = nn.Parameter(torch.empty(outputs))
        self.stride = stride

    @torch.no_grad()
    def reset_parameters(self) -> None:
        generation, prefix = self.source
        for name, parameter in self.named_parameters():
            parameter.copy_(torch.tensor(_shipped(generation)[f"{prefix}.{name}"], device="cpu"))

    def forward(self, x: Tensor) -> Tensor:
        return mix(x, self.weight.to(x), self.bias.to(x), self.stride)


def _as_thumbnail(means: Tensor, channels: int) -> tuple[Tensor, Tensor | None]:
    """`cell_means` as an RGB thumbnail whose masked cells have the scene's mean colour, and their cover."""
    small = means
    cover = None
    if means.shape[1] > channels:
        sums, cover = means.split([channels, 1], 1)
        mean = sums.mean((2, 3), keepdim=True) / cover.mean((2, 3), keepdim=True).clamp(min=1e-9)
        small = torch.where(cover > 1e-3, sums / cover.clamp(min=1e-3), mean)
    return small.expand(-1, 3, -1, -1), cover


class Network(nn.Module):
    """One generation: its layers, and those steps around them in which the generations differ."""

    generation: ClassVar[str]
    grid: ClassVar[int]  # cells to a side of its transmission
    telltale: ClassVar[str]  # a key that only this generation's `state_dict` has
    heads: ClassVar[tuple[str, ...]]  # the layers that give the outputs, which train differently
    denoise: ClassVar[float]  # the default of that option

    @classmethod
    def shipped(cls) -> Self:
        net = cls()
        for layer in net.name_sources():
            layer.reset_parameters()
        return net

    def is_shipped(self) -> bool:
        """Whether its weights are still those that it came with."""
        shipped = _shipped(self.generation)
        return all(np.array_equal(x.float().cpu(), shipped[name]) for name, x in self.state_dict().items())

    def name_sources(self) -> list[Mix]:
        """Tell each layer where its shipped weights are, and return them all."""
        layers = {name: module for name, module in self.named_modules() if isinstance(module, Mix)}
        for name, layer in layers.items():
            layer.source = self.generation, name
        return list(layers.values())

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """Keep the layers from a model's `apply(init_weights)`, which would overwrite what they learnt."""
        fn(self)
        return self

    def glance(self, image: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
        """The box around the scene, and the `cell_means` within it."""
        box = scene_box(image, mask)
        return box, cell_means(image, mask, box, SIDE)

    def view(self, means: Tensor, channels: int, steady: Steady) -> Sight:
        """Read the `cell_means` of a flat batch of pictures that have so many channels."""
        small, cover = _as_thumbnail(means, channels)
        return Sight(small, cover, self(small, cover, steady))

    def forward(self, small: Tensor, cover: Tensor | None, steady: Steady) -> Reading:
        """Read an RGB thumbnail, not yet clipped. Under a mask, `cover` is each pixel's share of scene."""
        raise NotImplementedError

    def transmission(self, reading: Reading, strength: Scalar, steady: Steady) -> Tensor:
        """The transmission to undo at this strength."""
        raise NotImplementedError

    def follow_edges(self, color: Tensor, transmission: Tensor) -> Tensor:
        """A coarse transmission as an affine model of colour, which follows the edges at any size."""
        raise NotImplementedError


def channels_last(*parts: Tensor) -> Tensor:
    """The parts' channels, joined in that memory format. It is spelled out, since `vmap` refuses formats."""
    return torch.cat([part.permute(0, 2, 3, 1) for part in parts], 3).permute(0, 3, 1, 2)
