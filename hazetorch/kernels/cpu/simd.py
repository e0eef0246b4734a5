"""Vectors of `LANES` floats as a Numba type.

A compiler will not vectorise a running sum, and gives up on loops over many arrays that might overlap.
Arithmetic mixes vectors and numbers, comparing gives vectors of 0 and 1, and `load` and `store` stop at the
ends of the row.

An `@intrinsic` gets the types of its arguments. It returns a signature, and a function that emits code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8
_IS_NATIVE = config.ENABLE_AVX and config.CPU_NAME is None and config.CPU_FEATURES is None
_HAS_PERMUTE = _IS_NATIVE and binding.get_host_cpu_features().get("avx2")
_PERMUTE = "llvm.x86.avx2.permps" if LANES == 8 else "llvm.x86.avx512.permvar.sf.512"
_INDEX = ir.IntType(32)
_CONTRACT = ("contract",)


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"{dtype}x{LANES}")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _like(value: Any, element: Any) -> Any:
    return ir.VectorType(element, value.type.count)


def _pick(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Select lanes from the concatenation of two vectors."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, LANES)(list(lanes)))


def _splat(builder: Any, value: Any) -> Any:
    zero = ir.VectorType(value.type, LANES)(None)
    return _pick(builder, builder.insert_element(zero, value, _INDEX(0)), zero, [0] * LANES)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if not isinstance(source, Vector):
        return _splat(builder, context.cast(builder, value, source, target.dtype))
    change = builder.fpext if target.dtype == types.float64 else builder.fptrunc
    return value if source == target else change(value, context.get_value_type(target))


def _widest(*kinds: Any) -> Vector | None:
    return max((x for x in kinds if isinstance(x, Vector)), key=lambda x: x.dtype.bitwidth, default=None)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for an operation whose operands all take the type of its result."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, signature.return_type) for pair in pairs))

    return generate


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a, b: _widest(a, b))
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(_lanewise(emit))


def _arithmetic(name: str, instruction: str) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        _define(function, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_CONTRACT))


def _comparison(function: Callable[..., Any], sign: str) -> None:
    _define(function, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), a.type))


_arithmetic("add", "fadd")
_arithmetic("sub", "fsub")
_arithmetic("mul", "fmul")
_arithmetic("truediv", "fdiv")
_comparison(operator.lt, "<")
_comparison(operator.le, "<=")
_comparison(operator.gt, ">")
_comparison(operator.ge, ">=")
# As in Python, a NaN in the first argument propagates.
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))


@intrinsic
def where(_: Any, test: Any, yes: Any, no: Any) -> Any:
    def select(builder: Any, flags: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", flags, flags.type(None)), first, second)

    kind: Any = _widest(test, yes, no)
    return kind(test, yes, no), _lanewise(select)


@intrinsic
def cast(_: Any, value: Any, like: Any) -> Any:
    """A number or a vector, as a vector whose elements have the type of the number `like`."""
    kind = Vector(like)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[0], value, kind)

    return kind(value, like), generate


@intrinsic
def fill(_: Any, value: Any) -> Any:
    """A number in every lane of a float32 vector."""
    return Vector(types.float32)(value), _lanewise(lambda builder, lanes: lanes)


@intrinsic
def root(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return value(value), generate


@intrinsic
def running(_: Any, value: Any, before: Any) -> Any:
    """The running sum of the lanes, on top of the last lane of `before`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, earlier = args
        step = 1
        while step < LANES:
            shifted = _pick(builder, sums.type(None), sums, range(LANES - step, 2 * LANES - step))
            sums = builder.fadd(sums, shifted)
            step *= 2
        return builder.fadd(sums, _pick(builder, earlier, earlier, [LANES - 1] * LANES))

    return value(value, value), generate


def _shuffle(lanes: Any) -> Any:
    @intrinsic
    def shuffle(_: Any, first: Any, second: Any) -> Any:
        return first(first, second), _lanewise(lambda builder, a, b: _pick(builder, a, b, lanes))

    return shuffle


# From the concatenation of two vectors: the even lanes, and the odd ones.
evens = _shuffle(range(0, 2 * LANES, 2))
odds = _shuffle(range(1, 2 * LANES, 2))
# Interleave the lanes of two vectors: of their first halves, and of their second halves.
_IN_TURN = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
zip_low = _shuffle(_IN_TURN[:LANES])
zip_high = _shuffle(_IN_TURN[LANES:])


