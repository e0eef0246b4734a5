"""`dehaze` and `VideoDehazer`, which take tensors, arrays and PIL images, and check their values."""

import copy
import warnings
from functools import lru_cache
from typing import Any, Self, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.fx import Proxy

from .contract.arrays import AnyMask, apply, on_upright
from .contract.checks import check_image, check_values
from .contract.masks import Mask, each_with_mask, fill_masked, mask_for
from .contract.modules import in_evaluation_mode
from .contract.orientation import upright
from .contract.pil import pil_orientation
from .defaults import DEFAULT_METHOD, SMOOTHING
from .functional.depth import depth_problems, with_holes
from .kernels.tracing import can_read, traced
from .layer.base import Dehazer
from .layer.calls import call_layer
from .layer.context import Context
from .layer.haze import Haze
from .layer.temporal import TemporalSmoother, TemporalState
from .layer.tunable import weights_of
from .methods import METHODS, REGISTERED, Adaptive, Visibility, build, build_for_depth
from .methods.known_depth import UNDETERMINED, MeasuredHaze

AnyImage = TypeVar("AnyImage", Tensor, np.ndarray, Image.Image, list[Any])


@lru_cache(maxsize=16, typed=True)
def _shared_layer(method: str, device: torch.device, /, **options: Any) -> Dehazer:
    with torch.inference_mode(False):  # otherwise a later call could not differentiate through it
        return build(method, **options).to(device)


def _checked(image: Tensor, mask: Mask) -> Tensor:
    check_image(image)
    if image.is_floating_point() and can_read(image):
        check_values(fill_masked(image, mask_for(image, mask)))
    return image


def _reads_channels_last(method: str | Dehazer) -> bool:
    kind = METHODS.get(method) if isinstance(method, str) else type(method)
    return kind in (Adaptive, Visibility)


def _depth_for(image: Any, depth: Tensor | np.ndarray | Image.Image) -> Tensor:
    """As `(..., 1, H, W)`, and upright. The depth of a PIL image is stored like it."""
    if not isinstance(depth, Tensor | np.ndarray | Image.Image):
        raise TypeError(f"depth must be a tensor or an array, not {type(depth).__name__}; open files first")
    if not isinstance(depth, Tensor):
        values = np.array(depth)
        depth = torch.from_numpy(values[..., 0] if values.ndim > 2 and values.shape[-1] == 1 else values)
    depth = with_holes(depth if depth.ndim > 2 and depth.shape[-3] == 1 else depth.unsqueeze(-3))
    return upright(depth, pil_orientation(image)) if isinstance(image, Image.Image) else depth


def _from_depth(image: Any, depth: Any, layer: Dehazer, mask: AnyMask) -> Any:
    if isinstance(image, (list, tuple)):
        depths = depth if isinstance(depth, (list, tuple)) else [depth] * len(image)
        if len(depths) != len(image):
            raise ValueError(f"there are {len(image)} images, but {len(depths)} depth maps")
        pairs = zip(each_with_mask(image, mask), depths, strict=True)
        return [_from_depth(one, own, layer, valid) for (one, valid), own in pairs]
    measured = _depth_for(image, depth)
    if measured.isnan().flatten(-3).all(-1).any():
        raise ValueError("a depth map has no valid depth: every value is zero, negative or NaN")
    problems = depth_problems(measured)

    def run(tensor: Tensor, valid: Mask) -> Tensor:
        context = Context(depth=measured.to(tensor.device))
        result, haze = call_layer(layer.to(tensor.device), _checked(tensor, valid), valid, context)
        if isinstance(haze, MeasuredHaze) and haze.visibility.isnan().any():
            problems.append(UNDETERMINED)
        return result

    result = apply(on_upright(run, image), image, mask)
    for problem in problems:
        warnings.warn(problem, stacklevel=3)
    return result


