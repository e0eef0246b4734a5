"""Restoring an image in tiles: full-width runs of rows, from the top."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch

from ..contract.masks import Mask, all_valid
from ..contract.ycbcr import map_planes, rows_of
from ..functional.denoising import HALO
from ..functional.grid import shift_box_up

if TYPE_CHECKING:
    from .coarse_haze import CoarseHaze

Tile = tuple[Any, Mask]  # a tensor or `YCbCr`, and its mask


def restore_tiles(haze: "CoarseHaze", tiles: Iterable[Tile]) -> Iterator[Any]:
    """Restore each tile, from the top, as soon as the rows below it have been read.

    The maps cover the whole image, and each tile is restored with a halo, so there are no seams.
    """
    above: list[Tile] = []
    top = 0
    for tile, below in _with_rows_below(tiles):
        image, mask = window = _concatenate([*above, tile, *below])
        start = _height(above)
        end = start + _height([tile])
        own = replace(haze, box=shift_box_up(haze.box, top - start), size=tuple(image.shape[-2:]))
        yield rows_of(own.restore(image, mask=mask), start, end)
        above = [tile_rows(window, max(end - HALO, 0), end)]
        top += end - start


def _with_rows_below(tiles: Iterable[Tile]) -> Iterator[tuple[Tile, list[Tile]]]:
    """Each tile with at least `HALO` rows below it, as far as the image has them."""
    pending = deque[Tile]()
    for tile in tiles:
        pending.append(tile)
        while _height(pending) - _height([pending[0]]) >= HALO:
            yield pending.popleft(), [tile_rows(other, 0, HALO) for other in pending]
    while pending:
        yield pending.popleft(), list(pending)


def _height(tiles: Iterable[Tile]) -> int:
    return sum(image.shape[-2] for image, _ in tiles)


def tile_rows(tile: Tile, top: int, end: int) -> Tile:
    image, mask = tile
    return rows_of(image, top, end), None if mask is None else mask[..., top:end, :]


def _concatenate(tiles: list[Tile]) -> Tile:
    image = map_planes(lambda *planes: torch.cat(planes, -2), *(part for part, _ in tiles))
    if all(mask is None for _, mask in tiles):
        return image, None
    return image, torch.cat([all_valid(part) if mask is None else mask for part, mask in tiles], -2)
