"""`Dehazer`: the tensor contract around a method's estimate."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar, overload

from torch import Tensor
from torch.fx import Proxy

from ..contract.checks import check_image, range_problem
from ..contract.layout import laid_out, planar
from ..contract.masks import Mask, fill_masked, mask_for
from ..contract.modules import like_weights
from ..contract.precision import as_float, full_precision, upcast
from ..contract.smoothing import NO_SMOOTHING
from ..contract.ycbcr import planes_of
from ..kernels.tracing import can_read
from .context import Context, current
from .haze import DEFAULT_T0, Haze, Scene, scene_for
from .options import Option
from .symbolic import FxLeaf
from .tunable import Tunable, context_for, each_call, find_option

Masks = Mask | Sequence[Mask]
Masked = tuple[Any, Mask]  # an image or a batch, and its mask
Formula = Callable[[Any, Mask, Context], Haze]


def _with_contract(estimate: Callable[..., Haze]) -> Callable[..., Haze]:
    """Wrap a user's `estimate`, so that it receives a checked image and runs without autocast."""
    arguments = tuple(inspect.signature(estimate).parameters)

    @wraps(estimate)
    def checked(self: "Dehazer", image: Tensor, *args: Any, mask: Mask = None, **keywords: Any) -> Haze:
        if isinstance(image, Proxy):
            return self._record("estimate", (image, *args), mask, keywords)
        options = {
            name: x for name, x in keywords.items() if name not in arguments and find_option(self, name)
        }
        others = {name: x for name, x in keywords.items() if name not in options}

        def formula(pixels: Tensor, valid: Mask, context: Context) -> Haze:
            pixels = like_weights(self, planar(upcast(pixels)))
            haze = context.run(estimate, self, pixels, *args, mask=valid, **others)
            if not isinstance(haze, Haze):
                raise TypeError(
                    f"{estimate.__qualname__} must return a hazetorch.Haze, not {type(haze).__name__}"
                )
            if not self._takes_uint8:
                self._check_transmission_once(haze.transmission)
            return haze

        return self._estimate_by(formula, image, mask, options)

    return checked


