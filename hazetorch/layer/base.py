"""`Dehazer`: the tensor contract, and the driver for whole images."""

import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ClassVar, NamedTuple, overload

import torch
from torch import Tensor
from torch.fx import Proxy

from ..contract.checks import check_image, range_problem
from ..contract.layout import match_memory_format, planar
from ..contract.masks import Mask, each_with_mask, fill_masked, mask_for
from ..contract.precision import as_dtype, as_float, cast_like, full_precision, needs_grad, upcast
from ..functional.scattering import clamp_transmission, depth_from_transmission, recover_radiance
from ..kernels import reads_in_place
from ..kernels.tracing import can_read
from .haze import Haze, Scene
from .options import Option, Tunable
from .symbolic import FxLeaf

Masks = Mask | Sequence[Mask]
Masked = tuple[Tensor, Mask]  # an image or a batch, and its mask


class Capabilities(NamedTuple):
    """What a driver may do with a layer, beyond calling it on one batch."""

    mixed_sizes: bool = False  # `estimate_each` runs one network call for images of all sizes
    tiles: bool = False  # it works with `layer.tiles`
    panoramas: bool = False  # it has the option `wrap`
    ycbcr: bool = False  # it works with `layer.ycbcr`
    scores: bool = False  # with `computes_score` set, its estimate has the `score` of `metrics.haze`


def _with_contract(estimate: Callable[..., Haze]) -> Callable[..., Haze]:
    """Wrap a subclass's `estimate`, so that it receives a checked image and runs without autocast."""
    is_built_in = (estimate.__module__ or "").startswith("hazetorch.")

    @wraps(estimate)
    def checked(self: "Dehazer", image: Tensor, *args: Any, mask: Mask = None, **options: Any) -> Haze:
        if isinstance(image, Proxy):
            return self._record("estimate", image, *args, mask=mask, **options)
        pixels, mask = self._prepare(image, mask)
        if not is_built_in:
            pixels = planar(upcast(pixels))
        with full_precision(image):
            haze = estimate(self, pixels, *args, mask=mask, **options)
        if not isinstance(haze, Haze):
            raise TypeError(
                f"{estimate.__qualname__} must return a hazetorch.Haze, not {type(haze).__name__}"
            )
        if not self._takes_uint8:
            self._check_transmission_once(haze.transmission)
        return haze

    return checked


