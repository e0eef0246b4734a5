"""Soft matting's preconditioner, with all of its levels in each launch.

Level 0 has a node at every fourth pixel, and level l at every 2ˡ-th of those. Hats of one level add up to the
wider hats of the next, so each level can restrict from level 0 and prolong to it directly. An image's levels
are packed one after another, each as K planes of its nodes.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...geometry import level_shapes
from ..pixels import colors
from ..runtime import (
    BLOCK,
    Value,
    all_blocks,
    area,
    cdiv,
    dense,
    each,
    empty,
    flat_block,
    kernel,
    launch,
    option,
    own_part,
    own_tile,
    parts,
    program,
    read,
    unmasked,
)
from .laplacian import has_windows, pair

_NODES = 32
_SPAN = 256  # columns of level 0. The middle half are a program's own, which leaves room for the widest hat


@program()
def _color_and_jacobi(
    image: Value, mean: Value, weights: Value, color: Value, jacobi: Value, lam: Value, LAM: tl.constexpr,
    pixels: Value, width: Value, C: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK pixels."""
    n, at, valid = flat_block(pixels, BLOCK)
    pixel = colors(image, n, pixels, at, valid, C)
    for c in tl.static_range(3):
        tl.store(color + (n * 3 + c) * pixels + at, pixel[c] - tl.load(mean + n * C + c % C), valid)
    diagonal = tl.zeros((BLOCK,), tl.float32)
    for k in tl.static_range(12):
        after, before, _ = pair(weights, k, n, at, valid, pixels, width)
        diagonal += after + before
    tl.store(jacobi + n * pixels + at, 1 / (diagonal + option(lam, LAM, n)), valid)


@kernel
def finest_level(image: Tensor, weights: Tensor, lam: float | Tensor) -> tuple[Tensor, Tensor]:
    if not has_windows(image):
        return NotImplemented
    color = empty(image, 3)
    jacobi = empty(image, 1)
    given = dense(image), dense(image.mean((-2, -1))), dense(weights)
    sizes = area(image), image.shape[-1], image.shape[-3], BLOCK
    launch(
        _color_and_jacobi, all_blocks(image), *given, color, jacobi, *each(lam, image), *sizes, num_warps=8
    )
    return color, jacobi


@program()
def _restrict_pixels(
    color: Value, residual: Value, out: Value, height: Value, width: Value, rows: Value, columns: Value,
    NODES: tl.constexpr,
) -> None:  # fmt: skip
    """Level 0's hat sums of (R, G, B, 1) times the residual; without one, also of the colours' products.

    A program owns NODES nodes of one row, and each has a lane for each column under its hat.
    """
    n, i, tile = own_tile(rows, tl.cdiv(columns, NODES))
    j = tile * NODES + tl.arange(0, NODES)[:, None]
    tap = tl.arange(0, 8)[None, :] - 3
    x = 4 * j + tap
    valid = (tap < 4) & (x >= 0) & (x < width)
    across = tl.where(valid, 1 - tl.abs(tap) * 0.25, 0.0)
    zero = tl.zeros((NODES, 8), tl.float32)
    r, g, b, mass = zero, zero, zero, zero
    rr, rg, rb, gg, gb, bb = zero, zero, zero, zero, zero, zero
    for y in range(tl.maximum(4 * i - 3, 0), tl.minimum(4 * i + 4, height)):
        weight = across * (1 - tl.abs(y - 4 * i) * 0.25)
        if residual is not None:
            weight *= read(residual + n * height * width + (y * width + x), valid)
        u, v, w = colors(color, n, height * width, y * width + x, valid, 3)
        r, g, b, mass = r + u * weight, g + v * weight, b + w * weight, mass + weight
        if residual is None:
            rr, rg, rb = rr + u * weight * u, rg + u * weight * v, rb + u * weight * w
            gg, gb, bb = gg + v * weight * v, gb + v * weight * w, bb + w * weight * w
    sums = r, g, b, mass, rr, rg, rb, gg, gb, bb
    K: tl.constexpr = 10 if residual is None else 4
    for k in tl.static_range(K):
        tl.store(out + ((n * K + k) * rows + i) * columns + j, tl.sum(sums[k], 1)[:, None], j < columns)


