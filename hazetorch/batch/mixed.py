"""Dehazing batches of several sizes at once.

`Adaptive`'s network sees only thumbnails, so one call of it serves them all. That call is most of a GPU's
launches, and what it sees also gives each picture's haze.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.masks import Mask
from ..contract.steady import unchanged
from ..functional.grain import REACH
from ..functional.grid import box_from_row
from ..layer.base import Dehazer
from ..methods import Adaptive, Visibility
from ..methods.adaptive import Field
from ..metrics.haziness import haze, haze_in_sight

_BAND_PIXELS = 100_000


class Batch(NamedTuple):
    images: Tensor  # (N, C, H, W)
    masks: Mask


def mixes_sizes(layer: Dehazer) -> bool:
    """A subclass may have changed any step, and other weights would give another haze."""
    if not isinstance(layer, Adaptive) or type(layer) not in (Adaptive, Visibility):
        return False
    return layer.weights == "v3" and layer.net.is_shipped()


def run_apart(layer: Dehazer, batch: Batch, maps: bool) -> list[Tensor]:
    """The haze and the radiance; then if `maps`, the transmission and the depth."""
    masked = {} if batch.masks is None else {"mask": batch.masks}  # a subclass's `forward` may take none
    amounts = haze(batch.images, **masked)
    if not maps:
        return [amounts, layer(batch.images, **masked)]
    scene = layer.decompose(batch.images, **masked)
    return [amounts, scene.radiance, scene.transmission, scene.depth]


def _finish_in_bands(layer: Adaptive, batch: Batch, field: Field) -> Tensor:
    """For a CPU without its kernels. Torch's many temporaries then stay in the cache."""
    height, width = batch.images.shape[-2:]
    rows = max(_BAND_PIXELS // width, 8 * REACH)
    bands = []
    for top in range(0, height, rows):
        start = max(top - REACH, 0)
        wider = ..., slice(start, top + rows + REACH), slice(None)
        band = replace(field, image=field.image[wider], box=box_from_row(field.box, start))
        mask = None if batch.masks is None else batch.masks[wider]
        result = layer._finish(batch.images[wider], band, mask, unchanged)
        bands.append(result[..., top - start : top - start + rows, :])
    return torch.cat(bands, -2)


def run_together(layer: Adaptive, batches: list[Batch], maps: bool, in_bands: bool) -> list[list[Tensor]]:
    """`run_apart` for each, if the layer `mixes_sizes`. They have equal channels, and all or none a mask."""
    prepared = [Batch(*layer._prepare(*batch)) for batch in batches]
    boxes, thumbnails = zip(*(layer.net.glance(*batch) for batch in prepared), strict=True)
    means = torch.cat(thumbnails)
    channels = batches[0].images.shape[1]
    field = layer._read(means[:, :channels], torch.cat(boxes), means, unchanged)
    amounts = haze_in_sight(field.sight)

    results = []
    start = 0
    for (images, masks), ready, box in zip(batches, prepared, boxes, strict=True):
        own = slice(start, start + len(images))
        start = own.stop
        gain = field.gain[own] if isinstance(field.gain, Tensor) else field.gain
        part = replace(field, image=ready.images, box=box, maps=field.maps[own], gain=gain)
        if in_bands:
            radiance = _finish_in_bands(layer, Batch(images, masks), part)
        else:
            radiance = layer._finish(images, part, masks, unchanged)
        result = [amounts[own], radiance]
        if maps:
            scene = layer._scene(images, masks, radiance, part)
            result += [scene.transmission, scene.depth]
        results.append(result)
    return results
