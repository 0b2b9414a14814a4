"""Explicit SIMD vectors for compiled code: loads, stores and arithmetic lane by lane.

LLVM's vectoriser will not keep 64 partial sums in registers across a loop, which the sweeps and
the products need. These intrinsics say so directly, in portable LLVM vectors. The four arithmetic
operators work on vectors, and a scalar operand is broadcast to every lane.

An `offset` is a flat index into a C-contiguous array. It is not checked.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import binding, ir
from llvmlite.ir import IRBuilder, Value
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import compiled

if TYPE_CHECKING:
    from numba.core.base import BaseContext as Context
    from numba.core.types import Array, Type
    from numba.core.typing import Signature

    Args = Sequence[Value]
    # What an intrinsic returns: its signature, and the function that writes its LLVM code.
    Typed = tuple[Signature, Callable] | None


def _cpu_features() -> str:
    """Return the features that Numba compiles for, such as "+avx2,+fma"."""
    try:
        features = config.CPU_FEATURES
        return binding.get_host_cpu_features().flatten() if features is None else features
    except RuntimeError:  # LLVM cannot tell on this system.
        return ""


def has_fma(triple: str, features: str) -> bool:
    """Whether a target has fused multiply-adds. Every 64-bit Arm has, though LLVM may list none."""
    return triple.startswith(("aarch64", "arm64")) or "+fma" in features or "+neon" in features


# The usual vector is two registers, so that six vectors of sums fit beside their operands.
VECTOR_BYTES = 128 if "+avx512f" in _cpu_features() else 64
# A wide vector has enough independent sums to hide the latency of a multiply-add.
WIDE_BYTES = 256
# Without fused multiply-adds, BLAS, which picks its code at run time, has the faster products.
HAS_FMA = has_fma(binding.get_process_triple(), _cpu_features())
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for `lanes` numbers of one `dtype`.

    LLVM keeps a vector in registers across a loop only if its length is a power of two. Any other
    is therefore an array of *groups* of 8 lanes, which serves loads, stores and arithmetic.
    """

    def __init__(self, dtype: Type, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.n_groups = 1 if lanes.bit_count() == 1 else lanes // 8
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        group = ir.VectorType(element, vector.lanes // vector.n_groups)
        kind = group if vector.n_groups == 1 else ir.ArrayType(group, vector.n_groups)
        super().__init__(manager, vector, kind)


# Pieces of LLVM code, from which the intrinsics are written.


def itemsize_of(array: Any) -> int:
    return array.dtype.bitwidth // 8


def address_of(context: Context, builder: IRBuilder, kind: Any, array: Value, at: Value) -> Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def emit_load(builder: IRBuilder, address: Value, kind: ir.VectorType) -> Value:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4)


def emit_store(builder: IRBuilder, address: Value, value: Value) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


def emit_fma(builder: IRBuilder, x: Value, y: Value, z: Value) -> Value:
    return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])


def emit_prefetch(builder: IRBuilder, address: Value) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])


def broadcast(context: Context, builder: IRBuilder, x: Value, kind: Type, like: Vector) -> Value:
    """Return x, whose Numba type is `kind`, as a vector of the type `like`."""
    if isinstance(kind, Vector):
        return x
    lanes = like.lanes // like.n_groups
    blank = ir.Constant(context.get_value_type(Vector(like.dtype, lanes)), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, x, kind, like.dtype), _INT32(0))
    return _from_groups(builder, [_shuffle(builder, first, blank, [0] * lanes)] * like.n_groups)


def _groups(builder: IRBuilder, x: Value) -> list[Value]:
    return cgutils.unpack_tuple(builder, x) if isinstance(x.type, ir.ArrayType) else [x]


def _from_groups(builder: IRBuilder, groups: list[Value]) -> Value:
    return groups[0] if len(groups) == 1 else cgutils.pack_array(builder, groups)


