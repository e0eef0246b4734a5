"""Methods that estimate the haze from a thumbnail, as coarse maps that fit the image at any size."""

from collections import defaultdict
from dataclasses import replace

import torch
from torch import Tensor

from ..contract.layout import flatten_batch, planar
from ..contract.masks import Mask
from ..contract.precision import full_precision, upcast
from ..contract.ycbcr import YCbCr
from ..functional.denoising import HALO
from ..functional.restoration import airlight_of, restore_from_maps
from ..functional.thumbnail import color_channels
from ..kernels import has_kernel, traced
from ..kernels.geometry import is_channels_last
from .base import Capabilities, Dehazer, Masked
from .haze import CoarseHaze, CoarseMaps, Haze, Thumbnail
from .tiles import restore_tiles

_CPU_TILE_PIXELS = 100_000  # this keeps torch's temporaries in the cache
_GPU_TILE_PIXELS = 1_000_000  # this keeps the launches few
_MIN_ROWS = 8 * HALO


class CoarseDehazer(Dehazer):
    """Only `_thumbnail` and `_restore` see the full image, so images can be tiled and sizes can be mixed."""

    _haze_type = CoarseHaze
    _takes_uint8 = True
    computes_score = False

    def _thumbnail(self, image: Tensor, mask: Mask) -> Thumbnail:
        raise NotImplementedError

    def _coarse_maps(self, means: Tensor) -> CoarseMaps:
        raise NotImplementedError

    def _restore_tile(self, image: Tensor, haze: CoarseHaze, mask: Mask) -> Tensor:
        raise NotImplementedError

    def _restore_ycbcr(self, image: YCbCr, maps: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @property
    def _is_one_pass(self) -> bool:
        """Whether t is affine in luma, and restoring is one stage."""
        return False

    def _laid_out(self, image: Tensor, mask: Mask) -> Tensor:
        """The CPU's kernels read `channels_last` as it is, unless there is a mask or a backward pass."""
        image = upcast(image)
        if traced() or mask is not None or not (image.is_cpu and is_channels_last(image)):
            return planar(image)
        is_fused = self._is_one_pass and has_kernel(restore_from_maps, image)
        return image if is_fused and not self._needs_grad(image) else planar(image)

    def _needs_grad(self, *tensors: Tensor) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in (*tensors, *self.parameters()))

    def _restore(self, image: Tensor, haze: CoarseHaze, mask: Mask) -> Tensor:
        """Without a kernel, torch needs about 150 bytes a pixel. So a large batch is restored in tiles."""
        if traced() or not self._needs_tiles(image, haze):
            return self._restore_tile(image, haze, mask)
        rows = tile_rows(image)
        maps, box = haze.aligned_with(image)
        aligned = replace(haze, maps=maps, box=box)
        parts = image.split(rows, -2)
        masks = [None] * len(parts) if mask is None else mask.split(rows, -2)
        result = torch.empty_like(image)
        tiles = restore_tiles(self._restore_tile, zip(parts, masks, strict=True), aligned)
        for index, tile in enumerate(tiles):
            result[..., index * rows : (index + 1) * rows, :] = tile
        return result

    def _needs_tiles(self, image: Tensor, haze: CoarseHaze) -> bool:
        if image.numel() <= 2 * _tile_pixels(image) * image.shape[-3] or image.is_meta:
            return False
        # Backward would keep the temporaries of every tile.
        return not (has_kernel(restore_from_maps, image) or self._needs_grad(image, haze.maps))

    @property
    def capabilities(self) -> Capabilities:
        """Sharing and tiling do not call `forward` or `estimate`, so overrides and hooks turn them off."""
        names = ("forward", "estimate", "restore")
        overridden = any(getattr(type(self), name) is not getattr(CoarseDehazer, name) for name in names)
        plain = not (overridden or self._forward_hooks or self._forward_pre_hooks)
        return Capabilities(mixed_sizes=plain, tiles=plain, scores=True)

    def estimate(self, image: Tensor, *, mask: Mask = None) -> Haze:
        return self._from_thumbnail(self._thumbnail(image, mask))

    def _from_thumbnail(self, thumbnail: Thumbnail) -> CoarseHaze:
        return _as_haze(self._coarse_maps(flatten_batch(thumbnail.means)), thumbnail)

    def _estimate_each(self, inputs: list[Masked]) -> list[Haze]:
        if len(inputs) < 2 or not self.capabilities.mixed_sizes:
            return super()._estimate_each(inputs)
        with full_precision(inputs[0][0]):
            thumbnails = [self._thumbnail(*self._prepare(image, mask)) for image, mask in inputs]
            groups = defaultdict(list)
            for index, (means, _, _) in enumerate(thumbnails):
                groups[means.shape[-3], means.dtype, means.device].append(index)
            hazes: dict[int, Haze] = {}
            for indices in groups.values():
                found = self._from_thumbnails([thumbnails[i] for i in indices])
                hazes.update(zip(indices, found, strict=True))
        return [hazes[index] for index in range(len(inputs))]

    def _from_thumbnails(self, thumbnails: list[Thumbnail]) -> list[CoarseHaze]:
        batches = [flatten_batch(thumbnail.means) for thumbnail in thumbnails]
        joint = self._coarse_maps(torch.cat(batches))
        counts = [len(batch) for batch in batches]
        parts = [[None] * len(counts) if values is None else values.split(counts) for values in joint]
        return [
            _as_haze(CoarseMaps(*own), thumbnail) for thumbnail, *own in zip(thumbnails, *parts, strict=True)
        ]


def _tile_pixels(image: Tensor) -> int:
    return _CPU_TILE_PIXELS if image.is_cpu else _GPU_TILE_PIXELS


def tile_rows(image: Tensor) -> int:
    return max(_tile_pixels(image) // (image.shape[:-3].numel() * image.shape[-1]), _MIN_ROWS)


def coarse_maps(layer: CoarseDehazer, means: Tensor) -> CoarseMaps:
    """The estimate for a flat batch of thumbnails."""
    return layer._coarse_maps(means)


def _as_haze(flat: CoarseMaps, thumbnail: Thumbnail) -> CoarseHaze:
    def unflatten(values: Tensor) -> Tensor:
        return values.reshape((*thumbnail.box.shape[:-1], *values.shape[1:]))

    maps = unflatten(flat.maps)
    return CoarseHaze(
        unflatten(flat.transmission),
        airlight_of(maps, color_channels(thumbnail.means)),
        maps=maps,
        box=thumbnail.box,
        size=thumbnail.size,
        gain=None if flat.gain is None else unflatten(flat.gain),
        score=None if flat.score is None else unflatten(flat.score),
    )