class Dehazer(Tunable, FxLeaf):
    """Base class of all methods. Calling a layer estimates the haze and then restores the image.

    A subclass needs to define only `estimate`. It then works in `dehaze`, `VideoDehazer`, the transforms and
    `batch.dehaze_files`, and with `register_method` in `save` and `load`.

    Args:
        t0: Lower bound of the transmission, in (0, 1]. A higher value amplifies less noise. None keeps that
            of the estimate, which is 0.1 unless it comes from another method.
        learnable: Make `t0` a parameter, and every `Option` of the subclass.

    Returns:
        A module that maps `(..., C, H, W)` images to the same shape, dtype and device.

    Example:
        >>> class Uniform(hazetorch.Dehazer):
        ...     def estimate(self, image, *, mask=None):
        ...         return hazetorch.Haze(torch.full_like(image[..., :1, :, :], 0.5), airlight=0.8)
        >>> Uniform()(torch.full((3, 4, 4), 0.65)).mean()
        tensor(0.5000)
    """

    t0 = Option(high=1, exclude_low=True)
    _takes_uint8: ClassVar[bool] = False  # whether `estimate` receives uint8 images unconverted
    _t0_was_given = True
    _range_checked = False
    _transmission_checked = False

    def __init__(self, *, t0: float | None = None, learnable: bool = False) -> None:
        super().__init__()
        if learnable:
            self.learnable = True
        self.t0 = DEFAULT_T0 if t0 is None else t0
        self._t0_was_given = t0 is not None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        is_wrapped = hasattr(cls.estimate, "__wrapped__") and "estimate" not in vars(cls)
        if cls.estimate is not Dehazer.estimate and not is_wrapped:
            cls.estimate = _with_contract(cls.estimate)  # type: ignore[method-assign]

    def estimate(self, image: Tensor, *, mask: Mask = None, **options: Any) -> Haze:
        """Estimate the haze in an image.

        In a direct subclass, this method receives floats in [0, 1] whatever the caller passed, with masked
        pixels set to 0 and the mask broadcast over the batch.

        Args:
            image: `(..., C, H, W)` with C = 3 or 1, uint8 or floats in [0, 1].
            mask: Bool `(..., 1, H, W)`. Pixels where it is false do not influence the estimate.
            **options: As for `forward`.

        Returns:
            The estimate, for `restore`.

        Example:
            >>> hazetorch.DarkChannel().estimate(torch.rand(3, 48, 64)).transmission.shape
            torch.Size([1, 48, 64])
        """
        if isinstance(image, Proxy):
            return self._record("estimate", (image,), mask, options)
        return self._estimate_by(self._method_estimate, image, mask, options)

    def restore(self, image: Tensor, haze: Haze, *, mask: Mask = None, **options: Any) -> Tensor:
        """Remove estimated haze from an image: `haze.restore`, with this layer's `t0`.

        Args:
            image: `(..., C, H, W)`, uint8 or floats in [0, 1].
            haze: The result of `estimate`, or a `Haze` of your own.
            mask: Bool `(..., 1, H, W)`. Pixels where it is false are returned unchanged.
            **options: As for `forward`.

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
            return self._record("restore", (image, haze), mask, options)
        if not isinstance(haze, Haze):
            raise TypeError(f"haze must be a hazetorch.Haze, as estimate returns, not {type(haze).__name__}")
        context = context_for(self, image, options)
        haze = self._configured(haze, context)
        if context.smoother is current().smoother:
            return haze.restore(image, mask=mask)
        return context.run(haze.restore, image, mask=mask)

    @overload
    def forward(self, image: Tensor, mask: Mask = None, **options: Any) -> Tensor: ...
    @overload
    def forward(self, image: Sequence[Tensor], mask: Masks = None, **options: Any) -> list[Tensor]: ...
    def forward(self, image: Any, mask: Any = None, **options: Any) -> Any:  # ONNX passes a mask by position
        """Dehaze an image: `restore(image, estimate(image))`.

        Args:
            image: `(..., C, H, W)`, uint8 or floats in [0, 1], or a list of such tensors of any sizes.
            mask: Bool `(..., 1, H, W)`, or a list of masks. Pixels where it is false are returned unchanged
                and influence nothing.
            **options: Numeric options for this call alone, such as `strength`. Each is a number, or a tensor
                with one value or one per image. A tensor gets gradients, and is clamped to the range.

        Returns:
            The dehazed image, with the shape, dtype and device of `image`. A list gives a list.

        Example:
            >>> small, large = hazetorch.Adaptive()([torch.rand(3, 24, 32), torch.rand(3, 48, 64)])
            >>> large.shape
            torch.Size([3, 48, 64])
        """
        if isinstance(image, Proxy):
            return self._record("forward", (image,), mask, options)
        if isinstance(image, (list, tuple)):
            return self._forward_each(image, mask, options)
        return self._restored(image, self.estimate(image, mask=mask, **options), mask, options)

    @overload
    def decompose(self, image: Tensor, *, mask: Mask = None, **options: Any) -> Scene: ...
    @overload
    def decompose(self, image: Sequence[Tensor], *, mask: Masks = None, **options: Any) -> list[Scene]: ...
    def decompose(self, image: Any, *, mask: Any = None, **options: Any) -> Any:
        """Dehaze an image, and also return its transmission, airlight and depth at full size.

        Args:
            image: As for `forward`.
            mask: As for `forward`.
            **options: As for `forward`.

        Returns:
            A `Scene`, or a list of them for a list.

        Example:
            >>> hazetorch.DarkChannel().decompose(torch.rand(3, 8, 8)).depth.shape
            torch.Size([1, 8, 8])
        """
        if isinstance(image, (list, tuple)):
            return [
                self.decompose(one, mask=valid, **own)
                for one, valid, own in each_call(self, image, mask, options)
            ]
        if isinstance(image, Proxy):
            return self._record("decompose", (image,), mask, options)
        haze = self.estimate(image, mask=mask, **options)
        return scene_for(haze, image, mask, self._restored(image, haze, mask, options))

    def _forward_each(self, images: Sequence[Any], mask: Masks, options: Mapping[str, Any]) -> list[Any]:
        return [self.forward(one, valid, **own) for one, valid, own in each_call(self, images, mask, options)]

    def _restored(self, image: Tensor, haze: Haze, mask: Mask, keywords: Mapping[str, Any]) -> Tensor:
        """A user's `restore` takes no options, and reads them as attributes."""
        options = {name: value for name, value in keywords.items() if find_option(self, name)}
        if type(self).restore is Dehazer.restore:
            return self.restore(image, haze, mask=mask, **options)
        return context_for(self, image, options).run(self.restore, image, haze, mask=mask)

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> Haze:
        """The formula of a built-in method."""
        raise NotImplementedError(f"{type(self).__name__} must define estimate(self, image, *, mask=None)")

    def _estimate_by(self, formula: Formula, image: Any, mask: Mask, options: Mapping[str, Any]) -> Haze:
        pixels, mask = self._prepare(image, mask)
        outer = context = context_for(self, image, options)
        if outer.estimates is not None or outer.smoother is not NO_SMOOTHING:
            context = replace(
                outer, estimates=None, smoother=outer.smoother.for_layer(self, image.shape[:-3])
            )
        with full_precision(planes_of(image)[0]):
            haze = self._configured(formula(pixels, mask, context), context)
            if outer.estimates is not None:
                if context.smoother is not NO_SMOOTHING:
                    haze = haze._smoothed(pixels, context.smoother)
                outer.estimates.append((image.shape, haze))
        return haze

    def _restore_options(self, haze: Haze, context: Context) -> dict[str, Any]:
        """The fields of an estimate that this layer decides, whichever layer made it."""
        is_default = not (self._t0_was_given or self.learnable) and self._given["t0"] == DEFAULT_T0
        if is_default and "t0" not in context.options_for(self):
            return {}
        return {"t0": context.option(self, "t0")}

    def _configured(self, haze: Any, context: Context) -> Any:
        options = self._restore_options(haze, context)
        is_same = all(getattr(haze, name) is value for name, value in options.items())
        return haze if is_same else replace(haze, **options)

    def _prepare(self, image: Any, mask: Mask) -> Masked:
        """The checked image, laid out and with masked pixels set to 0, and the broadcast mask."""
        check_image(image)
        mask = mask_for(image, mask)
        pixels = self._laid_out(fill_masked(image, mask), mask)
        self._check_range_once(pixels)
        return (pixels if self._takes_uint8 else as_float(pixels)), mask

    def _laid_out(self, image: Tensor, mask: Mask) -> Tensor:
        return laid_out(image)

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