def _groups_of_8(builder: IRBuilder, x: Value) -> list[Value]:
    if isinstance(x.type, ir.ArrayType):
        return _groups(builder, x)
    return [_shuffle(builder, x, x, range(at, at + 8)) for at in range(0, x.type.count, 8)]


def _shuffle(builder: IRBuilder, first: Value, second: Value, lanes: Sequence[int]) -> Value:
    indices = ir.Constant(ir.VectorType(_INT32, len(lanes)), [*lanes])
    return builder.shuffle_vector(first, second, indices)


def _constant(kind: ir.VectorType, number: float) -> Value:
    return ir.Constant(kind, [number] * kind.count)


# Loads and stores.


def _load(array: Array, lanes: int, *more_arguments: Type) -> Typed:
    vector = Vector(array.dtype, lanes)

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> Value:
        address = address_of(context, builder, array, args[0], args[1])
        return emit_load(builder, address, context.get_value_type(vector))

    return vector(array, types.intp, *more_arguments), build


def _load_partial(array: Array, lanes: int) -> Typed:
    """Write a load that goes through a zeroed buffer if fewer than `lanes` numbers are left."""
    vector = Vector(array.dtype, lanes)

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> Value:
        address, count = address_of(context, builder, array, args[0], args[1]), args[2]
        kind = context.get_value_type(vector)
        is_partial = builder.icmp_signed("<", count, count.type(lanes))
        buffer = builder.bitcast(cgutils.alloca_once(builder, kind), address.type)
        with builder.if_then(is_partial, likely=False):
            emit_store(builder, buffer, ir.Constant(kind, None))
            cgutils.raw_memcpy(builder, buffer, address, count, itemsize_of(array))
        return emit_load(builder, builder.select(is_partial, buffer, address), kind)

    return vector(array, types.intp, types.intp), build


