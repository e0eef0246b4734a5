"""The thumbnail and the restoration of YCbCr planes.

To restore, a strip owns rows of chroma and the rows of luma that they cover. The denoising windows sum
integers or their quarters down the columns, so they are exact wherever a strip starts.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..geometry import CHROMA_PER_LUMA
from .denoising import HALO
from .grid import boxes, find_boxes, pooled
from .light import curve_numbers, curves_of, lit_colors
from .pixels import Colors, clip, pair_means
from .restoration import tone_curve
from .rows import Rows, between, move_to, new_rows, three_between
from .runtime import Array, inline, jit, kernel, planes, run, scratch, table, tensor
from .scattering import boost_for
from .simd import LANES, fill, get, load, put, store, zip_high, zip_low


def _levels(standard: Any) -> tuple[np.float32, np.float32]:
    return np.float32(standard.black), np.float32(standard.white)


@kernel
def luma_box(luma: Tensor, standard: Any, count: int, black: float) -> Tensor:
    source = planes(luma)
    out = np.empty((len(source), 4), np.int64)
    find_boxes(source, _levels(standard), count, black, out)
    return tensor(out, luma)


@jit
def _chroma_boxes(box: Array, luma: Array, chroma: Array) -> Array:
    out = box.copy()
    for n, axis in np.ndindex(len(box), 2):
        if luma.shape[2 + axis] != chroma.shape[2 + axis]:
            start = box[n, 2 * axis]
            out[n, 2 * axis] = start // 2
            out[n, 2 * axis + 1] = (start + box[n, 2 * axis + 1] + 1) // 2 - start // 2
    return out


@jit
def _to_rgb(luma: Array, chroma: Array, matrix: Array) -> Array:
    count, _, rows, columns = luma.shape
    out = np.empty((count, 3, rows, columns), np.float32)
    for n, c, i in np.ndindex(count, 3, rows):
        for j in range(0, columns, LANES):
            value = load(luma, (n, 0, i, j)) * matrix[c, 0] + load(chroma, (n, 0, i, j)) * matrix[c, 1]
            value += load(chroma, (n, 1, i, j)) * matrix[c, 2]
            store(out, (n, c, i, j), clip(value * 255 + matrix[c, 3]))
    return out


@kernel
def rgb_cell_means(luma: Tensor, chroma: Tensor, box: Tensor, to_rgb: Tensor, cells: int) -> Tensor:
    y = planes(luma)
    color = planes(chroma)
    own = boxes(box)
    means = pooled(y, None, own, cells), pooled(color, None, _chroma_boxes(own, y, color), cells)
    return tensor(_to_rgb(*means, to_rgb.numpy()), luma)


@jit
def _inverse_counts(length: int, radius: int) -> Array:
    """1 / the length of the window around each position."""
    out = scratch(1, length)[0]
    out[:length] = 1 / np.float32(2 * radius + 1)
    for x in range(min(radius, length)):
        out[x] = out[length - 1 - x] = 1 / np.float32(min(x + radius + 1, length))
    return out


@inline
def _slide(luma: Array, n: int, enter: int, leave: int, sums: Array) -> None:
    """Add a row to the column sums, and take one away if `leave` is not negative. They start at `LANES`."""
    _, _, height, width = luma.shape
    enters = np.float32(0 <= enter < height)
    leaves = np.float32(leave >= 0)
    for x in range(0, width, LANES):
        new = load(luma, (n, 0, min(max(enter, 0), height - 1), x)) * enters
        old = load(luma, (n, 0, max(leave, 0), x)) * leaves
        put(sums, (0, x + LANES), get(sums, (0, x + LANES)) + (new - old))
        put(sums, (1, x + LANES), get(sums, (1, x + LANES)) + (new - old) * (new + old))


@inline
def _window(sums: Array, k: int, x: int, radius: int) -> Any:
    at = x + LANES
    total = get(sums, (k, at - 1)) + get(sums, (k, at)) + get(sums, (k, at + 1))
    return total if radius == 1 else total + (get(sums, (k, at - 2)) + get(sums, (k, at + 2)))


@inline
def _denoise_luma(
    luma: Array, n: int, y: int, sums: Array, across: Array, down: float, levels: tuple, eps: float,
    share: float, out: Array,
) -> None:  # fmt: skip
    """Row `y` in [0, 1] to `out[0]`, and its noise to `out[1]`."""
    black, white = levels
    scale = np.float32(1) / (white - black)
    level_eps = np.float32(eps * (white - black) ** 2)
    for x in range(0, luma.shape[3], LANES):
        value = load(luma, (n, 0, y, x))
        inverse_area = get(across, (x,)) * down
        mean = _window(sums, 0, x, HALO) * inverse_area
        variance = max(_window(sums, 1, x, HALO) * inverse_area - mean * mean, 0)
        pixel = (value - black) * scale
        smooth = clip(
            pixel - (value - mean) * (level_eps * scale * np.float32(share)) / (variance + level_eps)
        )
        put(out, (0, x), smooth)
        put(out, (1, x), pixel - smooth)


@inline
def _put_per_pixel(out: Array, k: int, x: int, samples: Any, is_halved: bool) -> None:
    """Samples of chroma, at the width of luma."""
    if is_halved:
        put(out, (k, 2 * x), zip_low(samples, samples))
        put(out, (k, 2 * x + LANES), zip_high(samples, samples))
    else:
        put(out, (k, x), samples)


@inline
def _to_bt601(
    chroma: Array, n: int, i: int, rows: Rows, share: float, weights: tuple, is_halved: bool, out: Array
) -> None:
    """Of chroma row `i` to `out[0]`, and of its airlight to `out[1]`, at the width of luma."""
    cb, cr = weights
    for x in range(0, chroma.shape[3], LANES):
        pixel = (load(chroma, (n, 0, i, x)) - 128) * cb + (load(chroma, (n, 1, i, x)) - 128) * cr
        airlight = (between(rows, 0, x, share) - 128) * cb + (between(rows, 1, x, share) - 128) * cr
        for k, offset in enumerate((pixel, airlight)):
            _put_per_pixel(out, k, x, offset, is_halved)


@inline
def _restore_luma(
    rows: Rows, share: float, t0: float, width: int, to_bt601: Array, row: Array, shared: Array
) -> None:
    """Restore `row[0]` in place. Add each pixel's boost, and its excess beyond [0, 1], to `shared`."""
    for x in range(0, width, LANES):
        smooth = get(row, (0, x))
        offset = get(to_bt601, (0, x))
        boost = boost_for(between(rows, 0, x, share) * (smooth + offset) + between(rows, 1, x, share), t0)
        unclipped = smooth + (smooth - between(rows, 2, x, share)) * boost
        radiance = clip(unclipped)
        put(row, (0, x), radiance)
        put(shared, (0, x), get(shared, (0, x)) + boost)
        put(shared, (1, x), get(shared, (1, x)) + max(unclipped - radiance, radiance - unclipped))
        if rows.count > 3:
            put(row, (2, x), clip(radiance + offset + (offset - get(to_bt601, (1, x))) * boost))
    if rows.count == 3:
        return
    for x in range(0, width, LANES):
        pivot, slope, level = three_between(rows, 3, x, share)
        put(row, (0, x), clip(get(row, (0, x)) + tone_curve(get(row, (2, x)), pivot, slope, level)[0]))


