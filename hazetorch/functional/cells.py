"""A grid of equal cells over a whole image, whose edges may fall inside pixels.

In a graph of dynamic shapes, the number of cells is a tensor. The grid then has as many entries as the image
has pixels, and those beyond that number are empty.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..contract.sizes import Size, has_static_size, side
from ..kernels import accelerated
from .resample import resize


class Grid(NamedTuple):
    rows: Size
    columns: Size


def _length(image: Tensor, dim: int) -> Size:
    return image.shape[dim] if has_static_size(image) else side(image, dim)


def grid_for(image: Tensor, cell: Size) -> Grid:
    """The fewest cells that have at most `cell` pixels a side."""
    return Grid(*((_length(image, dim) + cell - 1) // cell for dim in (-2, -1)))


def cells_per_pixel(image: Tensor, grid: Grid) -> tuple[float | Tensor, float | Tensor]:
    return grid.rows / _length(image, -2), grid.columns / _length(image, -1)


def _along(values: Tensor, dim: int) -> Tensor:
    return values if dim == -1 else values[:, None]


def _integrals(values: Tensor, dim: int, index: Tensor, fraction: Tensor) -> Tensor:
    """The sums along `dim` of all values before each `index`, and of a fraction of the value there."""
    excess = values.index_select(dim, index) * _along(1 - fraction, dim)
    return values.cumsum(dim).index_select(dim, index) - excess


def average_over_cells(values: Tensor, grid: Grid) -> Tensor:
    """The exact area means of a float `(..., K, H, W)`."""
    lengths = _length(values, -2), _length(values, -1)
    for dim, length, cells in zip((-2, -1), lengths, grid, strict=True):
        entries = cells if isinstance(cells, int) else values.shape[dim]
        edges = torch.arange(entries + 1, device=values.device).clamp(max=cells) * length  # in 1 / cells
        index = (edges // cells).clamp(max=length - 1)
        sums = _integrals(values, dim, index, (edges - index * cells).to(values) / cells)
        values = (sums.narrow(dim, 1, entries) - sums.narrow(dim, 0, entries)) * (cells / length)
    return values


@accelerated
def window_sums(values: Tensor, down: float | Tensor, across: float | Tensor) -> Tensor:
    """Sums over windows that reach this many cells from each cell's centre. The outermost count in part."""
    for dim, reach in ((-2, down), (-1, across)):
        count = values.shape[dim]
        length = _length(values, dim)
        centres = torch.arange(count, device=values.device).to(values) + 0.5
        ends = torch.cat([centres - reach, centres + reach]).clamp(min=0).clamp(max=length * 1.0)
        index = ends.long().clamp(max=length - 1)
        sums = _integrals(values, dim, index, ends - index)
        values = sums.narrow(dim, count, count) - sums.narrow(dim, 0, count)
    return values


def upsample_cells(values: Tensor, grid: Grid, image: Tensor) -> Tensor:
    """Interpolate bilinearly between the cells' centres, to the size of `image`."""
    if has_static_size(image):
        return resize(values, *image.shape[-2:])
    for dim, cells, scale in zip((-2, -1), grid, cells_per_pixel(image, grid), strict=True):
        centres = torch.arange(image.shape[dim], device=image.device).to(values) + 0.5
        position = (centres * scale - 0.5).clamp(min=0)
        before = position.long()
        after = (before + 1).clamp(max=cells - 1)
        weight = _along(position - before, dim)
        values = torch.lerp(values.index_select(dim, before), values.index_select(dim, after), weight)
    return values
