"""The grey-guide filter in two launches, and its gradient in two more; `cpu/guided*.py` have the formulas.

A program owns a tile of one of the source's K planes, as in `box`. `_fit` gives each window's line,
and `_apply` their means. Backward, `_fit` runs again for the gradients of each window's sums, and `_gather`
adds those up for each pixel. Inputs are centred, which keeps small variances in float32.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..backends import Gradients, WithSaved
from .box import ROWS, box_sum, row, sweep, tile, windows
from .runtime import Value, cdiv, dense, each, empty, kernel, option, program, read

_SAMPLES = tl.constexpr(128)


@triton.jit
def _share(areas: Value, at: Value, valid: Value, across: Value, y: Value, height: Value, ry: Value) -> Value:
    """1 / area of the windows centred here, and 0 at masked pixels."""
    if areas is None:
        area = tl.where(valid, across * (tl.minimum(y + ry, height - 1) - tl.maximum(y - ry, 0) + 1), 0.0)
    else:
        area = read(areas + at, valid)
    return tl.where(area > 0.5, 1 / tl.maximum(area, 1.0), 0.0)


@triton.jit
def _across(x: Value, width: Value, rx: Value) -> Value:
    return tl.minimum(x + rx, width - 1) - tl.maximum(x - rx, 0) + 1.0


@triton.jit
def _centre(plane: Value, areas: Value, first: Value, pixels: Value) -> Value:
    """The mean of a few pixels that are spread over a plane, without masked and non-finite ones."""
    at = tl.arange(0, _SAMPLES) * (pixels - 1) // (_SAMPLES - 1)
    values = read(plane + at, at >= 0)
    valid = tl.abs(values) < float("inf")
    if areas is not None:
        valid = valid & (tl.load(areas + first + at) > 0.5)
    return tl.sum(tl.where(valid, values, 0.0)) / tl.maximum(tl.sum(valid.to(tl.float32)), 1.0)


@triton.jit
def _centred(pointer: Value, centre: Value, share: Value) -> Value:
    return tl.where(share > 0, read(pointer, share > 0) - centre, 0.0)


@program()
def _fit(
    guide: Value, source: Value, areas: Value, grad: Value, out: Value, grad_eps: Value, eps: Value,
    EPS: tl.constexpr, K: tl.constexpr, height: Value, width: Value, ry: Value, rx: Value, ROWS: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:  # fmt: skip
    """Each window's slope and offset; or given `grad`, the gradients of its sums of g, p, g² and g·p."""
    plane, top, end, x, inside, own = tile(height, width, rx, ROWS, SPAN)
    pixels = tl.cast(height, tl.int64) * width
    zero = tl.zeros((SPAN,), tl.float32)
    first = plane // K * pixels  # of the guide, which has one plane
    ours = plane * pixels
    guide_centre = _centre(guide + first, areas, first, pixels)
    source_centre = _centre(source + ours, areas, first, pixels)
    reach = _across(x, width, rx)
    across = _across(x - rx, width, rx)
    sum_g = zero
    sum_p = zero
    sum_gg = zero
    sum_gp = zero
    grads = zero
    moments = zero
    grad_eps_sum = zero
    for y in range(tl.maximum(top - 2 * ry, -ry), end):
        for side in tl.static_range(2):  # a row enters before the windows are read, and one leaves after
            near = y + ry - 2 * ry * side
            if (near >= 0) & (near < height) & ((y >= top) | (side == 0)):
                at = row(near, width) + x
                sign = 1 - 2 * side
                share = _share(areas, first + at, inside, reach, near, height, ry)
                g = _centred(guide + first + at, guide_centre, share)
                p = _centred(source + ours + at, source_centre, share)
                sum_g += sign * g
                sum_p += sign * p
                sum_gg += sign * g * g
                sum_gp += sign * g * p
                if grad is not None:
                    grad_value = read(grad + ours + at, share > 0) * share * sign
                    grads += grad_value
                    moments += grad_value * g
            if (y >= top) & (side == 0):
                at = row(y, width) + x - rx
                share = _share(areas, first + at, own, across, y, height, ry)
                g = windows(sum_g, rx) * share
                p = windows(sum_p, rx) * share
                divisor = tl.abs(windows(sum_gg, rx) * share - g * g) + option(eps, EPS, plane // K)
                slope = (windows(sum_gp, rx) * share - g * p) / divisor
                if grad is None:
                    tl.store(out + 2 * ours + at, slope, own)
                    tl.store(out + 2 * ours + pixels + at, p - slope * g, own)
                else:
                    grad_offset = windows(grads, rx)
                    grad_gp = (windows(moments, rx) - grad_offset * g) / divisor
                    grad_gg = -grad_gp * slope
                    grad_eps_sum += tl.where(own, grad_gg, 0.0)
                    grad_g = -grad_offset * slope - grad_gp * p - 2 * grad_gg * g
                    found = grad_g, grad_offset - grad_gp * g, grad_gg, grad_gp
                    for k in tl.static_range(4):
                        tl.store(out + 4 * ours + k * pixels + at, found[k] * share, own)
    if grad_eps is not None:
        tl.store(grad_eps + (plane * tl.cdiv(height, ROWS) + top // ROWS) * width + x - rx, grad_eps_sum, own)


@program()
def _apply(
    guide: Value, source: Value, fits: Value, areas: Value, out: Value, K: tl.constexpr, height: Value,
    width: Value, ry: Value, rx: Value, ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    plane, top, end, x, inside, own = tile(height, width, rx, ROWS, SPAN)
    pixels = tl.cast(height, tl.int64) * width
    across = _across(x - rx, width, rx)
    first = plane // K * pixels
    ours = plane * pixels
    guide_centre = _centre(guide + first, areas, first, pixels)
    source_centre = _centre(source + ours, areas, first, pixels)
    slopes = tl.zeros((SPAN,), tl.float32)
    offsets = tl.zeros((SPAN,), tl.float32)
    fits += 2 * ours + x
    for y in range(tl.maximum(top - 2 * ry, -ry), end):
        enter = fits + row(y + ry, width)
        valid = inside & (y + ry < height)
        slopes += read(enter, valid)
        offsets += read(enter + pixels, valid)
        if y >= top:
            at = row(y, width) + x - rx
            share = _share(areas, first + at, own, across, y, height, ry)
            g = _centred(guide + first + at, guide_centre, share)
            value = (windows(slopes, rx) * g + windows(offsets, rx)) * share + source_centre
            tl.store(out + ours + at, tl.where(share > 0, value, 0.0), own)
            leave = fits + row(y - ry, width)
            valid = inside & (y >= ry)
            slopes -= read(leave, valid)
            offsets -= read(leave + pixels, valid)


@kernel
def grey_guided_filter(
    guide: Tensor, source: Tensor, radius: int, eps: float | Tensor, mask: Tensor | None
) -> WithSaved:
    channels = source.shape[-3]
    g = dense(guide)
    p = dense(source)
    areas = None if mask is None else box_sum.forward(mask.float(), radius)
    if areas is NotImplemented:
        return NotImplemented
    out = empty(source, channels)
    fits = empty(source, 2 * channels)
    areas = None if areas is None else areas.mul_(mask)
    if not sweep(_fit, out, radius, g, p, areas, None, fits, None, *each(eps, source), channels):
        return NotImplemented
    sweep(_apply, out, radius, g, p, fits, areas, out, channels)
    return WithSaved(out, (fits,) if areas is None else (fits, areas))


@program()
def _gather(
    guide: Value, source: Value, areas: Value, grad: Value, fits: Value, grads: Value, grad_guide: Value,
    grad_source: Value, K: tl.constexpr, height: Value, width: Value, ry: Value, rx: Value,
    ROWS: tl.constexpr, SPAN: tl.constexpr,
) -> None:  # fmt: skip
    plane, top, end, x, inside, own = tile(height, width, rx, ROWS, SPAN)
    pixels = tl.cast(height, tl.int64) * width
    across = _across(x - rx, width, rx)
    zero = tl.zeros((SPAN,), tl.float32)
    first = plane // K * pixels
    ours = plane * pixels
    guide_centre = _centre(guide + first, areas, first, pixels)
    source_centre = _centre(source + ours, areas, first, pixels)
    slopes = zero
    grad_g = zero
    grad_p = zero
    grad_gg = zero
    grad_gp = zero
    for y in range(tl.maximum(top - 2 * ry, -ry), end):
        for side in tl.static_range(2):
            near = y + ry - 2 * ry * side
            if (near >= 0) & (near < height) & ((y >= top) | (side == 0)):
                at = row(near, width) + x
                sign = 1 - 2 * side
                slopes += sign * read(fits + 2 * ours + at, inside)
                grad_value = grads + 4 * ours + at
                grad_g += sign * read(grad_value, inside)
                grad_p += sign * read(grad_value + pixels, inside)
                grad_gg += sign * read(grad_value + 2 * pixels, inside)
                grad_gp += sign * read(grad_value + 3 * pixels, inside)
            if (y >= top) & (side == 0):
                at = row(y, width) + x - rx
                cross = windows(grad_gp, rx)
                share = _share(areas, first + at, own, across, y, height, ry)
                g = _centred(guide + first + at, guide_centre, share)
                p = _centred(source + ours + at, source_centre, share)
                total = read(grad + ours + at, share > 0) * share * windows(slopes, rx) + windows(grad_g, rx)
                total = total + 2 * g * windows(grad_gg, rx) + p * cross
                tl.store(grad_guide + ours + at, tl.where(share > 0, total, 0.0), own)
                tl.store(
                    grad_source + ours + at, tl.where(share > 0, windows(grad_p, rx) + g * cross, 0.0), own
                )


@grey_guided_filter.gradient
def grey_guided_filter_gradient(
    grad: Tensor,
    needs: list[str],
    guide: Tensor,
    source: Tensor,
    radius: int,
    eps: float | Tensor,
    mask: Tensor | None,
    fits: Tensor,
    areas: Tensor | None = None,
) -> Gradients:
    channels, height, width = source.shape[-3:]
    given = (dense(guide), dense(source), areas, dense(grad))
    grads = empty(source, 4 * channels)
    grad_guide = empty(source, channels)
    grad_source = empty(source, channels)
    grad_eps = empty(source, channels, cdiv(height, ROWS), width) if "eps" in needs else None
    sweep(_fit, source, radius, *given, grads, grad_eps, *each(eps, source), channels)
    sweep(_gather, source, radius, *given, fits, grads, grad_guide, grad_source, channels)
    return {"guide": grad_guide, "source": grad_source} | ({} if grad_eps is None else {"eps": grad_eps})