class Dehazer(Tunable, FxLeaf):
    """Base class of all methods. Calling a layer estimates the haze and then restores the image.

    A subclass needs to define only `estimate`. It then works in `dehaze`, `VideoDehazer`, the transforms and
    `batch.dehaze_files`, and with `register_method` in `save` and `load`.

    Args:
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise.

    Returns:
        A module that maps `(..., C, H, W)` images to the same shape, dtype and device.

    Example:
        >>> class Uniform(hazetorch.Dehazer):
        ...     def estimate(self, image, *, mask=None):
        ...         return hazetorch.Haze(torch.full_like(image[..., :1, :, :], 0.5), airlight=0.8)
        >>> Uniform()(torch.full((3, 4, 4), 0.65)).mean()
        tensor(0.5000)
    """

    t0 = Option(high=1)
    _haze_type: ClassVar[type[Haze]] = Haze  # what `_restore` takes
    _takes_uint8: ClassVar[bool] = False  # whether `estimate` receives uint8 images unconverted
    _range_checked = False
    _transmission_checked = False

    def __init__(self, *, t0: float = 0.1) -> None:
        super().__init__()
        self.t0 = t0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls.estimate, "__wrapped__") or "estimate" in vars(cls):
            cls.estimate = _with_contract(cls.estimate)  # type: ignore[method-assign]

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities()

    def estimate(self, image: Tensor, *, mask: Mask = None) -> Haze:
        """Estimate the haze in an image.

        In a direct subclass, this method receives floats in [0, 1] whatever the caller passed, with masked
        pixels set to 0 and the mask broadcast over the batch.

        Args:
            image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
            mask: Bool `(..., 1, H, W)`. Pixels where it is false do not influence the estimate.

        Returns:
            The estimate, for `restore`.

        Example:
            >>> hazetorch.DarkChannel().estimate(torch.rand(3, 48, 64)).transmission.shape
            torch.Size([1, 48, 64])
        """
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, image, *, mask=None)")

    def restore(self, image: Tensor, haze: Haze, *, mask: Mask = None) -> Tensor:
        """Remove estimated haze from an image: `J = A + (I − A) / max(t, t0)`, clipped to [0, 1].

        An estimate of `Adaptive` or `Visibility` restores the same scene at any size. Other estimates hold a
        value per pixel, and need an image of their own size.

        Args:
            image: `(..., C, H, W)`, uint8 or floats in [0, 1].
            haze: The result of `estimate`, or a `Haze` of your own.
            mask: Bool `(..., 1, H, W)`. Pixels where it is false are returned unchanged.

        Returns:
            The dehazed image, with the shape, dtype and device of `image`.

        Example:
            >>> layer = hazetorch.Adaptive()
            >>> photo = torch.rand(3, 480, 640)
            >>> preview = torch.nn.functional.avg_pool2d(photo, 4)
            >>> layer.restore(photo, layer.estimate(preview)).shape
            torch.Size([3, 480, 640])
        """
        if isinstance(image, Proxy):
            return self._record("restore", image, haze, mask=mask)
        check_image(image)
        if not isinstance(haze, Haze):
            raise TypeError(f"haze must be a hazetorch.Haze, as estimate returns, not {type(haze).__name__}")
        mask = mask_for(image, mask)
        # A masked NaN cannot reach the result, but it would reach the gradients.
        pixels = fill_masked(image, mask) if image.is_floating_point() and torch.is_grad_enabled() else image
        method = type(self) if isinstance(haze, self._haze_type) else Dehazer
        with full_precision(image):
            radiance = method._restore(self, method._laid_out(self, pixels, mask), haze, mask)
            radiance = as_dtype(radiance, image.dtype)
        return match_memory_format(fill_masked(radiance, mask, image), image)

    @overload
    def forward(self, image: Tensor, mask: Mask = None) -> Tensor: ...
    @overload
    def forward(self, image: Sequence[Tensor], mask: Masks = None) -> list[Tensor]: ...
    def forward(self, image: Any, mask: Any = None) -> Any:  # ONNX's tracer passes the mask by position
        """Dehaze an image: `restore(image, estimate(image))`.

        Args:
            image: `(..., C, H, W)`, uint8 or floats in [0, 1], or a list of such tensors of any sizes.
            mask: Bool `(..., 1, H, W)`, or a list of masks. Pixels where it is false are returned unchanged
                and influence nothing.

        Returns:
            The dehazed image, with the shape, dtype and device of `image`. A list gives a list.

        Example:
            >>> small, large = hazetorch.Adaptive()([torch.rand(3, 24, 32), torch.rand(3, 48, 64)])
            >>> large.shape
            torch.Size([3, 48, 64])
        """
        if isinstance(image, Proxy):
            return self._record("forward", image, mask=mask)
        if not isinstance(image, (list, tuple)):
            return self.restore(image, self.estimate(image, mask=mask), mask=mask)
        inputs = each_with_mask(image, mask)
        if not self.capabilities.mixed_sizes or not all(isinstance(one, Tensor) for one in image):
            return [self.forward(*pair) for pair in inputs]
        estimated = zip(inputs, self._estimate_each(inputs), strict=True)
        return [self.restore(one, haze, mask=valid) for (one, valid), haze in estimated]

    @overload
    def decompose(self, image: Tensor, *, mask: Mask = None) -> Scene: ...
    @overload
    def decompose(self, image: Sequence[Tensor], *, mask: Masks = None) -> list[Scene]: ...
    def decompose(self, image: Any, *, mask: Any = None) -> Any:
        """Dehaze an image, and also return its transmission, airlight and depth at full size.

        Args:
            image: As for `forward`.
            mask: As for `forward`.

        Returns:
            A `Scene`, or a list of them for a list.

        Example:
            >>> hazetorch.DarkChannel().decompose(torch.rand(3, 8, 8)).depth.shape
            torch.Size([1, 8, 8])
        """
        if isinstance(image, (list, tuple)):
            return [self.decompose(one, mask=valid) for one, valid in each_with_mask(image, mask)]
        if isinstance(image, Proxy):
            return self._record("decompose", image, mask=mask)
        haze = self.estimate(image, mask=mask)
        return scene_for(self, image, mask, haze, self.restore(image, haze, mask=mask))

    def _prepare(self, image: Tensor, mask: Mask) -> Masked:
        """The checked image, laid out and with masked pixels set to 0, and the broadcast mask."""
        check_image(image)
        mask = mask_for(image, mask)
        pixels = self._laid_out(fill_masked(image, mask), mask)
        self._check_range_once(pixels)
        return (pixels if self._takes_uint8 else as_float(pixels)), mask

    def _laid_out(self, image: Tensor, mask: Mask) -> Tensor:
        """The image in a type and a memory layout that this method's kernels read."""
        if needs_grad(image):  # so that the gradients of the stages add up in float32
            image = upcast(image)
        return image if reads_in_place(image) else planar(upcast(image))

    def _check_range_once(self, image: Tensor, remedy: str | None = None) -> None:
        """Only once, because it synchronises with the device."""
        if image.is_floating_point() and can_read(image) and not self._range_checked:
            self._range_checked = True
            if problem := range_problem(image, remedy):
                warnings.warn(f"{type(self).__name__} will give wrong results: {problem}", stacklevel=3)

    def _check_transmission_once(self, t: Any) -> None:
        """For a user's method. In a uint8 result, NaN would become an arbitrary level."""
        if not self._transmission_checked and isinstance(t, Tensor) and can_read(t):
            self._transmission_checked = True
            if t.isnan().any():
                warnings.warn(f"{type(self).__name__} estimated a transmission with NaN", stacklevel=3)

    def _estimate_each(self, inputs: list[Masked]) -> list[Haze]:
        return [self.estimate(image, mask=mask) for image, mask in inputs]

    def _restore(self, image: Tensor, haze: Any, mask: Mask) -> Tensor:
        """`restore` for an image from `_laid_out`."""
        return recover_radiance(image, haze.transmission, haze.airlight, t0=self.t0)


def estimate_each(layer: Dehazer, inputs: list[Masked]) -> list[Haze]:
    """`layer.estimate` for each of several batches, which may differ in size."""
    return layer._estimate_each(inputs)


def scene_for(layer: Dehazer, image: Tensor, mask: Mask, haze: Haze, radiance: Tensor) -> Scene:
    """The result of `decompose`, from an estimate and the radiance that it gave."""
    with full_precision(image):
        t, airlight = haze._at_full_size(image)
        t = fill_masked(clamp_transmission(t, layer.t0), mask, 1)
        depth = (
            depth_from_transmission(t) if haze.depth is None else fill_masked(haze.depth.expand_as(t), mask)
        )
    return Scene(radiance, cast_like(t, image), cast_like(airlight, image), cast_like(depth, image))