@inline
def _per_chroma_sample(shared: Array, k: int, x: int, is_halved: bool) -> Any:
    return pair_means(shared, k, x) if is_halved else get(shared, (k, x))


@inline
def _push_chroma(luma: Array, chroma: Array, n: int, i: int, line: Array, ring: Array) -> None:
    """Put row `i` of Cb, of Cr and of the luma that they cover into a ring buffer of three planes a row."""
    _, _, height, width = luma.shape
    _, _, tall, wide = chroma.shape
    slot = 3 * (i % (len(ring) // 3))
    if not 0 <= i < tall:
        ring[slot : slot + 3] = 0
        return
    upper = i if tall == height else 2 * i
    lower = i if tall == height else min(2 * i + 1, height - 1)
    for x in range(0, width, LANES):
        put(line, (0, x), (load(luma, (n, 0, upper, x)) + load(luma, (n, 0, lower, x))) * 0.5)
    if wide != width and width % 2:
        line[0, width] = line[0, width - 1]
    for x in range(0, wide, LANES):
        put(ring, (slot, x), load(chroma, (n, 0, i, x)))
        put(ring, (slot + 1, x), load(chroma, (n, 1, i, x)))
        put(ring, (slot + 2, x), _per_chroma_sample(line, 0, x, wide != width))


@inline
def _sum_ring(ring: Array, wide: int, sums: Array) -> None:
    """The column sums of Cb, Cr and Y, and of each times Y. They start at `LANES`."""
    for x in range(0, wide, LANES):
        cb = cr = y = cb_y = cr_y = y_y = fill(0)
        for slot in range(0, len(ring), 3):
            guide = get(ring, (slot + 2, x))
            cb += get(ring, (slot, x))
            cr += get(ring, (slot + 1, x))
            y += guide
            cb_y += get(ring, (slot, x)) * guide
            cr_y += get(ring, (slot + 1, x)) * guide
            y_y += guide * guide
        for k, total in enumerate((cb, cr, y, cb_y, cr_y, y_y)):
            put(sums, (k, x + LANES), total)


@inline
def _change(y: Any, cb: Any, cr: Any, light: tuple, n: int) -> Colors:
    """That of RGB, by the light correction."""
    curves, to_rgb, _ = light
    r = clip(y * to_rgb[0, 0] + cb * to_rgb[0, 1] + cr * to_rgb[0, 2] + to_rgb[0, 3])
    g = clip(y * to_rgb[1, 0] + cb * to_rgb[1, 1] + cr * to_rgb[1, 2] + to_rgb[1, 3])
    b = clip(y * to_rgb[2, 0] + cb * to_rgb[2, 1] + cr * to_rgb[2, 2] + to_rgb[2, 3])
    u, v, w = lit_colors((r, g, b), curve_numbers(curves, n), 1)
    return u - r, v - g, w - b


@inline
def _changed(level: Any, change: Colors, from_rgb: Array, k: int) -> Any:
    level += change[0] * from_rgb[k, 0] + change[1] * from_rgb[k, 1] + change[2] * from_rgb[k, 2]
    return min(max(level, 0), 255)


@inline
def _correct_light(
    luma: Array, rows: int, width: int, chroma: Array, wide: int, light: tuple, n: int, lines: Array
) -> None:
    """In place: a row of Cb and of Cr, and the one or two rows of luma that it covers."""
    for x in range(0, width, LANES):
        put(lines, (2, x), (get(luma, (0, x)) + get(luma, (rows - 1, x))) * 0.5)
    lines[2, width] = lines[2, width - 1]  # the last sample of an odd width has no partner
    for x in range(0, wide, LANES):
        cb = get(chroma, (0, x))
        cr = get(chroma, (1, x))
        change = _change(_per_chroma_sample(lines, 2, x, wide != width), cb, cr, light, n)
        for c, value in enumerate((cb, cr)):
            _put_per_pixel(lines, c, x, value, wide != width)
            put(chroma, (c, x), _changed(value, change, light[2], 1 + c))
    for y in range(rows):
        for x in range(0, width, LANES):
            value = get(luma, (y, x))
            change = _change(value, get(lines, (0, x)), get(lines, (1, x)), light, n)
            put(luma, (y, x), _changed(value, change, light[2], 0))


@inline
def _store_row(out: Array, n: int, c: int, y: int, rows: Array, k: int) -> None:
    for x in range(0, out.shape[3], LANES):
        store(out, (n, c, y, x), get(rows, (k, x)))


@jit
def _restore(
    luma: Array, chroma: Array, luma_maps: Array, chroma_maps: Array, box: Array, levels: tuple,
    weights: tuple, t0: Array, eps: float, share: float, light: tuple, luma_out: Array, chroma_out: Array,
    n: int, first: int, end: int,
) -> None:  # fmt: skip
    """`light` is the curves, of which there may be none, and the matrices to and from RGB."""
    _, _, height, width = luma.shape
    _, _, tall, wide = chroma.shape
    step = 1 + (tall != height)
    is_halved = wide != width
    ry = HALO // step
    rx = HALO // (1 + is_halved)
    black, white = levels
    level_eps = np.float32(eps * (white - black) ** 2)
    chroma_box = _chroma_boxes(box, luma, chroma)

    luma_rows = new_rows(luma_maps, box, n, width)
    luma_sums = scratch(2, width + 2 * LANES)
    luma_across = _inverse_counts(width, HALO)
    luma_down = _inverse_counts(height, HALO)
    chroma_rows = new_rows(chroma_maps, chroma_box, n, wide)
    ring = scratch(3 * (2 * ry + 1), wide)
    line = scratch(1, width + 2 * LANES)
    chroma_sums = scratch(6, wide + 2 * LANES)
    chroma_across = _inverse_counts(wide, rx)
    chroma_down = _inverse_counts(tall, ry)
    row = scratch(3, width)
    to_bt601 = scratch(2, width + 2 * LANES)
    shared = scratch(2, width + 2 * LANES)
    new_luma = scratch(2, width)
    new_chroma = scratch(2, wide)
    lines = scratch(3, width + 2 * LANES)
    # The sums start as those of the row before the first.
    for y in range(first * step - HALO - 1, first * step + HALO):
        _slide(luma, n, y, -1, luma_sums)
    for i in range(first - ry, first + ry):
        _push_chroma(luma, chroma, n, i, line, ring)

    for i in range(first, end):
        shared[:] = 0
        chroma_weight = move_to(chroma_rows, chroma_maps, chroma_box, n, i)
        if weights[0] or weights[1]:
            _to_bt601(chroma, n, i, chroma_rows, chroma_weight, weights, is_halved, to_bt601)
        covered = range(i * step, min((i + 1) * step, height))
        for y in covered:
            _slide(luma, n, y + HALO, y - HALO - 1, luma_sums)
            _denoise_luma(luma, n, y, luma_sums, luma_across, luma_down[y], levels, eps, share, row)
            weight = move_to(luma_rows, luma_maps, box, n, y)
            _restore_luma(luma_rows, weight, t0[n, 0], width, to_bt601, row, shared)
            for x in range(0, width, LANES):
                value = clip(get(row, (0, x)) + get(row, (1, x)))
                put(new_luma, (y - i * step, x), value * (white - black) + black)
        for k in range(2):
            shared[k, width] = shared[k, width - 1]  # the last sample of an odd width has no partner
        _push_chroma(luma, chroma, n, i + ry, line, ring)
        _sum_ring(ring, wide, chroma_sums)
        slot = 3 * (i % (2 * ry + 1))
        per_row = fill(1 / len(covered))
        for x in range(0, wide, LANES):
            boost = _per_chroma_sample(shared, 0, x, is_halved) * per_row
            limit = _per_chroma_sample(shared, 1, x, is_halved) * (per_row * (CHROMA_PER_LUMA * 255))
            inverse_area = get(chroma_across, (x,)) * chroma_down[i]
            mean_luma = _window(chroma_sums, 2, x, rx) * inverse_area
            variance = max(_window(chroma_sums, 5, x, rx) * inverse_area - mean_luma * mean_luma, 0)
            offset = (get(ring, (slot + 2, x)) - mean_luma) / (variance + level_eps)
            for c in range(2):
                value = get(ring, (slot + c, x))
                mean = _window(chroma_sums, c, x, rx) * inverse_area
                covariance = _window(chroma_sums, 3 + c, x, rx) * inverse_area - mean * mean_luma
                smooth = value + (mean + covariance * offset - value) * share
                value += (smooth - between(chroma_rows, c, x, chroma_weight)) * boost
                value -= min(max(value - 128, 0 - limit), limit)
                put(new_chroma, (c, x), min(max(value, 0), 255))
        if len(light[0]):
            _correct_light(new_luma, len(covered), width, new_chroma, wide, light, n, lines)
        for y in covered:
            _store_row(luma_out, n, 0, y, new_luma, y - i * step)
        for c in range(2):
            _store_row(chroma_out, n, c, i, new_chroma, c)


@kernel
def restore_ycbcr(
    luma: Tensor,
    chroma: Tensor,
    maps: Tensor,
    box: Tensor,
    standard: Any,
    t0: float | Tensor,
    eps: float,
    share: float,
    gains: Tensor | None,
    to_rgb: Tensor,
    from_rgb: Tensor,
) -> tuple[Tensor, Tensor]:
    y = planes(luma)
    color = planes(chroma)
    coarse = planes(maps)
    luma_maps = np.concatenate([coarse[:, :3], coarse[:, 5:]], 1)
    given = y, color, luma_maps, coarse[:, 3:5].copy(), boxes(box)
    weights = tuple(map(np.float32, standard.bt601_offset))
    light = curves_of(gains, luma), to_rgb.numpy(), from_rgb.numpy()
    options = _levels(standard), weights, table(t0, luma), eps, share, light
    out = np.empty_like(y), np.empty_like(color)
    run(_restore, (len(y), color.shape[2], y[0].size // color.shape[2]), *given, *options, *out, cost=2)
    return tensor(out[0], luma), tensor(out[1], luma)