def dehaze(
    image: AnyImage,
    method: str | Dehazer = DEFAULT_METHOD,
    *,
    mask: AnyMask = None,
    depth: Any = None,
    **options: Any,
) -> AnyImage:
    """Remove the haze from an image.

    Unlike a layer, this checks the values on every call, and raises if floats are outside [0, 1] or NaN.

    Args:
        image: A `(..., C, H, W)` tensor, an `(H, W, C)` RGB array, a PIL image, or a list of them.
            Tensors and arrays must be upright. A PIL image may have an EXIF orientation, which it keeps.
        method: The name of a method, or a layer. A layer runs in evaluation mode, and keeps its own mode.
        mask: True at valid pixels: a bool `(..., 1, H, W)` tensor, a bool `(H, W)` array or a PIL image.
            Other pixels, and pixels whose alpha is 0, are returned unchanged and influence nothing.
        depth: Measured depth to restore from, in place of a method: `(..., 1, H, W)` or `(H, W)`, with 0 or
            NaN in holes. `HF.estimate_attenuation` measures the haze, and there is a warning if it cannot.
        **options: Arguments for the class of the named method. With `depth`: `t0`, and `beta` or `airlight`
            if they are known.

    Returns:
        The dehazed image, with the type, size and dtype of the input.

    Example:
        >>> hazy = torch.rand(3, 48, 64)
        >>> hazetorch.dehaze(hazy, "dark_channel", omega=0.9).shape
        torch.Size([3, 48, 64])
    """
    if depth is not None and method in REGISTERED:  # an option of a user's own method
        options["depth"] = depth
    elif depth is not None:
        return _from_depth(image, depth, build_for_depth(method, **options), mask)
    if isinstance(image, Proxy):
        tracer: Any = image.tracer
        return tracer.create_proxy("call_function", dehaze, (image, method), {"mask": mask, **options})

    def run(tensor: Tensor, valid: Mask) -> Tensor:
        plain = all(value is None or isinstance(value, int | float | str) for value in options.values())
        if isinstance(method, str) and method in METHODS and plain and not traced():
            return _shared_layer(method, tensor.device, **options)(_checked(tensor, valid), mask=valid)
        layer = build(method, **options)
        with in_evaluation_mode(layer):
            return layer(_checked(tensor, valid), mask=valid)

    last = _reads_channels_last(method)
    if isinstance(image, (list, tuple)):
        return [apply(on_upright(run, x), x, y, last) for x, y in each_with_mask(image, mask)]  # type: ignore[return-value]
    return apply(on_upright(run, image), image, mask, last)