@intrinsic
def last(_: Any, value: Any) -> Any:
    """The last lane in every lane."""
    return value(value), _lanewise(lambda builder, lanes: _pick(builder, lanes, lanes, [LANES - 1] * LANES))


@intrinsic
def permute(_: Any, value: Any, places: Any, start: Any) -> Any:
    """The lanes of `value` that the int32 `places[start : start + LANES]` name."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = access(context, builder, places, args[1], [args[2]], checked=False)
        lanes = args[0]
        if _HAS_PERMUTE:  # LLVM does not find it by itself
            kind = ir.FunctionType(lanes.type, [lanes.type, chosen.type])
            function = cgutils.get_or_insert_function(builder.module, kind, _PERMUTE)
            return builder.call(function, [lanes, chosen])
        for lane in map(_INDEX, range(LANES)):
            element = builder.extract_element(args[0], builder.extract_element(chosen, lane))
            lanes = builder.insert_element(lanes, element, lane)
        return lanes

    return value(value, places, start), generate


@intrinsic
def gather(_: Any, values: Any, places: Any, start: Any, offset: Any) -> Any:
    """`values[places[start : start + LANES] + offset]` for float32 and int32 rows, with no check."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, table = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1))
        row = builder.gep(row, [args[3]])
        lanes = ir.VectorType(ir.FloatType(), LANES)(None)
        for lane in range(LANES):
            place = builder.load(builder.gep(table, [builder.add(args[2], args[2].type(lane))]))
            lanes = builder.insert_element(lanes, builder.load(builder.gep(row, [place])), _INDEX(lane))
        return lanes

    return Vector(types.float32)(values, places, start, offset), generate


def _totals(builder: Any, vectors: list[Any]) -> Any:
    """The total of each of `LANES` vectors, as one vector."""
    step = 1
    while len(vectors) > 1:
        own = [i + LANES * bool(i & step) for i in range(LANES)]
        partners = [lane ^ step for lane in own]
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.fadd(_pick(builder, *two, own), _pick(builder, *two, partners)) for two in pairs]
        step *= 2
    return vectors[0]


