"""A coarse grid laid over the scene: from the pixels to its cells, and back.

The grid spans a box `(..., 4)`: top, height, left and width in pixels. It is data, not shape, so each image
of a batch has its own. It may reach beyond the tensor, which then is one strip of a larger picture.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..contract.masks import Mask, blank
from ..contract.precision import as_float, working_dtype
from ..contract.sizes import side
from ..kernels import accelerated
from ..kernels.geometry import hats, probe

_PROBES = 16  # pixels of a line that are looked at to tell a black or white bar
_BLACK = 0.02
_MASKED = -2.0  # the peak of a line with no scene
_UNSEEN = -1.0  # and of one whose scene the probes miss


def probes(length: Tensor, count: int = _PROBES) -> Tensor:
    return probe(torch.arange(count, device=length.device), length, count)


def line_peaks(image: Tensor, mask: Mask, dim: int, index: Tensor) -> Tensor:
    """How far each line along `dim` is from black or white at `index`. Parts combine by their maximum."""
    peaks = as_float(image.detach().index_select(dim, index))
    peaks = torch.minimum(peaks.abs(), (1 - peaks).abs())
    if mask is None:
        return peaks.amax((-3, dim))
    peaks = blank(peaks, mask.index_select(dim, index), _UNSEEN)
    one_more = (0, 1) if dim == -1 else (0, 0, 0, 1)  # `index` may be empty
    peaks = F.pad(peaks, one_more, value=_UNSEEN).amax((-3, dim))
    return peaks.where(mask.any(dim).squeeze(-2), _MASKED)


def box_around(rows: Tensor, columns: Tensor, black: float = _BLACK) -> Tensor:
    """The box within the masked or blank outer lines, from `line_peaks`; all lines if none is left."""
    box = []
    for peaks in (rows, columns):
        kept = ((peaks > black) | (peaks == _UNSEEN)).to(peaks.dtype)
        first = kept.argmax(-1)
        from_end = kept.flip(-1).argmax(-1)
        box += [first, side(peaks, -1) - first - from_end]
    return torch.stack(box, -1)


@accelerated
def lit_box(image: Tensor, mask: Mask, count: int, black: float) -> Tensor:
    rows, columns = (line_peaks(image, mask, dim, probes(side(image, dim), count)) for dim in (-1, -2))
    return box_around(rows, columns, black)


def scene_box(image: Tensor, mask: Mask) -> Tensor:
    """The box around the scene: within the mask, and within any black or white bars."""
    return lit_box(image.detach(), mask, _PROBES, _BLACK)


def whole_box(image: Tensor) -> Tensor:
    height, width = side(image, -2), side(image, -1)
    return torch.stack([height * 0, height, width * 0, width]).expand(*image.shape[:-3], 4)


def box_from_row(box: Tensor, top: int) -> Tensor:
    """The picture's box, as a band that starts at row `top` sees it."""
    return box - box.new_tensor([top, 0, 0, 0])


def within_box(image: Tensor, box: Tensor) -> Tensor:
    """Which pixels lie in the box, as `(..., 1, H, W)`."""
    top, height, left, width = box[..., None, None, None].unbind(-4)
    y = torch.arange(image.shape[-2], device=image.device)[:, None] - top
    x = torch.arange(image.shape[-1], device=image.device) - left
    return ((y >= 0) & (y < height)) & ((x >= 0) & (x < width))


def _overlaps(image: Tensor, dim: int, start: Tensor, length: Tensor, cells: int) -> Tensor:
    """Along `dim`: each pixel's share of each cell, as `(..., 1, pixels, cells)`."""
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
        pixels = torch.cat([blank(pixels, mask), mask.to(pixels)], -3)
    top, height, left, width = box[..., None, None, None].unbind(-4)
    down = _overlaps(pixels, -2, top, height, cells)
    across = _overlaps(pixels, -1, left, width, cells)
    return down.transpose(-2, -1) @ pixels @ across


def spread(maps: Tensor, box: Tensor, image: Tensor) -> Tensor:
    """`maps` on the grid, enlarged bilinearly to the size of `image`; beyond the box, as at its edge."""
    top, height, left, width = box[..., None, :].unbind(-1)
    down = hats(image.shape[-2], top, height, maps.shape[-2], working_dtype(maps))
    across = hats(image.shape[-1], left, width, maps.shape[-1], working_dtype(maps))
    return down @ (maps @ across.transpose(-2, -1))
