"""The tensor contract: checks, working precision, per-image options and sizes that follow the image."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral

import torch
from torch import Tensor

from .. import kernels

Scalar = float | Tensor
Steady = Callable[[Tensor], Tensor]  # sees each whole-image statistic, so that video can smooth it
_HALF = (torch.float16, torch.bfloat16)
_REFERENCE_SIDE = 400


def unchanged(value: Tensor) -> Tensor:
    return value


def check_map(values: Tensor, name: str) -> None:
    """Require a float or uint8 tensor of shape `(..., C, H, W)`, with any C."""
    if not isinstance(values, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(values).__name__}; "
            "hazetorch.dehaze also takes PIL images and NumPy arrays"
        )
    if not values.is_floating_point() and values.dtype != torch.uint8:
        raise TypeError(f"{name} has dtype {values.dtype}; convert it to uint8, or to floats in [0, 1]")
    if values.ndim < 3:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, not (..., C, H, W); add a channel axis")
    if 0 in values.shape[-3:]:
        raise ValueError(f"{name} has no pixels: its shape is {tuple(values.shape)}")


def check_image(image: Tensor, name: str = "image") -> None:
    """Require an RGB or grey `(..., C, H, W)` tensor."""
    check_map(image, name)
    if image.shape[-3] not in (1, 3):
        if image.shape[-3] == 4:
            remedy = "drop the alpha channel with [..., :3, :, :]"
        elif image.shape[-1] in (1, 3, 4):
            remedy = "it looks channels-last (H, W, C): use .movedim(-1, -3) or .permute(2, 0, 1)"
        else:
            remedy = "pass RGB or grey"
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}, not (..., C, H, W) with C = 3 or 1; {remedy}"
        )


def check_aligned(image: Tensor, values: Tensor, name: str, *, channels: int | None = None) -> None:
    """Require a map with the batch shape, height and width of `image`."""
    check_map(values, name)
    expected = (*image.shape[:-3], channels or values.shape[-3], *image.shape[-2:])
    if tuple(values.shape) != expected:
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but the image calls for {expected}")


def check_count(value: int | None, name: str, minimum: int) -> None:
    """Require None, or a whole number of at least `minimum`."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or value < minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")


def check_patch(size: int | None) -> None:
    """Require None, or a window size that has a centre pixel."""
    check_count(size, "patch_size", 1)
    if size is not None and size % 2 == 0:
        raise ValueError(f"patch_size must be odd to have a centre, not {size}; use {size - 1} or {size + 1}")


def check_positive(value: Scalar, name: str) -> None:
    """Require a positive number. A tensor passes unread, to keep the device from waiting."""
    if not isinstance(value, Tensor) and not value > 0:
        raise ValueError(f"{name} must be positive, not {value!r}")


def radius_for(image: Tensor, radius: int | None, reference: int) -> int:
    """`radius` itself, or for None `reference` pixels at a 400 px short side."""
    check_count(radius, "radius", 0)
    if radius is not None:
        return int(radius)
    return max(1, (reference * min(image.shape[-2:]) + _REFERENCE_SIDE // 2) // _REFERENCE_SIDE)


def patch_for(image: Tensor, size: int | None, reference: int = 15) -> int:
    """`size` itself, or for None the odd size nearest to `reference` at a 400 px short side."""
    check_patch(size)
    if size is not None:
        return int(size)
    return max(3, reference * min(image.shape[-2:]) // _REFERENCE_SIDE // 2 * 2 + 1)


def as_float(values: Tensor) -> Tensor:
    """In working precision: uint8 as float32 in [0, 1], half types as float32."""
    if values.dtype != torch.uint8:
        return values.float() if values.dtype in _HALF else values
    if kernels.usable(values):
        from ..kernels.pointwise import convert

        return convert(values)
    return values.to(torch.float32).div_(255)


def as_dtype(image: Tensor, dtype: torch.dtype) -> Tensor:
    """A float image in `dtype`; uint8 is rounded and never wraps."""
    if dtype != torch.uint8 or image.dtype == dtype:
        return image.to(dtype)
    if kernels.usable(image):
        from ..kernels.pointwise import convert

        return convert(image)
    return (image.detach() * 255).round_().clamp_(0, 255).to(dtype)


def like(result: Tensor, source: Tensor) -> Tensor:
    """A map in the dtype of the float tensor it came from; maps of uint8 images stay float32."""
    return result.to(source.dtype) if source.is_floating_point() else result


def planar(image: Tensor) -> Tensor:
    """`image`, contiguous."""
    if image.shape[-3] == 3 and image.stride(-3) == 1 and kernels.usable(image):
        from ..kernels import layout

        return layout.planar(image)
    return image.contiguous()


def interleaved(image: Tensor) -> Tensor:
    """`image` as contiguous `(..., H, W, C)`."""
    if image.shape[-3] == 3 and kernels.usable(image):
        from ..kernels import layout

        return layout.interleaved(image)
    return image.movedim(-3, -1).contiguous()


def working_dtype(image: Tensor) -> torch.dtype:
    return torch.float64 if image.dtype == torch.float64 else torch.float32


def per_image(value: Scalar, image: Tensor, name: str) -> Scalar:
    """A number as it is; a tensor of one value, or one per image, shaped `(..., 1, 1, 1)`."""
    if not isinstance(value, Tensor):
        return value
    batch = image.shape[:-3]
    value = value.to(image.device, working_dtype(image))
    if value.numel() == 1:
        return value.reshape(())
    if value.shape[: len(batch)] != batch or any(n != 1 for n in value.shape[len(batch) :]):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; give one value, or one per image: {tuple(batch)}"
        )
    return value.reshape(*batch, 1, 1, 1)


def per_channel(color: Scalar | tuple[float, ...], image: Tensor, name: str = "airlight") -> Tensor:
    """A number, or colours shaped `(C,)`, `(..., C)` or `(..., C, 1, 1)`, as `(..., C, 1, 1)`."""
    dtype, shape = working_dtype(image), (*image.shape[:-2], 1, 1)
    if not isinstance(color, Tensor):
        levels = color if isinstance(color, tuple | list) else (color,)
        # Filled on the device: a copy from the host would make it wait.
        color = torch.cat([image.new_full((1,), level, dtype=dtype) for level in levels])
    given = tuple(color.shape)
    color = (color / 255 if color.dtype == torch.uint8 else color).to(image.device, dtype)
    if color.ndim < 3 or given[-2:] != (1, 1):
        color = color[..., None, None]
    if color.ndim > len(shape) or any(
        n not in (1, m) for n, m in zip(color.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} has shape {given}; give one level, or one per channel: {shape[:-2]} or {shape}"
        )
    return color.expand(shape)


def flat(values: Tensor) -> Tensor:
    """`(..., C, H, W)` as `(N, C, H, W)`."""
    return values.reshape(-1, *values.shape[-3:])


def needs_grad(values: Tensor) -> bool:
    return values.requires_grad and torch.is_grad_enabled()


def full_precision(image: Tensor) -> AbstractContextManager[object]:
    """Turn autocast off, leaving no trace in an exported graph when it is off already."""
    device = image.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()
