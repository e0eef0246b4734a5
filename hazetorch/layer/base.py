"""What every method shares: the tensor contract, and the way from an estimate of the haze to a scene."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

from torch import Tensor
from torch.fx import Proxy

from ..contract.checks import check_image, range_fault
from ..contract.layout import laid_out_like, planar
from ..contract.masks import Mask, blank, mask_for
from ..contract.precision import as_dtype, full_precision, like, widened
from ..contract.steady import Steady, unchanged
from ..functional.scattering import clamp_transmission, depth_from_transmission, recover_radiance
from ..kernels.tracing import can_read
from .options import Option, Tunable
from .symbolic import Opaque

Masks = Mask | Sequence[Mask]


class Scene(NamedTuple):
    """A hazy image taken apart. Maps are float, even for a uint8 image."""

    radiance: Tensor  # (..., C, H, W), what `forward` returns
    transmission: Tensor  # (..., 1, H, W), in [t0, 1]; 1 under a mask
    airlight: Tensor  # (..., C, 1, 1)
    depth: Tensor  # (..., 1, H, W), up to scale; 0 under a mask


@dataclass
class Haze:
    """A method's estimate. `image` is the input, or what the method dehazes in its place."""

    image: Tensor
    transmission: Tensor
    airlight: Tensor
    depth: Tensor | None = None
    gain: Tensor | None = None


def each_with_mask(images: Sequence[Any], mask: Any) -> list[tuple[Any, Any]]:
    """The images of a list, each with its own mask or with the one for all."""
    if not isinstance(mask, list | tuple):
        return [(image, mask) for image in images]
    if len(mask) != len(images):
        raise ValueError(f"mask is a list of {len(mask)}, but there are {len(images)} images")
    return list(zip(images, mask, strict=True))


class Dehazer(Tunable, Opaque):
    """Base of all methods. Calling one maps `(..., C, H, W)` to the same shape, dtype and device."""

    t0 = Option(high=1)
    _range_checked = False

    def _estimate(self, image: Tensor, mask: Mask, steady: Steady) -> Any:
        """Estimate the haze, passing each whole-image statistic through `steady` for video to smooth."""
        raise NotImplementedError

    def _restore(self, haze: Any, mask: Mask, steady: Steady) -> Tensor:
        return recover_radiance(haze.image, steady.hold(haze.transmission), haze.airlight, t0=self.t0)

    def _describe(self, haze: Any) -> Haze:
        """The estimate with its maps at full size."""
        return haze

    def _prepare(self, image: Tensor, mask: Mask) -> tuple[Tensor, Mask]:
        """The image as the stages want it: planar, uint8 or at least float32, and black under the mask."""
        check_image(image)
        mask = mask_for(image, mask)
        prepared = planar(widened(blank(image, mask)))
        if image.is_floating_point() and can_read(image) and not self._range_checked:
            self._range_checked = True  # once, since it makes the device wait
            if fault := range_fault(prepared):
                warnings.warn(f"{type(self).__name__} will give wrong results: {fault}", stacklevel=2)
        return prepared, mask

    def _dehaze(self, image: Tensor, mask: Mask, steady: Steady = unchanged) -> tuple[Tensor, Any]:
        prepared, mask = self._prepare(image, mask)
        with full_precision(image):
            haze = self._estimate(prepared, mask, steady)
        return self._finish(image, haze, mask, steady), haze

    def _finish(self, image: Tensor, haze: Any, mask: Mask, steady: Steady) -> Tensor:
        """The result, in the form of `image`, and with its pixels under the mask."""
        with full_precision(image):
            radiance = as_dtype(self._restore(haze, mask, steady), image.dtype)
        return laid_out_like(blank(radiance, mask, image), image)

    @overload
    def forward(self, image: Tensor, mask: Mask = None) -> Tensor: ...
    @overload
    def forward(self, image: Sequence[Tensor], mask: Masks = None) -> list[Tensor]: ...
    def forward(self, image: Any, mask: Any = None) -> Any:  # by position too, as ONNX's tracer passes it
        """The image without its haze, or a list for a list.

        `mask` is bool `(..., 1, H, W)`. Where it is false, pixels come back unchanged and influence nothing.
        """
        if isinstance(image, list | tuple):
            return [self.forward(*pair) for pair in each_with_mask(image, mask)]
        if isinstance(image, Proxy):
            return self._record("forward", image, mask)
        return self._dehaze(image, mask)[0]

    @overload
    def decompose(self, image: Tensor, *, mask: Mask = None) -> Scene: ...
    @overload
    def decompose(self, image: Sequence[Tensor], *, mask: Masks = None) -> list[Scene]: ...
    def decompose(self, image: Any, *, mask: Any = None) -> Any:
        """The image without its haze, and the haze."""
        if isinstance(image, list | tuple):
            return [self.decompose(one, mask=valid) for one, valid in each_with_mask(image, mask)]
        if isinstance(image, Proxy):
            return self._record("decompose", image, mask)
        return self._decompose(image, mask)

    def _decompose(self, image: Tensor, mask: Mask, steady: Steady = unchanged) -> Scene:
        return self._scene(image, mask, *self._dehaze(image, mask, steady))

    def _scene(self, image: Tensor, mask: Mask, radiance: Tensor, estimate: Any) -> Scene:
        with full_precision(image):
            haze = self._describe(estimate)
            t = blank(clamp_transmission(haze.transmission, self.t0), mask, 1)
            depth = depth_from_transmission(t) if haze.depth is None else blank(haze.depth, mask)
        return Scene(radiance, like(t, image), like(haze.airlight, image), like(depth, image))