@intrinsic
def dots(_: Any, rows: Any, k: Any, firsts: Any, weights: Any, j: Any) -> Any:
    """`weights[cell] @ rows[k, firsts[cell] :]` for the `LANES` cells from `j`, with no check."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = context.get_value_type(types.intp)
        plane, start = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 4))
        table = context.make_array(firsts)(context, builder, args[2]).data
        taps = cgutils.unpack_tuple(builder, context.make_array(weights)(context, builder, args[3]).shape)[1]
        cells = [builder.add(start, index(lane)) for lane in range(LANES)]
        places = [builder.sext(builder.load(builder.gep(table, [cell])), index) for cell in cells]

        def product(lane: int, tap: Any) -> Any:
            at = [plane, builder.add(places[lane], tap)]
            values = access(context, builder, rows, args[0], at, checked=False)
            shares = access(context, builder, weights, args[3], [cells[lane], tap], checked=False)
            return builder.fmul(values, shares, flags=_CONTRACT)

        sums = [cgutils.alloca_once_value(builder, product(lane, index(0))) for lane in range(LANES)]
        with cgutils.for_range_slice(builder, index(LANES), taps, index(LANES)) as (tap, _):
            for lane, own in enumerate(sums):
                builder.store(builder.fadd(builder.load(own), product(lane, tap), flags=_CONTRACT), own)
        return _totals(builder, [builder.load(own) for own in sums])

    return Vector(types.float32)(rows, k, firsts, weights, j), generate


@intrinsic
def differing(_: Any, first: Any, second: Any) -> Any:
    """A bit for each lane, set where the vectors differ or hold NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(first, second), generate


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lanes = args[0]
            step = LANES // 2
            while step:
                partners = _pick(builder, lanes, lanes, (i ^ step for i in range(LANES)))
                lanes = combine(builder, lanes, partners)
                step //= 2
            return builder.extract_element(lanes, _INDEX(0))

        return value.dtype(value), generate

    return reduce


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
peak = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _masked(builder: Any, pointer: Any, element: str, x: Any, width: Any, value: Any) -> Any:
    """Load, or with a `value` store, only the lanes that lie within the row."""
    steps = ir.VectorType(_INDEX, LANES)(list(range(LANES)))
    places = builder.add(_splat(builder, builder.trunc(x, _INDEX)), steps)
    valid = builder.icmp_unsigned("<", places, _splat(builder, builder.trunc(width, _INDEX)))
    vector = pointer.type.pointee
    owners = [lane * LANES // vector.count for lane in range(vector.count)]  # of interleaved channels
    valid = builder.shuffle_vector(valid, valid, ir.VectorType(_INDEX, vector.count)(owners))
    alignment = _INDEX(1)

    def call(action: str, result: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(result, [operand.type for operand in operands])
        name = f"llvm.masked.{action}.v{vector.count}{element}.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    if value is None:
        return call("load", vector, pointer, alignment, valid, vector(None))
    return call("store", ir.VoidType(), value, pointer, alignment, valid)


def access(
    context: Any, builder: Any, kind: Any, values: Any, index: list[Any], value: Any = None, *,
    checked: bool = True, channels: int = 1,
) -> Any:  # fmt: skip
    """Read the lanes at an index, or write `value` there. Each lane has `channels` adjacent elements."""
    assert (kind.layout == "C") == (channels == 1) and len(index) == kind.ndim
    array = context.make_array(kind)(context, builder, values)
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES * channels)
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    pointer = builder.bitcast(first, vector.as_pointer())

    def plain() -> Any:
        return builder.load(pointer, align=1) if value is None else builder.store(value, pointer, align=1)

    if not checked:
        return plain()
    x = index[-1]
    width = cgutils.unpack_tuple(builder, array.shape)[-1]
    starts = builder.sub(width, x.type(LANES - 1))  # the number of places where a whole vector can start
    starts = builder.select(builder.icmp_signed(">", starts, x.type(0)), starts, x.type(0))
    element = "i8" if kind.dtype == types.uint8 else f"f{kind.dtype.bitwidth}"
    branches = []
    with builder.if_else(builder.icmp_unsigned("<", x, starts), likely=True) as (whole, ragged):
        with whole:
            branches.append((plain(), builder.block))
        with ragged:
            branches.append((_masked(builder, pointer, element, x, width, value), builder.block))
    if value is not None:
        return None
    result = builder.phi(vector)
    for loaded, block in branches:
        result.add_incoming(loaded, block)
    return result


def vector_type(array: Any) -> Vector:
    return Vector(types.float32 if array.dtype == types.uint8 else array.dtype)


def as_floats(builder: Any, lanes: Any) -> Any:
    is_bytes = isinstance(lanes.type.element, ir.IntType)
    return builder.uitofp(lanes, _like(lanes, ir.FloatType())) if is_bytes else lanes


def rounded(builder: Any, lanes: Any) -> Any:
    """Values in [0, 255] as words whose low three bytes hold the nearest integer. Adding 2²³ does that."""
    return builder.bitcast(builder.fadd(lanes, lanes.type([2.0**23] * LANES)), _like(lanes, _INDEX))


def as_stored(builder: Any, array: Any, lanes: Any) -> Any:
    if array.dtype != types.uint8:
        return lanes
    return builder.trunc(rounded(builder, lanes), _like(lanes, ir.IntType(8)))


def _index(context: Any, builder: Any, kinds: Any, index: Any) -> list[Any]:
    pairs = zip(cgutils.unpack_tuple(builder, index), kinds, strict=True)
    return [context.cast(builder, *pair, types.intp) for pair in pairs]


def _loader(checked: bool) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            at = _index(context, builder, index, args[1])
            return as_floats(builder, access(context, builder, array, args[0], at, checked=checked))

        return vector_type(array)(array, index), generate

    return load


def _storer(checked: bool) -> Any:
    @intrinsic
    def store(_: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            at = _index(context, builder, index, args[1])
            lanes = as_stored(builder, array, _convert(context, builder, args[2], value, vector_type(array)))
            access(context, builder, array, args[0], at, lanes, checked=checked)

        return types.void(array, index, value), generate

    return store


# `array[..., x : x + LANES]`, for an index that ends in x. Beyond the row, `load` gives 0 and `store` does
# nothing. Bytes are read as float32; to be stored as bytes, values must lie in [0, 255], and are rounded.
load = _loader(True)
store = _storer(True)
# The same without the check, for scratch arrays that were made with room for whole vectors.
get = _loader(False)
put = _storer(False)