@triton.jit
def _own_nodes(
    rows: Value, columns: Value, levels: Value, all_rows: Value, tiles: Value, SPAN: tl.constexpr
) -> Value:
    """A program owns the nodes of one row of one level that lie in SPAN / 2 columns of level 0.

    Returns its image; its level, row and lanes' columns; the nodes before that level and in it; and each
    lane's node, if it has one.
    """
    n, i, tile = own_tile(all_rows, tiles)
    level = n.to(tl.int32) * 0
    before = level
    for _ in range(levels - 1):
        is_later = i >= rows
        level += is_later.to(tl.int32)
        before += tl.where(is_later, rows * columns, 0)
        i -= tl.where(is_later, rows, 0)
        columns = tl.where(is_later, columns // 2 + 1, columns)
        rows = tl.where(is_later, rows // 2 + 1, rows)
    lane = tl.arange(0, SPAN)
    x = tile * (SPAN // 2) - SPAN // 4 + lane
    j = x >> level
    own = (lane >= SPAN // 4) & (lane < 3 * SPAN // 4) & (j << level == x) & (j < columns)
    return n, (level, i, x), before, rows * columns, i * columns + j, own


@triton.jit
def _hat_sum(plane: Value, place: Value, rows: Value, columns: Value) -> Value:
    """Of a plane of level 0, under the hats of a level, centred on each lane."""
    level, i, x = place
    spacing = 1 << level
    centre = i * spacing
    inside = ((x >= 0) & (x < columns))[None, :]
    end = tl.minimum(centre + spacing, rows)
    sums = tl.zeros((4, x.shape[0]), tl.float32)
    for top in range(tl.maximum(centre - spacing + 1, 0), end, 4):
        y = top + tl.arange(0, 4)[:, None]
        weight = (spacing - tl.abs(y - centre)).to(tl.float32) / spacing.to(tl.float32)
        sums += read(plane + (y * columns + x[None, :]), inside & (y < end)) * weight
    total = tl.sum(sums, 0)
    lane = tl.arange(0, x.shape[0])
    step = 1
    for _ in range(level):
        left = tl.gather(total, tl.maximum(lane - step, 0), 0)
        right = tl.gather(total, tl.minimum(lane + step, x.shape[0] - 1), 0)
        total += (left + right) * 0.5
        step *= 2
    return total


@triton.jit
def _inverse(rr: Value, rg: Value, rb: Value, gg: Value, gb: Value, bb: Value, ridge: Value) -> Value:
    """Of a covariance plus `ridge`·I, by rows; by LDLᵀ, as in `solve_ridge`."""
    d0 = tl.maximum(rr, 0.0) + ridge
    l1 = rg / d0
    l2 = rb / d0
    d1 = tl.maximum(gg - l1 * rg, 0.0) + ridge
    cross = gb - l1 * rb
    l3 = cross / d1
    d2 = tl.maximum(bb - l2 * rb - l3 * cross, 0.0) + ridge
    red_blue = (l1 * l3 - l2) / d2
    green_blue = -l3 / d2
    red_green = -l1 / d1 - l3 * red_blue
    red = 1 / d0 - l1 * red_green - l2 * red_blue
    return (
        red,
        red_green,
        red_blue,
        red_green,
        1 / d1 - l3 * green_blue,
        green_blue,
        red_blue,
        green_blue,
        1 / d2,
    )


@program()
def _invert_blocks(
    moments: Value, out: Value, lam: Value, LAM: tl.constexpr, eps: Value, EPS: tl.constexpr,
    hat_energy: Value, color_floor: Value, fade: Value, rows: Value, columns: Value, levels: Value,
    all_rows: Value, tiles: Value, all_nodes: Value, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """Each node's mean colour, inverse mass and inverse covariance, as in the stage."""
    n, place, before, nodes, node, own = _own_nodes(rows, columns, levels, all_rows, tiles, SPAN)
    plane = rows * columns
    moments += n * 10 * plane
    mass = _hat_sum(moments + 3 * plane, place, rows, columns)
    r = _hat_sum(moments, place, rows, columns) / mass
    g = _hat_sum(moments + plane, place, rows, columns) / mass
    b = _hat_sum(moments + 2 * plane, place, rows, columns) / mass
    rr = _hat_sum(moments + 4 * plane, place, rows, columns) / mass - r * r
    rg = _hat_sum(moments + 5 * plane, place, rows, columns) / mass - r * g
    rb = _hat_sum(moments + 6 * plane, place, rows, columns) / mass - r * b
    gg = _hat_sum(moments + 7 * plane, place, rows, columns) / mass - g * g
    gb = _hat_sum(moments + 8 * plane, place, rows, columns) / mass - g * b
    bb = _hat_sum(moments + 9 * plane, place, rows, columns) / mass - b * b

    spacing_squared = (16 << 2 * place[0]).to(tl.float32)
    lam = option(lam, LAM, n)
    energy = hat_energy / spacing_squared + 2 * lam
    redundancy = lam * spacing_squared / fade
    scale = 1 / (energy * mass * (1 + redundancy * redundancy))
    inverse = _inverse(rr, rg, rb, gg, gb, bb, option(eps, EPS, n) / energy + color_floor)
    out += (n * all_nodes + before) * 13
    first = r, g, b, scale
    for k in tl.static_range(4):
        tl.store(out + (k * nodes + node), first[k], own)
    for k in tl.static_range(9):
        tl.store(out + ((k + 4) * nodes + node), inverse[k] * scale, own)


def _restricted(color: Tensor, residual: Tensor | None) -> Tensor:
    height, width = color.shape[-2:]
    rows, columns = level_shapes(height, width)[0]
    out = empty(color, 10 if residual is None else 4, rows, columns)
    programs = len(color) * rows * cdiv(columns, _NODES)
    launch(_restrict_pixels, programs, color, residual, out, height, width, rows, columns, _NODES)
    return out


def _on_levels(function: Any, color: Tensor, planes: int, finest: Tensor, *args: Any) -> Tensor:
    """Launch a kernel that uses `_own_nodes`, and return the packed levels that it writes."""
    shapes = level_shapes(*color.shape[-2:])
    all_rows = sum(rows for rows, _ in shapes)
    all_nodes = sum(rows * columns for rows, columns in shapes)
    last_column = (shapes[-1][1] - 1) << (len(shapes) - 1)
    tiles = last_column // (_SPAN // 2) + 1
    out = empty(color, 1, planes * all_nodes).flatten(1)
    sizes = *shapes[0], len(shapes), all_rows, tiles, all_nodes, _SPAN
    launch(function, len(color) * all_rows * tiles, finest, out, *args, *sizes)
    return out


@kernel
def coarse_levels(color: Tensor, lam: float | Tensor, eps: float | Tensor, *constants: float) -> Tensor:
    if not has_windows(color):
        return NotImplemented
    moments = _restricted(dense(color), None)
    return _on_levels(_invert_blocks, color, 13, moments, *each(lam, color), *each(eps, color), *constants)


# Where colours are flat, the rounding of a covariance is a tenth of the ridge. The solution is the same.
coarse_levels.tolerance = 0.3


@program()
def _solve_nodes(
    loads: Value, out: Value, blocks: Value, rows: Value, columns: Value, levels: Value, all_rows: Value,
    tiles: Value, all_nodes: Value, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """Each node's three slopes and offset."""
    n, place, before, nodes, node, own = _own_nodes(rows, columns, levels, all_rows, tiles, SPAN)
    plane = rows * columns
    loads += n * 4 * plane
    block = blocks + (n * all_nodes + before) * 13 + node
    out += (n * all_nodes + before) * 4 + node
    mean = read(block, own), read(block + nodes, own), read(block + 2 * nodes, own)
    plain = _hat_sum(loads + 3 * plane, place, rows, columns)
    r = _hat_sum(loads, place, rows, columns) - mean[0] * plain
    g = _hat_sum(loads + plane, place, rows, columns) - mean[1] * plain
    b = _hat_sum(loads + 2 * plane, place, rows, columns) - mean[2] * plain
    offset = plain * read(block + 3 * nodes, own)
    for c in tl.static_range(3):
        row = block + (4 + 3 * c) * nodes
        slope = read(row, own) * r + read(row + nodes, own) * g + read(row + 2 * nodes, own) * b
        tl.store(out + c * nodes, slope, own)
        offset -= slope * mean[c]
    tl.store(out + 3 * nodes, offset, own)


@triton.jit
def _bilinear(plane: Value, y: Value, x: Value, shift: Value, columns: Value, valid: Value) -> Value:
    """Interpolate between nodes that lie 2^shift apart. On a node, the next one is not read."""
    spacing = 1 << shift
    down = y & (spacing - 1)
    across = x & (spacing - 1)
    corner = plane + ((y >> shift) * columns + (x >> shift))
    right = tl.minimum(across, 1)
    below = tl.minimum(down, 1) * columns
    step = 1 / tl.cast(spacing, tl.float32)
    upper = read(corner, valid)
    lower = read(corner + below, valid)
    upper += (read(corner + right, valid) - upper) * (across * step)
    lower += (read(corner + below + right, valid) - lower) * (across * step)
    return upper + (lower - upper) * (down * step)


@program()
def _add_levels(
    solutions: Value, out: Value, rows: Value, columns: Value, levels: Value, all_nodes: Value,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A program owns BLOCK nodes of level 0."""
    finest = rows * columns
    n, at, valid = flat_block(finest, BLOCK)
    y = at // columns
    x = at % columns
    solutions += n * all_nodes * 4
    offset = tl.zeros((BLOCK,), tl.float32)
    r, g, b = offset, offset, offset
    for level in range(levels):
        nodes = rows * columns
        r += _bilinear(solutions, y, x, level, columns, valid)
        g += _bilinear(solutions + nodes, y, x, level, columns, valid)
        b += _bilinear(solutions + 2 * nodes, y, x, level, columns, valid)
        offset += _bilinear(solutions + 3 * nodes, y, x, level, columns, valid)
        solutions += 4 * nodes
        rows = rows // 2 + 1
        columns = columns // 2 + 1
    sums = r, g, b, offset
    for k in tl.static_range(4):
        tl.store(out + (n * 4 + k) * finest + at, sums[k], valid)


@program()
def _correct_pixels(
    model: Value, residual: Value, mask: Value, color: Value, jacobi: Value, out: Value, partial: Value,
    pixels: Value, width: Value, nodes: Value, columns: Value, parts: Value, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The levels' model applied to the colour, plus Jacobi's step; and its product with the residual."""
    n, part = own_part(parts)
    model += n * 4 * nodes
    total = tl.zeros((BLOCK,), tl.float32)
    for start in range(part * BLOCK, pixels, parts * BLOCK):
        at = start + tl.arange(0, BLOCK)
        valid = at < pixels
        y = at // width
        x = at % width
        r = read(residual + n * pixels + at, valid)
        z = r * read(jacobi + n * pixels + at, valid) + _bilinear(model + 3 * nodes, y, x, 2, columns, valid)
        pixel = colors(color, n, pixels, at, valid, 3)
        for c in tl.static_range(3):
            z += _bilinear(model + c * nodes, y, x, 2, columns, valid) * pixel[c]
        z = tl.where(unmasked(mask, n * pixels + at, valid), z, 0.0)
        tl.store(out + n * pixels + at, z, valid)
        total += r * z
    tl.store(partial + tl.program_id(0), tl.sum(total))


def correct(
    residual: Tensor, mask: Tensor | None, color: Tensor, jacobi: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """The estimated error z, and the parts of r·z."""
    residual = dense(residual)
    color = dense(color)
    loads = _restricted(color, residual)
    solutions = _on_levels(_solve_nodes, color, 4, loads, dense(levels))
    model = empty(loads, 4)
    rows, columns = model.shape[-2:]
    count = len(level_shapes(*color.shape[-2:]))
    programs = len(model) * cdiv(area(model), _SPAN)
    launch(_add_levels, programs, solutions, model, rows, columns, count, solutions.shape[1] // 4, _SPAN)
    out = empty(residual, 1)
    partial = empty(residual, 1, 1, parts(residual))
    given = model, residual, dense(mask), color, dense(jacobi)
    sizes = area(out), out.shape[-1], area(model), columns, parts(out), BLOCK
    launch(_correct_pixels, partial.numel(), *given, out, partial, *sizes, num_warps=8)
    return out, partial


@kernel
def precondition(
    residual: Tensor, mask: Tensor | None, color: Tensor, jacobi: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    if not has_windows(residual):
        return NotImplemented
    error, partial = correct(residual, mask, color, jacobi, levels)
    return error, partial.sum(-1, keepdim=True)
