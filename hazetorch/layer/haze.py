"""An estimate of haze, which restores an image, and the result of decomposing one."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_channel, per_image
from ..contract.checks import check_image
from ..contract.layout import laid_out, match_memory_format
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.precision import as_dtype, as_float, cast_like, full_precision, working_dtype
from ..contract.smoothing import Smoother
from ..functional.color import brightness_gain, expose
from ..functional.resample import resize
from ..functional.scattering import (
    clamp_transmission,
    depth_from_transmission,
    invert_scattering,
    recover_radiance,
    transmission_map,
)
from .context import current

DEFAULT_T0 = 0.1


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


def at_full_size(values: Tensor, image: Tensor) -> Tensor:
    """A map that is smaller than the image, upsampled to its size. Anything else is returned as it is."""
    if not isinstance(values, Tensor) or values.ndim < 3 or values.shape[-2:] in ((1, 1), image.shape[-2:]):
        return values
    if values.shape[-2] > image.shape[-2] or values.shape[-1] > image.shape[-1]:
        return values
    return resize(as_float(values), *image.shape[-2:])


@dataclass(frozen=True, eq=False)
class Haze:
    """An estimate of the haze in an image: the unknowns of the scattering model `I = J·t + A·(1 − t)`.

    `Dehazer.estimate` returns one. Tensors broadcast over the batch. A map may be smaller than the image: it
    then covers the whole image, and is upsampled bilinearly.

    Args:
        transmission: t, as a map `(..., 1, h, w)` in (0, 1], where 1 is no haze.
        airlight: The atmospheric light A in [0, 1]: one level, an RGB colour, `(..., C, 1, 1)`, or a map
            `(..., C, h, w)`.
        depth: A map `(..., 1, h, w)` in any unit, for `decompose`. None stands for `−ln(t)`.
        t0: Lower bound of the transmission, in (0, 1].
        exposure: A gain on the result, or "auto" to restore the mean brightness of the input.

    Returns:
        An immutable record. Built-in methods may return a subclass with more fields and its own formula.

    Example:
        >>> haze = hazetorch.Haze(transmission=torch.full((1, 2, 2), 0.5), airlight=0.8)
        >>> haze.restore(torch.full((3, 4, 4), 0.65)).mean()
        tensor(0.5000)
    """

    transmission: Tensor
    airlight: Tensor | float | tuple[float, ...]
    depth: Tensor | None = field(default=None, kw_only=True)
    t0: Scalar = field(default=DEFAULT_T0, kw_only=True)
    exposure: Scalar | Literal["auto"] | None = field(default=None, kw_only=True)

    def restore(self, image: Tensor, *, mask: Mask = None) -> Tensor:
        """Remove this haze from an image: `J = A + (I − A) / max(t, t0)`, clipped to [0, 1].

        Args:
            image: `(..., C, H, W)`, uint8 or floats in [0, 1].
            mask: Bool `(..., 1, H, W)`. Pixels where it is false are returned unchanged.

        Returns:
            The dehazed image, with the shape, dtype and device of `image`.

        Example:
            >>> hazy = torch.rand(3, 48, 64)
            >>> hazetorch.WhiteBalance().estimate(hazy).restore(hazy).shape
            torch.Size([3, 48, 64])
        """
        check_image(image)
        mask = mask_for(image, mask)
        # A masked NaN cannot reach the result, but it would reach the gradients.
        pixels = fill_masked(image, mask) if image.is_floating_point() and torch.is_grad_enabled() else image
        with full_precision(image):
            pixels = self._laid_out(pixels, mask)
            if self.exposure is None:
                radiance = self._invert(pixels, mask)
            else:
                pixels = as_float(pixels)
                radiance = self._invert(pixels, mask)
                radiance = expose(radiance, self._gain(pixels, radiance, mask))
            radiance = as_dtype(radiance, image.dtype)
        return match_memory_format(fill_masked(radiance, mask, image), image)

    def _laid_out(self, image: Tensor, mask: Mask) -> Tensor:
        return laid_out(image)

    def _invert(self, image: Tensor, mask: Mask) -> Tensor:
        """The formula of this kind of estimate."""
        airlight = self._airlight_map(image)
        if airlight is None:
            return recover_radiance(image, at_full_size(self.transmission, image), self.airlight, t0=self.t0)
        airlight = at_full_size(airlight, image).expand(image.shape)
        return invert_scattering(image, self._transmission(image), airlight, per_image(self.t0, image, "t0"))

    def _gain(self, image: Tensor, radiance: Tensor, mask: Mask) -> Scalar:
        if not isinstance(self.exposure, str):
            return self.exposure  # type: ignore[return-value]
        smoother = current().smoother.for_layer(self, image.shape[:-3])
        return smoother.average("exposure", brightness_gain(image, radiance, mask))

    def _transmission(self, image: Tensor) -> Tensor:
        """`(..., 1, H, W)`, not clamped."""
        return transmission_map(image, at_full_size(self.transmission, image))

    def _airlight_map(self, image: Tensor) -> Tensor | None:
        """The airlight as `(..., C, h, w)`, or None if it is one colour per image."""
        light = self.airlight
        if not isinstance(light, Tensor) or light.ndim < 3 or light.shape[-2:] == (1, 1):
            return None
        if light.ndim == image.ndim - 2 and light.shape[-1] in (1, image.shape[-3]):  # colours, as `(..., C)`
            return None
        per_channel(light[..., :1, :1], image)  # checks the batch and the channels
        if at_full_size(light[..., :1, :, :], image).shape[-2:] != image.shape[-2:]:
            raise ValueError(
                f"airlight has shape {tuple(light.shape)}, larger than the image's {tuple(image.shape)}"
            )
        light = as_float(light).to(image.device, working_dtype(image))
        return light.expand(*image.shape[:-2], *light.shape[-2:])

    def _airlight(self, image: Tensor) -> Tensor:
        """`(..., C, 1, 1)`, or a map."""
        light = self._airlight_map(image)
        return per_channel(self.airlight, image) if light is None else light

    def _smoothed(self, image: Tensor, smoother: Smoother) -> Self:
        """Over the frames of a video. A built-in method has smoothed its airlight before it used it."""
        airlight = self._airlight(image)
        if not smoother.has_averaged(self.airlight):
            airlight = smoother.average("airlight", airlight)
        t = smoother.average_map("transmission", self._transmission(image), image)
        return replace(self, transmission=t, airlight=airlight)


def scene_for(haze: Haze, image: Tensor, mask: Mask, radiance: Tensor) -> Scene:
    """The result of `decompose`, from an estimate and the radiance that it gave."""
    with full_precision(image):
        t = fill_masked(clamp_transmission(haze._transmission(image), haze.t0), mask, 1)
        airlight = haze._airlight(image)
        if airlight.shape[-2:] != (1, 1):
            airlight = airlight.mean((-2, -1), keepdim=True)
        if haze.depth is None:
            depth = depth_from_transmission(t)
        else:
            depth = fill_masked(at_full_size(haze.depth, image).expand_as(t), mask)
    return Scene(radiance, cast_like(t, image), cast_like(airlight, image), cast_like(depth, image))