@intrinsic
def load_vector(_: Any, array: Array, offset: Type) -> Typed:
    return _load(array, VECTOR_BYTES // itemsize_of(array))


@intrinsic
def load_wide(_: Any, array: Array, offset: Type) -> Typed:
    return _load(array, WIDE_BYTES // itemsize_of(array))


@intrinsic
def load8(_: Any, array: Array, offset: Type) -> Typed:
    return _load(array, 8)


@intrinsic
def load_packed(_: Any, array: Array, offset: Type, lanes8: types.UniTuple) -> Typed:
    """Load ``8 * len(lanes8)`` numbers. The length of a tuple is known when compiling."""
    return _load(array, 8 * len(lanes8), lanes8)


@intrinsic
def load_partial(_: Any, array: Array, offset: Type, count: Type) -> Typed:
    """Load at most `count` numbers into a vector, and fill the other lanes with zeros."""
    return _load_partial(array, VECTOR_BYTES // itemsize_of(array))


@intrinsic
def load_wide_partial(_: Any, array: Array, offset: Type, count: Type) -> Typed:
    return _load_partial(array, WIDE_BYTES // itemsize_of(array))


@intrinsic
def store(_: Any, array: Array, offset: Type, vector: Vector) -> Typed:
    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> None:
        emit_store(builder, address_of(context, builder, array, args[0], args[1]), args[2])

    return types.none(array, types.intp, vector), build


@intrinsic
def store_partial(_: Any, array: Array, offset: Type, vector: Vector, count: Type) -> Typed:
    """Store at most the first `count` lanes."""

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> None:
        address, value, count = address_of(context, builder, array, args[0], args[1]), *args[2:]
        is_partial = builder.icmp_signed("<", count, count.type(vector.lanes))
        buffer = builder.bitcast(cgutils.alloca_once(builder, value.type), address.type)
        emit_store(builder, builder.select(is_partial, buffer, address), value)
        with builder.if_then(is_partial, likely=False):
            cgutils.raw_memcpy(builder, address, buffer, count, itemsize_of(array))

    return types.none(array, types.intp, vector, types.intp), build


@intrinsic
def prefetch(_: Any, array: Array, offset: Type, n_lines: types.IntegerLiteral) -> Typed:
    """Ask for cache lines ahead of their use. They may lie beyond the array.

    The hardware's prefetcher cannot follow as many streams as a factor has rows.
    """
    if not isinstance(n_lines, types.IntegerLiteral):
        return None

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> None:
        address = address_of(context, builder, array, args[0], args[1])
        address = builder.bitcast(address, cgutils.voidptr_t)
        for line in range(n_lines.literal_value):
            emit_prefetch(builder, builder.gep(address, [_INT32(64 * line)]))

    return types.none(array, types.intp, n_lines), build


@intrinsic
def transpose8(
    _: Any, out: Array, out_offset: Type, out_stride: Type, array: Array, offset: Type, stride: Type
) -> Typed:
    """Transpose an 8 x 8 square of `array` into `out`. A stride is the distance between rows."""

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> None:
        """Swap each of the three bits of a row's number with that bit of the lane's number."""

        def row(kind: Array, i: int, array: Value, offset: Value, stride: Value) -> Value:
            first = builder.add(offset, builder.mul(stride, stride.type(i)))
            return address_of(context, builder, kind, array, first)

        kind = context.get_value_type(Vector(array.dtype, 8))
        rows = [emit_load(builder, row(array, i, *args[3:]), kind) for i in range(8)]
        for bit in (1, 2, 4):
            low = [8 + lane - bit if lane & bit else lane for lane in range(8)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], [lane + (i & bit) for lane in low])
                for i in range(8)
            ]
        for i in range(8):
            emit_store(builder, row(out, i, *args[:3]), rows[i])

    return types.none(out, types.intp, types.intp, array, types.intp, types.intp), build


@intrinsic
def _address(_: Any, array: Array) -> Typed:
    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> Value:
        integer = context.get_value_type(types.intp)
        return builder.ptrtoint(address_of(context, builder, array, args[0], integer(0)), integer)

    return types.intp(array), build


@compiled
def scratch_array(like: np.generic, size: int) -> np.ndarray:
    """Return an uninitialised array of the type of the number `like`, aligned to a cache line."""
    raw = np.empty(size + 16, type(like))
    start = (-_address(raw) & 63) // raw.itemsize
    return raw[start : start + size]


def aligned_empty(size: int, dtype: np.dtype) -> np.ndarray:
    """Do `scratch_array` by NumPy, which asks for huge pages and does not release the GIL."""
    raw = np.empty(size + 16, dtype)
    return raw[-raw.ctypes.data % 64 // raw.itemsize :][:size]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


# Arithmetic.


def _emit_lanewise(
    operation: Callable[..., Value],
    context: Context,
    builder: IRBuilder,
    signature: Signature,
    args: Args,
) -> Value:
    """Apply `operation` to the builder and every argument as a vector, a group at a time."""
    vector = next(kind for kind in signature.args if isinstance(kind, Vector))
    pairs = zip(args, signature.args, strict=True)
    operands = [_groups(builder, broadcast(context, builder, *pair, vector)) for pair in pairs]
    results = [operation(builder, *group) for group in zip(*operands, strict=True)]
    is_sum = not isinstance(signature.return_type, Vector)
    return reduce(builder.fadd, results) if is_sum else _from_groups(builder, results)


def _lanewise(operation: Callable[..., Value], *kinds: Type, result: Type | None = None) -> Typed:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))
    return (result or vector)(*kinds), partial(_emit_lanewise, operation)


def _define_operator(symbol: Callable, instruction: str) -> None:
    """Let a Python operator apply an LLVM instruction to two vectors, or a vector and a number."""

    def typer(a: Type, b: Type) -> Type | None:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def build(context: Context, builder: IRBuilder, signature: Signature, args: Args) -> Value:
        return _emit_lanewise(getattr(IRBuilder, instruction), context, builder, signature, args)

    type_callable(symbol)(lambda context: typer)
    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(symbol, *kinds)(build)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _where_above(builder: IRBuilder, x: Value, y: Value, then: Value, otherwise: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", x, y), then, otherwise)


def _maximum(builder: IRBuilder, x: Value, y: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", y, x), y, x)


def _minimum(builder: IRBuilder, x: Value, y: Value) -> Value:
    return builder.select(builder.fcmp_ordered("<", y, x), y, x)


@intrinsic
def fma(_: Any, a: Type, b: Type, c: Type) -> Typed:
    """Return ``a * b + c``."""
    return _lanewise(emit_fma, a, b, c)


@intrinsic
def zero_like(_: Any, a: Type) -> Typed:
    return _lanewise(lambda builder, x: ir.Constant(x.type, None), a)


@intrinsic
def maximum(_: Any, a: Type, b: Type) -> Typed:
    """Return the larger of a and b. NaN in `a` stays, as it does in `minimum` and `keep_above`."""
    return _lanewise(_maximum, a, b)


@intrinsic
def minimum(_: Any, a: Type, b: Type) -> Typed:
    return _lanewise(_minimum, a, b)


@intrinsic
def keep_above(_: Any, a: Type, threshold: Type) -> Typed:
    """Return `a`, with 0 wherever it is at most the `threshold`."""

    def operation(builder: IRBuilder, x: Value, y: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<=", x, y), ir.Constant(x.type, None), x)

    return _lanewise(operation, a, threshold)


@intrinsic
def where_above(_: Any, a: Type, threshold: Type, then: Type, otherwise: Type) -> Typed:
    """Return ``np.where(a > threshold, then, otherwise)``."""
    return _lanewise(_where_above, a, threshold, then, otherwise)


@intrinsic
def count_above(_: Any, a: Type, threshold: Type) -> Typed:
    def operation(builder: IRBuilder, x: Value, y: Value) -> Value:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, y), ir.IntType(x.type.count))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return _lanewise(operation, a, threshold, result=types.int64)


@intrinsic
def dot8(
    _: Any, a: Vector, array: Array, offset: Type, stride: Type, rows: Array, at: Type
) -> Typed:
    """Return the 8 inner products of `a` with the vectors at ``offset + stride * rows[at + i]``.

    Summing the lanes of 8 vectors together takes a third of the shuffles of summing each.
    """

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> Value:
        """Halve the number of vectors three times, by adding neighbouring lanes."""
        vector, values, first, step, numbers, position = args
        kind, sums = context.get_value_type(Vector(a.dtype, 8)), []
        for i in range(8):
            row = address_of(context, builder, rows, numbers, builder.add(position, step.type(i)))
            start = builder.add(
                first, builder.mul(builder.zext(builder.load(row), step.type), step)
            )
            total = ir.Constant(kind, [-0.0] * 8)
            for lane, group in zip(
                range(0, a.lanes, 8), _groups_of_8(builder, vector), strict=True
            ):
                address = address_of(
                    context, builder, array, values, builder.add(start, step.type(lane))
                )
                total = emit_fma(builder, group, emit_load(builder, address, kind), total)
            sums.append(total)
        neighbours = [0, 2, 8, 10, 4, 6, 12, 14]
        for lanes, distance in (neighbours, 1), (neighbours, 1), ([0, 1, 2, 3, 8, 9, 10, 11], 4):
            others = [lane + distance for lane in lanes]
            pairs = zip(sums[::2], sums[1::2], strict=True)
            sums = [
                builder.fadd(_shuffle(builder, x, y, lanes), _shuffle(builder, x, y, others))
                for x, y in pairs
            ]
        return sums[0]

    return Vector(a.dtype, 8)(a, array, types.intp, types.intp, rows, types.intp), build


def _sum_lanes(builder: IRBuilder, x: Value) -> Value:
    while (half := x.type.count // 2) > 0:
        low, high = (_shuffle(builder, x, x, range(at, at + half)) for at in (0, half))
        x = builder.fadd(low, high)
    return builder.extract_element(x, _INT32(0))


@intrinsic
def sum_lanes(_: Any, a: Vector) -> Typed:
    return _lanewise(_sum_lanes, a, result=a.dtype)


@intrinsic
def sum_lanes64(_: Any, a: Vector) -> Typed:
    """Return the sum of the lanes, added in float64."""

    def operation(builder: IRBuilder, x: Value) -> Value:
        return _sum_lanes(builder, builder.fpext(x, ir.VectorType(ir.DoubleType(), a.lanes)))

    return _lanewise(operation, a, result=types.float64)


@intrinsic
def sqrt(_: Any, a: Vector) -> Typed:
    def operation(builder: IRBuilder, x: Value) -> Value:
        name = f"llvm.sqrt.v{a.lanes}{x.type.element.intrinsic_name}"
        kind = ir.FunctionType(x.type, [x.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])

    return _lanewise(operation, a)


def _polynomial(builder: IRBuilder, x: Value, coefficients: Sequence[float]) -> Value:
    value = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = emit_fma(builder, value, x, _constant(x.type, coefficient))
    return value


def _float_format(x: Value) -> tuple[np.finfo, ir.VectorType]:
    """Return the format of the lanes of x, and the vector type of integers of the same size."""
    info = np.finfo(np.float32 if x.type.element == ir.FloatType() else np.float64)
    return info, ir.VectorType(ir.IntType(info.bits), x.type.count)


def _log(builder: IRBuilder, x: Value) -> Value:
    """Split x as 2^e (1 + f), with 1 + f within a factor √2 of 1, and use a polynomial in f."""
    info, integers = _float_format(x)
    bits, shift = builder.bitcast(x, integers), _constant(integers, info.nmant)
    lowest = np.array(0.5**0.5, info.dtype).view(f"i{info.bits // 8}").item()
    e = builder.ashr(builder.sub(bits, _constant(integers, lowest)), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(e, shift)), x.type)
    f = builder.fsub(mantissa, _constant(x.type, 1.0))
    if info.bits == 32:
        interval = 0.5**0.5 - 1, 2**0.5 - 1
        fit = np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, 7, interval)
        coefficients = fit.convert(kind=np.polynomial.Polynomial).coef.real.tolist()
        series = _polynomial(builder, f, coefficients)
    else:  # log(1 + f) = 2 artanh(f / (f + 2)).
        f = builder.fdiv(f, builder.fadd(f, _constant(x.type, 2.0)))
        series = _polynomial(builder, builder.fmul(f, f), [2 / n for n in range(1, 21, 2)])
    e = builder.sitofp(builder.trunc(e, ir.VectorType(_INT32, integers.count)), x.type)
    return emit_fma(builder, e, _constant(x.type, math.log(2)), builder.fmul(f, series))


def _exp(builder: IRBuilder, x: Value) -> Value:
    """Split x as e log 2 + f, and use Taylor's series in f. The result saturates."""
    (info, integers), floats = _float_format(x), x.type
    int32s = ir.VectorType(_INT32, integers.count)
    bound = (info.maxexp - 3) * math.log(2)
    x = _minimum(builder, _maximum(builder, x, _constant(floats, -bound)), _constant(floats, bound))
    bias = _constant(floats, info.maxexp + 0.5)  # With it, truncation rounds to the nearest.
    biased = emit_fma(builder, x, _constant(floats, 1 / math.log(2)), bias)
    e = builder.sub(builder.fptosi(biased, int32s), _constant(int32s, info.maxexp))
    f = emit_fma(builder, builder.sitofp(e, floats), _constant(floats, -math.log(2)), x)
    n_terms = 7 if info.bits == 32 else 13
    series = _polynomial(builder, f, [1 / math.factorial(n) for n in range(n_terms)])
    power = builder.shl(builder.sext(e, integers), _constant(integers, info.nmant))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), power), floats)


@intrinsic
def log(_: Any, a: Vector) -> Typed:
    """Return the logarithm. It is finite for any argument, so it hides NaN and infinity."""
    return _lanewise(_log, a)


@intrinsic
def exp(_: Any, a: Vector) -> Typed:
    return _lanewise(_exp, a)
