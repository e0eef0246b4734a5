"""Loading and storing the three channels of a vector of pixels, in planar or interleaved memory.

An image is `(N, C, H, W)`. One that is not C-contiguous must be interleaved RGB, from `runtime.pixels`.
The layout is part of an array's type, so the choice is made at compile time.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import LANES, access, as_floats, as_stored, rounded, vector_type

_INDEX = ir.IntType(32)


def _shuffled(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def _indices(context: Any, builder: Any, signature: Any, args: Any) -> list[list[Any]]:
    """The index of each channel. A grey image's one channel stands for all three."""
    n, y, x = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2, 3))
    shape = context.make_array(signature.args[0])(context, builder, args[0]).shape
    last = builder.sub(cgutils.unpack_tuple(builder, shape)[1], n.type(1))
    return [[n, c, y, x] for c in (n.type(0), builder.ashr(last, n.type(1)), last)]


@intrinsic
def load_channels(_: Any, image: Any, n: Any, y: Any, x: Any) -> Any:
    """Like three calls of `load`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        indices = _indices(context, builder, signature, args)
        if image.layout == "C":
            channels = [access(context, builder, image, args[0], index) for index in indices]
        else:
            run = access(context, builder, image, args[0], indices[0], channels=3)
            channels = [_shuffled(builder, run, run, range(c, 3 * LANES, 3)) for c in range(3)]
        return context.make_tuple(builder, signature.return_type, [as_floats(builder, x) for x in channels])

    return types.UniTuple(vector_type(image), 3)(image, n, y, x), generate


def _interleaved_floats(builder: Any, red: Any, green: Any, blue: Any) -> Any:
    first, second = (_shuffled(builder, *pair, range(2 * LANES)) for pair in ((red, green), (blue, blue)))
    return _shuffled(builder, first, second, [i // 3 + i % 3 * LANES for i in range(3 * LANES)])


def _interleaved_bytes(builder: Any, *channels: Any) -> Any:
    """Packing each pixel into one word first takes far fewer shuffles."""
    words, *others = (rounded(builder, lanes) for lanes in channels)
    for shift, other in zip((8, 16), others, strict=True):
        words = builder.or_(words, builder.shl(other, other.type([shift] * LANES)))
    quads = builder.bitcast(words, ir.VectorType(ir.IntType(8), 4 * LANES))
    return _shuffled(builder, quads, quads, [i for i in range(4 * LANES) if i % 4 < 3])


@intrinsic
def store_channels(_: Any, image: Any, n: Any, y: Any, x: Any, pixel: Any) -> Any:
    """Like three calls of `store`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        indices = _indices(context, builder, signature, args)
        channels = cgutils.unpack_tuple(builder, args[4])
        if image.layout == "C":
            for index, lanes in zip(indices, channels, strict=True):
                access(context, builder, image, args[0], index, as_stored(builder, image, lanes))
            return
        interleave = _interleaved_bytes if image.dtype == types.uint8 else _interleaved_floats
        access(context, builder, image, args[0], indices[0], interleave(builder, *channels), channels=3)

    return types.void(image, n, y, x, pixel), generate