class VideoDehazer:
    """Dehazes the frames of a video in order, with temporal smoothing against flicker.

    The airlight and other whole-image estimates are exponential moving averages,
    `average = smoothing · average + (1 − smoothing) · value`. The transmission is averaged in the same way
    wherever the image is static. A cut or a change of size restarts the averages.

    Args:
        method: The name of a method, or a layer. A layer runs in evaluation mode, and keeps its own mode.
        smoothing: Weight of the past, in [0, 1). With 0, every frame is dehazed on its own.
        mask: The mask for frames that are passed without one.
        **options: Arguments for the class of the named method.

    Returns:
        A callable that takes the next frame. Its `last_estimate` is the `Haze` of the latest call.

    Example:
        >>> video = hazetorch.VideoDehazer("adaptive", smoothing=0.9)
        >>> results = [video(frame) for frame in torch.rand(3, 3, 48, 64)]
    """

    last_estimate: Haze | None = None

    def __init__(
        self,
        method: str | Dehazer = DEFAULT_METHOD,
        *,
        smoothing: float = SMOOTHING,
        mask: AnyMask = None,
        **options: Any,
    ) -> None:
        if not 0 <= smoothing < 1:
            raise ValueError(f"smoothing must be in [0, 1), not {smoothing!r}")
        self.layer = build(method, **options)
        self.smoothing = smoothing
        self.mask = mask
        self._device: torch.device | None = None
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"last_estimate": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_memory" in state:  # pickled by 0.2.0 or 0.3.0
            state["_state"] = state.pop("_memory")
        if "_state" in state:
            self.__dict__.update(state)
        else:  # pickled by 0.1.0, which averaged other values
            VideoDehazer.__init__(self, state["layer"], smoothing=state["smoothing"])

    def reset(self) -> None:
        """Forget the earlier frames.

        Example:
            >>> hazetorch.VideoDehazer().reset()
        """
        self._state = TemporalState()
        self.last_estimate = None

    def to(self, device: torch.device | str) -> Self:
        """Compute on a device, wherever the frames are. By default the layer moves to the frames' device.

        Args:
            device: The device. Results are still returned on the device of their frame.

        Returns:
            This object.

        Example:
            >>> video = hazetorch.VideoDehazer().to("cpu")
        """
        self._device = torch.device(device)
        self.layer.to(device)
        return self

    def __call__(self, frame: AnyImage, *, mask: AnyMask = None) -> AnyImage:
        """Dehaze the next frame.

        Args:
            frame: An image of any type that `dehaze` takes, or a list of consecutive frames. The leading
                dimensions of a tensor are independent streams, such as several cameras.
            mask: As for `dehaze`.

        Returns:
            The dehazed frame, with the type, size and dtype of the input.

        Example:
            >>> hazetorch.VideoDehazer()(torch.rand(3, 48, 64)).shape
            torch.Size([3, 48, 64])
        """
        if isinstance(frame, (list, tuple)):
            return [self(one, mask=valid) for one, valid in each_with_mask(frame, mask)]  # type: ignore[return-value]

        def run(tensor: Tensor, valid: Mask) -> Tensor:
            return self.step(_checked(tensor, valid), valid)

        return apply(on_upright(run, frame), frame, self._mask(frame, mask), _reads_channels_last(self.layer))

    def batch(self, frames: AnyImage, *, mask: AnyMask = None) -> AnyImage:
        """Dehaze the next several frames at once. This gives the same results, and is faster on a GPU.

        Args:
            frames: Consecutive frames along the first axis: a `(T, ..., C, H, W)` tensor or a `(T, H, W, C)`
                array.
            mask: One mask for all frames, or one per frame.

        Returns:
            The dehazed frames, with the type, shape and dtype of the input.

        Example:
            >>> hazetorch.VideoDehazer().batch(torch.rand(8, 3, 48, 64)).shape
            torch.Size([8, 3, 48, 64])
        """

        def run(tensor: Tensor, valid: Mask) -> Tensor:
            if _checked(tensor, valid).ndim < 4:
                raise ValueError(
                    "batch takes frames along a first axis; call the dehazer itself for one frame"
                )
            return self._dehaze(tensor, valid, len(tensor)) if len(tensor) else tensor.clone()

        return apply(run, frames, self._mask(frames, mask))

    def step(self, frame: Tensor, mask: Mask = None) -> Tensor:
        """Dehaze the next frame without checking its values, which would synchronise with the device.

        Args:
            frame: `(..., C, H, W)`, uint8 or floats in [0, 1].
            mask: Bool `(..., 1, H, W)`. The mask given to the constructor is not used here.

        Returns:
            The dehazed frame.

        Example:
            >>> hazetorch.VideoDehazer().step(torch.rand(3, 48, 64)).shape
            torch.Size([3, 48, 64])
        """
        return self._dehaze(frame, mask, steps=1)

    def _mask(self, frame: Any, mask: AnyMask) -> AnyMask:
        if isinstance(self.mask, Tensor) and isinstance(frame, Tensor):
            self.mask = self.mask.to(frame.device)
        return self.mask if mask is None else mask

    @torch.no_grad()
    def _dehaze(self, frames: Tensor, mask: Mask, steps: int) -> Tensor:
        check_image(frames)
        images = frames.to(self._device)
        mask = mask_for(frames, mask)
        mask = None if mask is None else mask.to(images.device)
        if next(weights_of(self.layer), images).device != images.device:
            self.layer = copy.deepcopy(self.layer).to(images.device)  # the caller may hold the layer too
        smoother = TemporalSmoother(images, mask, self._state, self.smoothing, steps)
        with in_evaluation_mode(self.layer):
            radiance, self.last_estimate = call_layer(self.layer, images, mask, Context(smoother))
        self._state = smoother.state
        return radiance.to(frames.device)
