"""A coarse grid over the image's content: downsampling to its cells, and upsampling from them.

The grid spans a box `(..., 4)`: top, height, left and width in pixels. The box is a tensor, so each image of
a batch has its own. It may extend beyond the tensor, which then is one tile of a larger image.
"""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.masks import Mask, all_valid, fill_masked
from ..contract.precision import as_float, working_dtype
from ..contract.sizes import side
from ..kernels import accelerated
from ..kernels.geometry import probe

PROBES = 16  # pixels sampled on each line to detect a black or white bar
BLACK = 0.02
_MASKED = -2.0  # the content of a line without valid pixels
_UNSEEN = -1.0  # the content of a line whose valid pixels are not sampled


def probes(length: Tensor, count: int = PROBES) -> Tensor:
    return probe(torch.arange(count, device=length.device), length, count)


def line_contents(image: Tensor, mask: Mask, dim: int, index: Tensor) -> Tensor:
    """How far each line along `dim` is from black or white at `index`. Tiles combine by their maximum."""
    peaks = as_float(image.detach().index_select(dim, index))
    peaks = torch.minimum(peaks.abs(), (1 - peaks).abs())
    if mask is None:
        return peaks.amax((-3, dim))
    peaks = fill_masked(peaks, mask.index_select(dim, index), _UNSEEN)
    one_more = (0, 1) if dim == -1 else (0, 0, 0, 1)  # `index` may be empty
    peaks = F.pad(peaks, one_more, value=_UNSEEN).amax((-3, dim))
    return peaks.where(mask.any(dim).squeeze(-2), _MASKED)


def box_around(rows: Tensor, columns: Tensor, black: float = BLACK) -> Tensor:
    """The box without the masked or blank outer lines, from `line_contents`; all lines if none is left."""
    box = []
    for peaks in (rows, columns):
        kept = ((peaks > black) | (peaks == _UNSEEN)).to(peaks.dtype)
        first = kept.argmax(-1)
        from_end = kept.flip(-1).argmax(-1)
        box += [first, side(peaks, -1) - first - from_end]
    return torch.stack(box, -1)


@accelerated
def box_inside_bars(image: Tensor, mask: Mask, count: int, black: float) -> Tensor:
    rows, columns = (line_contents(image, mask, dim, probes(side(image, dim), count)) for dim in (-1, -2))
    return box_around(rows, columns, black)


@accelerated
def means_and_box(image: Tensor, mask: Mask, count: int, black: float, cells: int) -> tuple[Tensor, Tensor]:
    box = box_inside_bars(image.detach(), mask, count, black)
    return cell_means(image, mask, box, cells), box


def content_means(image: Tensor, mask: Mask, cells: int) -> tuple[Tensor, Tensor]:
    """The `cell_means` in the box around the valid pixels, without any black or white bars; and that box."""
    return means_and_box(image, mask, PROBES, BLACK, cells)


@accelerated
def whole_box(image: Tensor) -> Tensor:
    height, width = side(image, -2), side(image, -1)
    return torch.stack([height * 0, height, width * 0, width]).expand(*image.shape[:-3], 4)


def shift_box_up(box: Tensor, top: int) -> Tensor:
    """The box in the coordinates of a tile that starts at row `top`."""
    return torch.cat([box[..., :1] - top, box[..., 1:]], -1)


def scale_box(box: Tensor, old: tuple[int, ...], new: tuple[int, ...]) -> Tensor:
    """A box in an image of size `old`, for the same image at size `new`."""
    if old == new:
        return box
    parts = []
    for start, length, before, after in zip(
        box[..., ::2].unbind(-1), box[..., 1::2].unbind(-1), old, new, strict=True
    ):
        first = ((start * after + before // 2) // before).clamp(max=after - 1)
        end = ((start + length) * after + before // 2) // before
        parts += [first, (end - first).clamp(min=1)]
    return torch.stack(parts, -1)


def within_box(image: Tensor, box: Tensor) -> Tensor:
    """Which pixels lie in the box, as `(..., 1, H, W)`."""
    top, height, left, width = box[..., None, None, None].unbind(-4)
    y = torch.arange(image.shape[-2], device=image.device)[:, None] - top
    x = torch.arange(image.shape[-1], device=image.device) - left
    return ((y >= 0) & (y < height)) & ((x >= 0) & (x < width))


def _overlaps(image: Tensor, dim: int, start: Tensor, length: Tensor, cells: int) -> Tensor:
    """Along `dim`: the fraction of each cell that each pixel covers, as `(..., 1, pixels, cells)`."""
    offsets = torch.arange(image.shape[dim], device=image.device)[:, None] - start
    cell = torch.arange(cells, device=image.device)
    begin = torch.maximum(offsets * cells, cell * length)
    end = torch.minimum((offsets + 1) * cells, (cell + 1) * length)
    return (end - begin).clamp(min=0).to(image) / length


@accelerated
def cell_means(image: Tensor, mask: Mask, box: Tensor, cells: int) -> Tensor:
    """Exact area means `(..., C, cells, cells)`, counting masked pixels as 0. A mask adds its own channel."""
    pixels = as_float(image)
    if mask is not None:
        pixels = torch.cat([fill_masked(pixels, mask), mask.to(pixels)], -3)
    top, height, left, width = box[..., None, None, None].unbind(-4)
    down = _overlaps(pixels, -2, top, height, cells)
    across = _overlaps(pixels, -1, left, width, cells)
    return down.transpose(-2, -1) @ pixels @ across


def summarize_tiles(
    tiles: Iterable[tuple[Tensor, Mask]], size: tuple[int, int], box: Tensor, cells: int
) -> tuple[Tensor, Tensor]:
    """The masked `cell_means` over `box`, and the box of `content_means`, for an image in tiles of rows."""
    height, width = size
    means: Tensor | float = 0.0
    rows = []
    columns = torch.tensor(-torch.inf)
    top = 0
    for image, mask in tiles:
        valid = all_valid(image) if mask is None else mask
        box = box.to(image.device)
        end = top + image.shape[-2]
        means = means + cell_means(image, valid, shift_box_up(box, top), cells)
        rows.append(line_contents(image, valid, -1, probes(box.new_tensor(width))))
        down = probes(box.new_tensor(height))
        inside = down[(down >= top) & (down < end)] - top
        columns = line_contents(image, valid, -2, inside).maximum(columns)
        top = end
    return torch.as_tensor(means), box_around(torch.cat(rows), columns)


def _interpolation_weights(
    pixels: int, start: Tensor, length: Tensor, cells: int, dtype: torch.dtype
) -> Tensor:
    """Linear interpolation `(..., pixels, cells)` from cells that span `length` pixels from `start`.

    Beyond that span, a pixel takes the nearest cell.
    """
    offsets = torch.arange(pixels, device=start.device)[:, None] - start[..., None, None]
    position = (offsets.to(dtype) + 0.5) * cells / length[..., None, None] - 0.5
    distance = position.clamp(0, cells - 1) - torch.arange(cells, device=start.device)
    return (1 - distance.abs()).clamp(min=0)


def upsample_maps(maps: Tensor, box: Tensor, image: Tensor) -> Tensor:
    """Upsample `maps` bilinearly to the size of `image`. Outside the box, the edge values repeat."""
    top, height, left, width = box[..., None, :].unbind(-1)
    down = _interpolation_weights(image.shape[-2], top, height, maps.shape[-2], working_dtype(maps))
    across = _interpolation_weights(image.shape[-1], left, width, maps.shape[-1], working_dtype(maps))
    return down @ (maps @ across.transpose(-2, -1))
