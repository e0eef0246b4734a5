"""Window sums along a row, four at a time. A compiler will not vectorise a running sum by itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .runtime import jit

LANES = 4


@intrinsic
def _scan(_: Any, row: Any, size: Any, start: Any, out: Any) -> Any:
    """`out = start + cumsum(row[size:] − row)`: each value is the one four before it plus four changes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), LANES), args[1].type
        source, target = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 3))

        def at(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        def pick(first: Any, second: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(lanes))

        zero = vector(None)
        initial = pick(builder.insert_element(zero, args[2], index(0)), zero, [0] * LANES)
        last_ones, last_twos, total = (cgutils.alloca_once_value(builder, v) for v in (zero, zero, initial))
        with cgutils.for_range_slice(builder, index(0), target.nitems, index(LANES)) as (x, _):
            ones = builder.fsub(*(builder.load(at(source, i), align=8) for i in (builder.add(x, args[1]), x)))
            twos = builder.fadd(ones, pick(builder.load(last_ones), ones, [3, 4, 5, 6]))
            fours = builder.fadd(twos, pick(builder.load(last_twos), twos, [2, 3, 4, 5]))
            sums = builder.fadd(builder.load(total), fours)
            for value, place in ((ones, last_ones), (twos, last_twos), (sums, total), (sums, at(target, x))):
                builder.store(value, place, align=8)

    return types.void(types.float64[::1], types.intp, types.float64, types.float64[::1]), generate


@jit
def window_sums(row: np.ndarray, size: int, out: np.ndarray) -> None:
    """`out[x] = row[x + 1 : x + 1 + size].sum()` in float64, for `len(out)` a multiple of `LANES`."""
    assert len(out) % LANES == 0 and len(row) >= len(out) + size
    _scan(row, size, row[:size].sum(), out)  # type: ignore[call-arg]
