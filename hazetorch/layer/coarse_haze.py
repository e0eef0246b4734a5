"""An estimate as coarse maps, which restore the image at any size, also in tiles and as YCbCr."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..contract.broadcast import Scalar, per_image
from ..contract.layout import planar
from ..contract.masks import Mask, mask_for
from ..contract.precision import needs_grad, upcast, working_dtype
from ..contract.smoothing import Smoother
from ..contract.ycbcr import YCbCr, map_planes, planes_of, rows_of
from ..functional.denoising import HALO
from ..functional.grid import scale_box
from ..functional.restoration import Maps, restore_from_maps, restore_keeping_noise, upsample_transmission
from ..functional.ycbcr import light_arguments, restore_ycbcr, ycbcr_maps
from ..kernels import has_kernel, reads_in_place, traced
from ..kernels.geometry import is_channels_last
from .haze import Haze
from .tiles import restore_tiles, tile_rows

Image = Tensor | YCbCr

_NOISE = 0.01  # the deviation of luma that `denoise=1` treats as noise; more would blur detail in dense haze
_CPU_TILE_PIXELS = 100_000  # this keeps torch's temporaries in the cache
_GPU_TILE_PIXELS = 1_000_000  # this keeps the launches few
_MIN_ROWS = 8 * HALO


class NoiseFilter(NamedTuple):
    """The last two arguments of `denoise_image`."""

    eps: Any
    share: Any

    @classmethod
    def of(cls, denoise: Scalar) -> Self:
        if isinstance(denoise, Tensor):
            return cls((_NOISE * denoise.clamp(min=1)) ** 2, denoise.clamp(0, 1))
        return cls((_NOISE * max(denoise, 1.0)) ** 2, min(denoise, 1.0))


def for_coarse_kernels(image: Tensor, mask: Mask, is_simple: bool) -> Tensor:
    """In one pass without gradients, a GPU's kernels read any image as it is.

    Without a mask, the CPU's read `channels_last` too.
    """
    if is_simple and reads_in_place(image) and not needs_grad(image):
        return image
    image = upcast(image)
    if traced() or mask is not None or not (is_simple and image.is_cpu and is_channels_last(image)):
        return planar(image)
    return image if has_kernel(restore_from_maps, image) and not needs_grad(image) else planar(image)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoarseHaze(Haze):
    """It restores by `maps`. Its `transmission` and `airlight` are for inspection."""

    maps: Tensor  # packed `Maps`
    box: Tensor  # the part of the image that the grid covers, in pixels of `size`
    size: tuple[int, ...]
    gain: Tensor | None  # for the exposure "auto"
    score: Tensor | None
    light: Tensor | None = None  # the gains of `correct_light`
    denoise: Scalar = 0.0

    def restore(self, image: Any, *, mask: Mask = None) -> Any:
        if rows := self._rows_per_tile(image):
            return self._in_tiles(image, mask, rows)
        if not isinstance(image, YCbCr):
            return super().restore(image, mask=mask)
        maps = ycbcr_maps(self.maps, image.standard)
        options = image.standard, self.t0, *NoiseFilter.of(self.denoise), *light_arguments(self.light, image)
        luma, chroma = restore_ycbcr(image.luma, image.chroma, maps, self.box, *options)
        return YCbCr(luma, chroma, image.standard)

    def _needs_grad(self) -> bool:
        values = self.maps, self.light, self.t0, self.denoise, self.exposure
        return any(isinstance(value, Tensor) and needs_grad(value) for value in values)

    def _rows_per_tile(self, image: Image) -> int | None:
        """Without a kernel, torch needs about 150 bytes a pixel. So a large batch is restored in tiles."""
        pixels = planes_of(image)[0]
        if traced() or not isinstance(pixels, Tensor) or pixels.ndim < 3 or pixels.is_meta:
            return None
        limit = _CPU_TILE_PIXELS if pixels.is_cpu else _GPU_TILE_PIXELS
        rows = max(limit // max(pixels.shape[:-3].numel() * pixels.shape[-1], 1) // 2 * 2, _MIN_ROWS)
        # Backward would keep the temporaries of every tile.
        if pixels.shape[-2] <= 2 * rows or needs_grad(pixels) or self._needs_grad():
            return None
        stage = restore_ycbcr if isinstance(image, YCbCr) else restore_from_maps
        is_fused = has_kernel(stage, upcast(pixels[..., :1, :1])) and not isinstance(self.denoise, Tensor)
        return None if is_fused else rows

    def _in_tiles(self, image: Image, mask: Mask, rows: int) -> Image:
        mask = mask_for(planes_of(image)[0], mask)
        tops = range(0, image.shape[-2], rows)
        box = scale_box(self.box, self.size, tuple(image.shape[-2:]))
        tiles = restore_tiles(
            replace(self, box=box), (tile_rows((image, mask), top, top + rows) for top in tops)
        )
        result = map_planes(torch.empty_like, image)
        for top, tile in zip(tops, tiles, strict=True):
            map_planes(Tensor.copy_, rows_of(result, top, top + rows), tile)
        return result

    def _laid_out(self, image: Tensor, mask: Mask) -> Tensor:
        return for_coarse_kernels(image, mask, self.exposure is None and not self._needs_grad())

    def _aligned_with(self, image: Tensor) -> tuple[Tensor, Tensor]:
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

    def _invert(self, image: Tensor, mask: Mask) -> Tensor:
        maps, box = self._aligned_with(image)
        t0 = per_image(self.t0, image, "t0")
        if not isinstance(self.denoise, Tensor) and self.denoise == 0 and self.light is None:
            return restore_from_maps(image, maps, box, t0)
        noise = NoiseFilter.of(per_image(self.denoise, image, "denoise"))
        return restore_keeping_noise(image, maps, box, t0, mask, *noise, self._light_for(image))

    def _light_for(self, image: Tensor) -> Tensor | None:
        if self.light is None:
            return None
        light = self.light.to(image.device, working_dtype(image))
        if light.shape[:-3] == image.shape[:-3]:
            return light
        return light.reshape(light.shape[-3:]).expand(*image.shape[:-2], 1, 1)

    def _gain(self, image: Tensor, radiance: Tensor, mask: Mask) -> Scalar:
        if not isinstance(self.exposure, str):
            return super()._gain(image, radiance, mask)
        return 1.0 if self.gain is None else self.gain

    def _transmission(self, image: Tensor) -> Tensor:
        return upsample_transmission(image, *self._aligned_with(image))

    def _airlight(self, image: Tensor) -> Tensor:
        return Maps.unpack(self._aligned_with(image)[0], image.shape[-3]).airlight

    def _smoothed(self, image: Tensor, smoother: Smoother) -> Self:
        """The maps were smoothed as they were made."""
        return self
