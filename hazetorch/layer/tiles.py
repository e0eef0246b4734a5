"""The driver for tiles: full-width runs of rows, from the top. The layer must have the capability `tiles`.

The coarse maps cover the whole image, and each tile is restored with a halo, so there are no seams.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..contract.masks import all_valid
from ..functional.denoising import HALO
from ..functional.grid import shift_box_up, summarize_tiles
from ..functional.thumbnail import THUMBNAIL_SIDE
from .base import Masked
from .haze import CoarseHaze, Thumbnail


def estimate_in_tiles(layer: Any, read_tiles: Callable[[], Iterable[Masked]], size: tuple[int, int]) -> Any:
    """`layer.estimate` for one image of this size. It calls `read_tiles` once, or twice if there are bars."""
    whole = torch.tensor([0, size[0], 0, size[1]])
    means, box = summarize_tiles(read_tiles(), size, whole, THUMBNAIL_SIDE)
    if not box.cpu().equal(whole):
        means, _ = summarize_tiles(read_tiles(), size, box, THUMBNAIL_SIDE)
    return layer._from_thumbnail(Thumbnail(means, box, size))


def restore_tiles(
    restore: Callable[..., Tensor], tiles: Iterable[Masked], haze: CoarseHaze
) -> Iterator[Tensor]:
    """A layer's `restore` for each tile, yielded as soon as the rows below it have been read."""
    above: list[Masked] = []
    top = 0
    for tile, below in _with_rows_below(tiles):
        image, mask = window = _concatenate([*above, tile, *below])
        start = _height(above)
        end = start + _height([tile])
        own = replace(haze, box=shift_box_up(haze.box, top - start), size=tuple(image.shape[-2:]))
        yield restore(image, own, mask=mask)[..., start:end, :]
        above = [_rows(window, max(end - HALO, 0), end)]
        top += end - start


def _with_rows_below(tiles: Iterable[Masked]) -> Iterator[tuple[Masked, list[Masked]]]:
    """Each tile with at least `HALO` rows below it, as far as the image has them."""
    pending = deque[Masked]()
    for tile in tiles:
        pending.append(tile)
        while _height(pending) - _height([pending[0]]) >= HALO:
            yield pending.popleft(), [_rows(other, 0, HALO) for other in pending]
    while pending:
        yield pending.popleft(), list(pending)


def _height(tiles: Iterable[Masked]) -> int:
    return sum(image.shape[-2] for image, _ in tiles)


def _rows(tile: Masked, top: int, end: int) -> Masked:
    image, mask = tile
    return image[..., top:end, :], None if mask is None else mask[..., top:end, :]


def _concatenate(tiles: list[Masked]) -> Masked:
    image = torch.cat([part for part, _ in tiles], -2)
    if all(mask is None for _, mask in tiles):
        return image, None
    return image, torch.cat([all_valid(part) if mask is None else mask for part, mask in tiles], -2)
