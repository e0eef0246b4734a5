"""Coarse maps enlarged and applied in one pass: at full size they exist only two rows at a time.

A strip owns rows of pixels. It holds the rows of cells above and below at full width, and blends those.
A grey image runs as three equal channels that share their maps.
"""

from collections import namedtuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .denoising import smooth_row, source_of
from .grid import boxes, locate, locate_columns, widen
from .pixels import Colors, clip, colors, grey_of, store_colors, three_at
from .runtime import (
    Array,
    empty,
    inline,
    jit,
    kernel,
    mask_planes,
    planes,
    run,
    scratch,
    table,
    tensor,
    unit,
)
from .scattering import boost_for
from .simd import LANES, get, put, store

# Two rows of cells at full width, and their numbers; then `locate_columns`.
Rows = namedtuple("Rows", ["values", "held", "begins", "shares"])


@inline
def between(rows: Array, upper: int, k: int, x: int, share: float) -> Any:
    """Map `k`, interpolated between the two rows of cells in `rows`."""
    above = get(rows, (upper, k, x))
    return above + (get(rows, (1 - upper, k, x)) - above) * share


@inline
def three_between(
    rows: Array, upper: int, first: int, channels: int, x: int, share: float
) -> tuple[Any, Any, Any]:
    return (
        between(rows, upper, first, x, share),
        between(rows, upper, first + channels // 2, x, share),
        between(rows, upper, first + channels - 1, x, share),
    )


@inline
def transmission_at(rows: Array, upper: int, channels: int, x: int, share: float, pixel: Colors) -> Any:
    r, g, b = pixel
    u, v, w = three_between(rows, upper, 0, channels, x, share)
    return (u * r + v * g + w * b) * (channels / 3) + between(rows, upper, channels, x, share)


@inline
def tone_curve(grey: Any, pivot: Any, slope: Any, level: Any) -> tuple[Any, Any, Any, Any, Any]:
    """How far the tone curve moves `grey`, and the terms that its gradient needs."""
    span = (grey > pivot) - pivot
    room = (grey > pivot) - level
    rise = (grey - pivot) * slope * span
    inverse = 1 / max(rise + room * (span - grey + pivot), 1e-12)  # 0 only beyond the row
    return level + rise * room * inverse - grey, span, room, rise, inverse


@inline
def _restore_row(
    rows: Array, upper: int, share: float, channels: int, width: int, t0: float, hazy: Array, out: Array
) -> None:
    """From one row of three planes to another. Each division has a loop of its own, so that they overlap."""
    for x in range(0, width, LANES):
        pixel = three_at(hazy, 0, x)
        boost = boost_for(transmission_at(rows, upper, channels, x, share, pixel), t0)
        light = three_between(rows, upper, channels + 1, channels, x, share)
        for c in range(3):
            put(out, (c, x), clip(pixel[c] + (pixel[c] - light[c]) * boost))
    count = rows.shape[1]
    if count == 2 * channels + 1:
        return
    for x in range(0, width, LANES):
        pixel = three_at(out, 0, x)
        pivot, slope, level = three_between(rows, upper, count - 3, 3, x, share)
        move = tone_curve(grey_of(pixel), pivot, slope, level)[0]
        for c in range(3):
            put(out, (c, x), clip(pixel[c] + move))


@jit
def _new_rows(maps: Array, box: Array, n: int, width: int) -> Rows:
    begins, shares = locate_columns(maps.shape[3], box[n, 2], box[n, 3], width)
    values = scratch(2 * maps.shape[1], width).reshape(2, maps.shape[1], -1)
    return Rows(values, np.full(2, -1), begins, shares)


@jit
def _move_to(rows: Rows, maps: Array, box: Array, n: int, y: int) -> tuple[int, np.float32]:
    """Load the rows of cells around row `y`. Returns the slot of the upper and the weight of the lower."""
    above, below, share = locate(y - box[n, 0], maps.shape[2], box[n, 1])
    upper = above % 2
    for slot, cells in ((upper, above), (1 - upper, below)):
        if rows.held[slot] != cells:
            widen(maps, n, cells, rows.begins, rows.shares, rows.values[slot])
            rows.held[slot] = cells
    return upper, share


@jit
def _transmission(
    image: Array, maps: Array, box: Array, white: float, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, _, width = image.shape
    rows = _new_rows(maps, box, n, width)
    scale = np.float32(1) / white
    for y in range(top, end):
        upper, share = _move_to(rows, maps, box, n, y)
        for x in range(0, width, LANES):
            pixel = colors(image, n, y, x, scale)
            store(out, (n, 0, y, x), transmission_at(rows.values, upper, channels, x, share, pixel))


@jit
def _restore(
    image: Array, maps: Array, box: Array, t0: Array, white: float, out: Array, n: int, top: int, end: int
) -> None:
    _, channels, _, width = image.shape
    rows = _new_rows(maps, box, n, width)
    scale = np.float32(1) / white
    row = scratch(3, width)
    for y in range(top, end):
        for x in range(0, width, LANES):
            for c, value in enumerate(colors(image, n, y, x, scale)):
                put(row, (c, x), value)
        upper, share = _move_to(rows, maps, box, n, y)
        _restore_row(rows.values, upper, share, channels, width, t0[n, 0], row, row)
        for x in range(0, width, LANES):
            store_colors(out, n, y, x, three_at(row, 0, x), white)


@jit
def _restore_keeping_noise(
    image: Array, maps: Array, box: Array, t0: Array, mask_bytes: Array | None, eps: float, amount: float,
    white: float, out: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    _, channels, _, width = image.shape
    rows = _new_rows(maps, box, n, width)
    source = source_of(image, mask_bytes, white, box, n, top)
    smooth = scratch(3, width)
    restored = scratch(3, width)
    for y in range(top, end):
        smooth_row(source, mask_bytes, y, eps, amount, smooth)
        upper, share = _move_to(rows, maps, box, n, y)
        _restore_row(rows.values, upper, share, channels, width, t0[n, 0], smooth, restored)
        for x in range(0, width, LANES):
            before = three_at(smooth, 0, x)
            after = three_at(restored, 0, x)
            r, g, b = colors(image, n, y, x, source.scale)
            pixel = (
                clip(r + (after[0] - before[0])),
                clip(g + (after[1] - before[1])),
                clip(b + (after[2] - before[2])),
            )
            store_colors(out, n, y, x, pixel, white)


@kernel
def upsample_transmission(image: Tensor, maps: Tensor, box: Tensor) -> Tensor:
    source = planes(image)
    out = empty(source, 1)
    model = planes(maps[..., : source.shape[1] + 1, :, :])
    run(_transmission, source.shape, source, model, boxes(box), unit(source), out)
    return tensor(out, image)


@kernel
def apply_affine(guide: Tensor, model: Tensor) -> Tensor:
    whole = torch.tensor([0, guide.shape[-2], 0, guide.shape[-1]], device="cpu")
    return upsample_transmission.forward(guide, model, whole.expand(*guide.shape[:-3], 4))


@kernel
def restore_from_maps(image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor) -> Tensor:
    source = planes(image)
    out = np.empty_like(source)
    run(_restore, source.shape, source, planes(maps), boxes(box), table(t0, image), unit(source), out, cost=2)
    return tensor(out, image)


@kernel
def restore_keeping_noise(
    image: Tensor,
    maps: Tensor,
    box: Tensor,
    t0: float | Tensor,
    mask: Tensor | None,
    eps: float,
    share: float,
) -> Tensor:
    source = planes(image)
    out = np.empty_like(source)
    coarse = planes(maps), boxes(box), table(t0, image)
    noise = mask_planes(mask), eps, share
    run(_restore_keeping_noise, source.shape, source, *coarse, *noise, unit(source), out, cost=4)
    return tensor(out, image)
