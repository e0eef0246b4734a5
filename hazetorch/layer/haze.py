"""The results of estimating haze and of decomposing an image."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..contract.broadcast import per_channel
from ..contract.precision import working_dtype
from ..functional.grid import scale_box
from ..functional.restoration import airlight_of, upsample_transmission
from ..functional.scattering import transmission_map


@dataclass(frozen=True, eq=False)
class Haze:
    """An estimate of the haze in an image: the unknowns of the scattering model `I = J·t + A·(1 − t)`.

    `Dehazer.estimate` returns one, and `Dehazer.restore` takes it. Tensors broadcast over the batch.

    Args:
        transmission: t, as `(..., 1, H, W)` in (0, 1], where 1 is no haze.
        airlight: The atmospheric light A in [0, 1]: one level, an RGB colour, or `(..., C, 1, 1)`.
        depth: `(..., 1, H, W)` in any unit, for `decompose`. None stands for `−ln(t)`.

    Returns:
        An immutable record. Built-in methods may return a subclass with more fields.

    Example:
        >>> haze = hazetorch.Haze(transmission=torch.full((1, 4, 4), 0.5), airlight=0.8)
        >>> hazetorch.DarkChannel().restore(torch.full((3, 4, 4), 0.65), haze).mean()
        tensor(0.5000)
    """

    transmission: Tensor
    airlight: Tensor | float | tuple[float, ...]
    depth: Tensor | None = field(default=None, kw_only=True)

    def _at_full_size(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The transmission `(..., 1, H, W)` and the airlight `(..., C, 1, 1)` for this image."""
        return transmission_map(image, self.transmission), per_channel(self.airlight, image)


class Scene(NamedTuple):
    """A hazy image decomposed by `Dehazer.decompose`. The maps are float, even for a uint8 image.

    Args:
        radiance: The dehazed image `(..., C, H, W)`, as `forward` returns it.
        transmission: `(..., 1, H, W)` in [t0, 1], and 1 at masked pixels.
        airlight: The atmospheric light `(..., C, 1, 1)`.
        depth: `(..., 1, H, W)` up to scale, and 0 at masked pixels.

    Returns:
        A named tuple.

    Example:
        >>> scene = hazetorch.Adaptive().decompose(torch.rand(3, 48, 64))
        >>> scene.transmission.shape, scene.airlight.shape
        (torch.Size([1, 48, 64]), torch.Size([3, 1, 1]))
    """

    radiance: Tensor
    transmission: Tensor
    airlight: Tensor
    depth: Tensor


class Thumbnail(NamedTuple):
    means: Tensor  # `cell_means` of the image
    box: Tensor  # the part of the image that they cover
    size: tuple[int, ...]  # the image's height and width


class CoarseMaps(NamedTuple):
    """What a method computes from a flat batch of thumbnails. See `CoarseHaze`."""

    transmission: Tensor
    maps: Tensor
    gain: Tensor | None
    score: Tensor | None


@dataclass(frozen=True, eq=False, kw_only=True)
class CoarseHaze(Haze):
    """An estimate on a coarse grid. `restore` uses `maps`, not `transmission` and `airlight`."""

    maps: Tensor  # see `functional.restoration`
    box: Tensor  # the part of the image that the grid covers, in pixels of `size`
    size: tuple[int, ...]
    gain: Tensor | None  # the exposure after restoring
    score: Tensor | None

    def aligned_with(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The maps and the box for this image's batch shape, size, device and precision."""
        batch = image.shape[:-3]
        channels = self.airlight.shape[-3]  # type: ignore[union-attr]
        if image.shape[-3] != channels or (self.box.shape[:-1] != batch and self.box.numel() != 4):
            estimated = (*self.box.shape[:-1], channels)
            raise ValueError(f"the haze was estimated for {estimated} + (H, W), not {tuple(image.shape)}")
        maps = self.maps.to(image.device, working_dtype(image))
        box = scale_box(self.box.to(image.device), self.size, tuple(image.shape[-2:]))
        if box.shape[:-1] == batch:
            return maps, box
        return maps.reshape(maps.shape[-3:]).expand(*batch, -1, -1, -1), box.reshape(4).expand(*batch, 4)

    def _at_full_size(self, image: Tensor) -> tuple[Tensor, Tensor]:
        maps, box = self.aligned_with(image)
        airlight = airlight_of(maps, image.shape[-3]).mean((-2, -1), keepdim=True)
        return upsample_transmission(image, maps, box), airlight
