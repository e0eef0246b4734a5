"""Dehazing one image as YCbCr arrays, on the CPU. The layer must have the capability `ycbcr`."""

from typing import Any

import torch
from torch import Tensor

from ..contract.ycbcr import YCbCr
from ..functional.denoising import HALO
from ..functional.grid import shift_box_up
from ..functional.thumbnail import THUMBNAIL_SIDE
from ..functional.ycbcr import restore_ycbcr, ycbcr_maps, ycbcr_thumbnail
from ..kernels import has_kernel
from .coarse import tile_rows
from .haze import CoarseHaze, Thumbnail
from .temporal import TemporalSmoother, TemporalState


def _as_tensors(image: YCbCr) -> YCbCr:
    return image._replace(
        luma=torch.from_numpy(image.luma)[None], chroma=torch.from_numpy(image.chroma)[None]
    )


def _thumbnail(image: YCbCr) -> Thumbnail:
    return Thumbnail(*ycbcr_thumbnail(*image, THUMBNAIL_SIDE), tuple(image.luma.shape[-2:]))


def _in_tiles(layer: Any, image: YCbCr, maps: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
    """Tiles and their halo have an even number of rows, so they split chroma too."""
    height = image.luma.shape[-2]
    step = 1 if image.chroma.shape[-2] == height else 2
    rows = tile_rows(image.luma) // 2 * 2
    lumas = []
    chromas = []
    for top in range(0, height, rows):
        first = max(top - HALO, 0)
        end = top + rows + HALO
        tile = YCbCr(
            image.luma[..., first:end, :], image.chroma[..., first // step : end // step, :], image.standard
        )
        luma, chroma = layer._restore_ycbcr(tile, maps, shift_box_up(box, first))
        lumas.append(luma[..., top - first :, :][..., :rows, :])
        chromas.append(chroma[..., (top - first) // step :, :][..., : rows // step, :])
    return torch.cat(lumas, -2), torch.cat(chromas, -2)


def _restored(layer: Any, image: YCbCr, haze: CoarseHaze) -> YCbCr:
    maps = ycbcr_maps(haze.maps, image.standard)
    if has_kernel(restore_ycbcr, image.luma, maps):
        luma, chroma = layer._restore_ycbcr(image, maps, haze.box)
    else:
        luma, chroma = _in_tiles(layer, image, maps, haze.box)
    return YCbCr(luma[0].numpy(), chroma[0].numpy(), image.standard)


@torch.inference_mode()
def dehaze_ycbcr(layer: Any, image: YCbCr) -> tuple[YCbCr, CoarseHaze]:
    """The result, and its estimate."""
    planes = _as_tensors(image)
    haze = layer._from_thumbnail(_thumbnail(planes))
    return _restored(layer, planes, haze), haze


@torch.inference_mode()
def dehaze_ycbcr_frame(
    layer: Any, frame: YCbCr, state: TemporalState, smoothing: float
) -> tuple[YCbCr, CoarseHaze, TemporalState]:
    """`temporal.dehaze_frames` for one frame."""
    planes = _as_tensors(frame)
    thumbnail = _thumbnail(planes)
    with TemporalSmoother(layer, thumbnail.means, None, state, smoothing, 1, thumbnail.size) as smoother:
        haze = layer._from_thumbnail(thumbnail)
    return _restored(layer, planes, haze), haze, smoother.state
