"""Coarse maps enlarged and applied in one pass: at full size they exist only two rows at a time.

A strip owns rows of pixels. Values keep the image's own scale. A grey image runs as three equal channels that
share their maps.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .channels import load_channels, store_channels
from .denoising import source_of, split_row
from .grid import boxes
from .light import NO_LIGHT, curve_numbers, curves_of, lit_colors
from .pixels import Colors, blocked_at, clipped, grey_of
from .rows import Rows, between, move_to, new_rows, three_between
from .runtime import (
    Array,
    empty,
    inline,
    jit,
    kernel,
    mask_planes,
    pixels,
    planes,
    run,
    scratch,
    table,
    tensor,
    unit,
)
from .scattering import boost_for
from .simd import LANES, put, store

_NO_DENOISING = -1.0  # unlike a share of 0, it does not clip the input


@inline
def transmission_at(rows: Rows, x: int, share: float, pixel: Colors) -> Any:
    r, g, b = pixel
    u, v, w = three_between(rows, 0, x, share)
    return between(rows, 3, x, share) + u * r + v * g + w * b


@inline
def tone_curve(grey: Any, pivot: Any, slope: Any, level: Any) -> tuple[Any, Any, Any, Any, Any]:
    """How far the tone curve moves `grey`, and the terms that its gradient needs."""
    span = (grey > pivot) - pivot
    room = (grey > pivot) - level
    rise = (grey - pivot) * slope * span
    inverse = 1 / max(rise + room * (span - grey + pivot), 1e-12)  # 0 only beyond the row
    return level + rise * room * inverse - grey, span, room, rise, inverse


@cache
def _scales(channels: int, white: np.float32) -> Array:
    scales = [channels / (3 * white)] * 3 + [1] + [white] * 3 + [1] * 3
    return np.array(scales, np.float32)[:, None, None]


def rgb_maps(maps: Tensor, image: Array) -> Array:
    """The maps for three channels in the scale of `image`."""
    values = planes(maps)
    channels = image.shape[1]
    if channels == 1:
        values = np.repeat(values, [3, 1, 3, 1, 1, 1][: values.shape[1]], 1)
    return values * _scales(channels, unit(image))[: values.shape[1]]


@inline
def _radiance(rows: Rows, x: int, share: float, t0: float, white: float, pixel: Colors) -> Colors:
    boost = boost_for(transmission_at(rows, x, share, pixel), t0)
    r, g, b = pixel
    u, v, w = three_between(rows, 4, x, share)
    return clipped((r + (r - u) * boost, g + (g - v) * boost, b + (b - w) * boost), white)


@inline
def _store_row(
    rows: Rows, share: float, t0: float, white: float, light: Array, row: Array, out: Array, n: int, y: int
) -> None:
    """Restore the colours of a `split_row`, add its noise, and correct the light."""
    width = out.shape[3]
    has_curves = rows.count > 7
    has_light = len(light) > 0 and not (light[n, 0, 0] == light[n, 0, 1] == light[n, 0, 2] == 1)
    if not (has_curves or has_light):
        for x in range(0, width, LANES):
            radiance = _radiance(rows, x, share, t0, white, blocked_at(row, 0, 6 * x))
            store_channels(out, n, y, x, _with_noise(radiance, white, row, x))
        return
    if not has_curves:
        numbers = curve_numbers(light, n)
        for x in range(0, width, LANES):
            radiance = _radiance(rows, x, share, t0, white, blocked_at(row, 0, 6 * x))
            store_channels(out, n, y, x, lit_colors(_with_noise(radiance, white, row, x), numbers, white))
        return
    # Each division has its own loop, so that those of neighbouring pixels overlap.
    for x in range(0, width, LANES):
        for c, value in enumerate(_radiance(rows, x, share, t0, white, blocked_at(row, 0, 6 * x))):
            put(row, (0, 6 * x + c * LANES), value)
    for x in range(0, width, LANES):
        r, g, b = pixel = blocked_at(row, 0, 6 * x)
        pivot, slope, level = three_between(rows, 7, x, share)
        move = tone_curve(grey_of(pixel) * (np.float32(1) / white), pivot, slope, level)[0] * white
        pixel = _with_noise(clipped((r + move, g + move, b + move), white), white, row, x)
        if has_light:
            pixel = lit_colors(pixel, curve_numbers(light, n), white)
        store_channels(out, n, y, x, pixel)


@inline
def _with_noise(pixel: Colors, white: float, row: Array, x: int) -> Colors:
    r, g, b = blocked_at(row, 0, 6 * x + 3 * LANES)
    return clipped((pixel[0] + r, pixel[1] + g, pixel[2] + b), white)


@jit
def _transmission(image: Array, maps: Array, box: Array, out: Array, n: int, top: int, end: int) -> None:
    width = image.shape[3]
    rows = new_rows(maps, box, n, width)
    for y in range(top, end):
        share = move_to(rows, maps, box, n, y)
        for x in range(0, width, LANES):
            store(out, (n, 0, y, x), transmission_at(rows, x, share, load_channels(image, n, y, x)))


@jit
def _restore(
    image: Array, maps: Array, box: Array, t0: Array, mask_bytes: Array | None, eps: float, amount: float,
    light: Array, white: float, out: Array, n: int, top: int, end: int,
) -> None:  # fmt: skip
    """`amount` is the share of the noise that is not amplified."""
    width = image.shape[3]
    rows = new_rows(maps, box, n, width)
    source = source_of(image, mask_bytes, box, n, top)
    row = scratch(1, 6 * (width + LANES))
    for y in range(top, end):
        if amount != _NO_DENOISING:
            split_row(source, mask_bytes, y, eps, amount, white, row)
        else:
            for x in range(0, width, LANES):
                for c, value in enumerate(load_channels(image, n, y, x)):
                    put(row, (0, 6 * x + c * LANES), value)
        _store_row(rows, move_to(rows, maps, box, n, y), t0[n, 0], white, light, row, out, n, y)


@kernel
def upsample_transmission(image: Tensor, maps: Tensor, box: Tensor) -> Tensor:
    source = planes(image)
    out = empty(source, 1)
    model = rgb_maps(maps[..., : source.shape[1] + 1, :, :], source)
    run(_transmission, source.shape, source, model, boxes(box), out)
    return tensor(out, image)


@kernel
def apply_affine(guide: Tensor, model: Tensor) -> Tensor:
    whole = torch.tensor([0, guide.shape[-2], 0, guide.shape[-1]], device="cpu")
    return upsample_transmission.forward(guide, model, whole.expand(*guide.shape[:-3], 4))


@kernel
def restore_from_maps(image: Tensor, maps: Tensor, box: Tensor, t0: float | Tensor) -> Tensor:
    source = pixels(image)
    out = np.empty_like(source)
    coarse = rgb_maps(maps, source), boxes(box), table(t0, image)
    run(
        _restore,
        source.shape,
        source,
        *coarse,
        None,
        0.0,
        _NO_DENOISING,
        NO_LIGHT,
        unit(source),
        out,
        cost=2,
    )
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
    gains: Tensor | None,
) -> Tensor:
    source = pixels(image)
    out = np.empty_like(source)
    coarse = rgb_maps(maps, source), boxes(box), table(t0, image)
    noise = mask_planes(mask), float(eps), float(share)
    light = curves_of(gains, image, float(unit(source)))
    run(_restore, source.shape, source, *coarse, *noise, light, unit(source), out, cost=3)
    return tensor(out, image)
