"""Methods that estimate the haze from a thumbnail, as coarse maps that fit the image at any size."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch.nn.modules import module as every_module

from ..contract.broadcast import Scalar, per_image
from ..contract.layout import flatten_batch
from ..contract.masks import Mask, each_with_mask
from ..contract.precision import full_precision
from ..contract.smoothing import NO_SMOOTHING
from ..contract.ycbcr import YCbCr, planes_of
from ..functional.grid import BLACK, PROBES, summarize_tiles
from ..functional.restoration import Maps
from ..functional.thumbnail import THUMBNAIL_SIDE, color_channels
from ..functional.ycbcr import luma_box, ycbcr_cell_means
from .base import Dehazer, Masked, Masks
from .coarse_haze import CoarseHaze, for_coarse_kernels
from .context import Context
from .tunable import context_for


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
    light: Tensor | None


def flat(option: Scalar, values: Tensor) -> Scalar:
    """An option of a call, for a flat batch of `values`."""
    return per_image(option.flatten(), values, "an option") if isinstance(option, Tensor) else option


class CoarseDehazer(Dehazer):
    """Only `_summarize` sees the full image, so images can be tiled, of mixed sizes, or in YCbCr."""

    _takes_uint8 = True

    @property
    def _is_tileable(self) -> bool:
        """Whether `_summarize` is `content_means`, which can be accumulated from tiles."""
        raise NotImplementedError

    @property
    def _is_one_pass(self) -> bool:
        """Whether t is affine in luma, and restoring is one stage."""
        raise NotImplementedError

    def _summarize(self, image: Tensor, mask: Mask) -> tuple[Tensor, Tensor]:
        """The means and the box of a `Thumbnail`."""
        raise NotImplementedError

    def _coarse_maps(self, means: Tensor, context: Context) -> CoarseMaps:
        raise NotImplementedError

    def _laid_out(self, image: Tensor, mask: Mask) -> Tensor:
        return for_coarse_kernels(image, mask, self._is_one_pass)

    def _prepare(self, image: Any, mask: Mask) -> Masked:
        return (image, None) if isinstance(image, YCbCr) else super()._prepare(image, mask)

    def _thumbnail(self, image: Tensor | YCbCr, mask: Mask) -> Thumbnail:
        size = tuple(image.shape[-2:])
        if isinstance(image, YCbCr):
            box = luma_box(image.luma, image.standard, PROBES, BLACK)
            return Thumbnail(ycbcr_cell_means(image, box, THUMBNAIL_SIDE), box, size)
        return Thumbnail(*self._summarize(image, mask), size)

    def _method_estimate(self, image: Tensor, mask: Mask, context: Context) -> CoarseHaze:
        thumbnail = self._thumbnail(image, mask)
        return _as_haze(self._coarse_maps(flatten_batch(thumbnail.means), context), thumbnail)

    def _forward_each(self, images: Sequence[Any], mask: Masks, options: Mapping[str, Any]) -> list[Any]:
        context = context_for(self, images, {})
        are_images = all(isinstance(image, (Tensor, YCbCr)) for image in images)
        if options or context.options or len(images) < 2 or not (are_images and is_plain(self)):
            return super()._forward_each(images, mask, options)
        inputs = each_with_mask(images, mask)
        with full_precision(planes_of(images[0])[0]):
            thumbnails = [self._thumbnail(*self._prepare(*masked)) for masked in inputs]
            hazes = estimate_from_thumbnails(self, thumbnails, replace(context, smoother=NO_SMOOTHING))
        if context.estimates is not None:
            context.estimates.extend((image.shape, haze) for image, haze in zip(images, hazes, strict=True))
        return [haze.restore(image, mask=valid) for (image, valid), haze in zip(inputs, hazes, strict=True)]


def is_plain(layer: Dehazer) -> TypeGuard[CoarseDehazer]:
    """Whether it is a coarse method with no hook or override, any of which must see whole RGB images."""
    if not isinstance(layer, CoarseDehazer) or layer._forward_hooks or layer._forward_pre_hooks:
        return False
    if every_module._global_forward_hooks or every_module._global_forward_pre_hooks:
        return False
    names = "__call__", "forward", "estimate", "restore"
    return all(
        name not in vars(layer) and getattr(type(layer), name) is getattr(Dehazer, name) for name in names
    )


def takes_tiles(layer: Dehazer) -> TypeGuard[CoarseDehazer]:
    return is_plain(layer) and layer._is_tileable


def takes_ycbcr(layer: Dehazer) -> bool:
    return is_plain(layer) and layer._is_one_pass


def estimate_from_thumbnails(
    layer: CoarseDehazer, thumbnails: list[Thumbnail], context: Context
) -> list[CoarseHaze]:
    """The estimates of several batches of any sizes, with one network call for all that are alike."""
    groups = defaultdict(list)
    for index, (means, _, _) in enumerate(thumbnails):
        groups[means.shape[-3], means.dtype, means.device].append(index)
    hazes = {}
    for indices in groups.values():
        batches = [flatten_batch(thumbnails[index].means) for index in indices]
        joint = layer._coarse_maps(torch.cat(batches), context)
        counts = [batch.shape[0] for batch in batches]  # `len` would fix the size in an export
        parts = [[None] * len(counts) if values is None else values.split(counts) for values in joint]
        for index, *own in zip(indices, *parts, strict=True):
            hazes[index] = layer._configured(_as_haze(CoarseMaps(*own), thumbnails[index]), context)
    return [hazes[index] for index in range(len(thumbnails))]


def thumbnail_of_tiles(read_tiles: Callable[[], Iterable[Masked]], size: tuple[int, int]) -> Thumbnail:
    """For one image of this size. It calls `read_tiles` once, or twice if there are bars."""
    whole = torch.tensor([0, size[0], 0, size[1]])
    means, box = summarize_tiles(read_tiles(), size, whole, THUMBNAIL_SIDE)
    if not box.cpu().equal(whole):
        means, _ = summarize_tiles(read_tiles(), size, box, THUMBNAIL_SIDE)
    return Thumbnail(means, box, size)


def _as_haze(found: CoarseMaps, thumbnail: Thumbnail) -> CoarseHaze:
    def unflatten(values: Tensor) -> Tensor:
        is_flat = thumbnail.box.ndim == 2
        return values if is_flat else values.reshape((*thumbnail.box.shape[:-1], *values.shape[1:]))

    maps = unflatten(found.maps)
    return CoarseHaze(
        unflatten(found.transmission),
        Maps.unpack(maps, color_channels(thumbnail.means)).airlight,
        maps=maps,
        box=thumbnail.box,
        size=thumbnail.size,
        gain=None if found.gain is None else unflatten(found.gain),
        light=None if found.light is None else unflatten(found.light),
        score=None if found.score is None else unflatten(found.score),
    )
