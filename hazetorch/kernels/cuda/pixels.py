"""Blocks of pixels as three colours. A grey image reads as three equal channels."""

import triton
import triton.language as tl

from ..geometry import BT601
from .runtime import Value, read, write

# These must be the right operand of a product, or Triton's interpreter treats the product as a constant.
RED, GREEN, BLUE = map(tl.constexpr, BT601)


@triton.jit
def colors(image: Value, n: Value, pixels: Value, at: Value, valid: Value, C: tl.constexpr) -> Value:
    first = image + n * C * pixels + at
    step = C // 2 * pixels
    return read(first, valid), read(first + step, valid), read(first + step + step, valid)


@triton.jit
def write_colors(
    out: Value, n: Value, pixels: Value, at: Value, valid: Value, r: Value, g: Value, b: Value,
    C: tl.constexpr,
) -> None:  # fmt: skip
    write(out + n * C * pixels + at, r, valid)
    if C > 1:
        write(out + (n * C + 1) * pixels + at, g, valid)
        write(out + (n * C + 2) * pixels + at, b, valid)


@triton.jit
def grey_of(r: Value, g: Value, b: Value) -> Value:
    return r * RED + g * GREEN + b * BLUE
