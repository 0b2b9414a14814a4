"""Vector values for compiled code, and their movement to and from arrays.

LLVM's vectoriser will not keep a 64-number accumulator in registers across a loop, and that
is what the sweeps and the products need. These few operations say it directly, in portable LLVM
vectors. Offsets are flat indices into C-contiguous arrays, and are unchecked.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from llvmlite.binding import get_process_triple
from llvmlite.ir import IRBuilder, Value
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.types import Array, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.numpy_support import as_dtype

from ..._runtime.jit import compiled


def has_fma(triple: str, features: str) -> bool:
    """Whether a target has fused multiply-adds. Every 64-bit Arm has, though LLVM may list none."""
    return triple.startswith(("aarch64", "arm64")) or "+fma" in features or "+neon" in features


_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# A strip has enough independent sums to hide the latency of a multiply-add.
WIDE_BYTES = 256
# A band is two registers, so that six bands of sums fit beside their operands.
VECTOR_BYTES = 128 if "+avx512f" in _FEATURES else 64
# Without fused multiply-adds, BLAS, which picks its code as it runs, has the faster products.
HAS_FMA = has_fma(get_process_triple(), _FEATURES)
_INT = ir.IntType(32)

# What an intrinsic returns: its signature and the function that writes its code.
Typed = tuple[Signature, Callable] | None


class Vector(types.Type):
    def __init__(self, dtype: Type, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def itemsize_of(array: Array) -> int:
    return as_dtype(array.dtype).itemsize


def address_of(context: BaseContext, to: IRBuilder, kind: Array, array: Value, at: Value) -> Value:
    return to.gep(context.make_array(kind)(context, to, array).data, [at])


def read(to: IRBuilder, address: Value, kind: ir.VectorType) -> Value:
    return to.load(to.bitcast(address, kind.as_pointer()), align=4)


def write(to: IRBuilder, address: Value, value: Value) -> None:
    to.store(value, to.bitcast(address, value.type.as_pointer()), align=4)


def lanes_of(to: IRBuilder, first: Value, second: Value, lanes: Sequence[int]) -> Value:
    return to.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), [*lanes]))


def spread(context: BaseContext, to: IRBuilder, value: Value, kind: Type, vector: Vector) -> Value:
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    number = context.cast(to, value, kind, vector.dtype)
    return lanes_of(to, to.insert_element(blank, number, _INT(0)), blank, [0] * vector.lanes)


def fused(to: IRBuilder, x: Value, y: Value, z: Value) -> Value:
    return to.fadd(to.fmul(x, y, flags=["contract"]), z, flags=["contract"])


def fetch_line(to: IRBuilder, address: Value) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(to.module, kind, "llvm.prefetch.p0")
    to.call(function, [address, _INT(0), _INT(2), _INT(1)])


def _load(array: Array, lanes: int, *more: Type) -> Typed:
    vector = Vector(array.dtype, lanes)

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> Value:
        return read(to, address_of(context, to, array, *args[:2]), context.get_value_type(vector))

    return vector(array, types.intp, *more), build


def _load_some(array: Array, lanes: int) -> Typed:
    vector = Vector(array.dtype, lanes)

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> Value:
        address, count = address_of(context, to, array, *args[:2]), args[2]
        kind = context.get_value_type(vector)
        part, spare = to.icmp_signed("<", count, count.type(lanes)), cgutils.alloca_once(to, kind)
        first = to.bitcast(spare, address.type)
        with to.if_then(part, likely=False):
            write(to, first, ir.Constant(kind, None))
            cgutils.raw_memcpy(to, first, address, count, itemsize_of(array))
        return read(to, to.select(part, first, address), kind)

    return vector(array, types.intp, types.intp), build


@intrinsic
def load_packed(_: Context, array: Array, offset: Type, width: types.UniTuple) -> Typed:
    """16 numbers for each item of the tuple `width`, which is known when compiling."""
    return _load(array, 16 * len(width), width)


@intrinsic
def load8(_: Context, array: Array, offset: Type) -> Typed:
    return _load(array, 8)


@intrinsic
def load_wide(_: Context, array: Array, offset: Type) -> Typed:
    return _load(array, WIDE_BYTES // itemsize_of(array))


@intrinsic
def load_vector(_: Context, array: Array, offset: Type) -> Typed:
    return _load(array, VECTOR_BYTES // itemsize_of(array))


@intrinsic
def load_wide_partial(_: Context, array: Array, offset: Type, count: Type) -> Typed:
    """At most `count` numbers, and zeros after them."""
    return _load_some(array, WIDE_BYTES // itemsize_of(array))


@intrinsic
def load_partial(_: Context, array: Array, offset: Type, count: Type) -> Typed:
    return _load_some(array, VECTOR_BYTES // itemsize_of(array))


@intrinsic
def store(_: Context, array: Array, offset: Type, vector: Vector) -> Typed:
    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        write(to, address_of(context, to, array, *args[:2]), args[2])

    return types.none(array, types.intp, vector), build


@intrinsic
def store_partial(_: Context, array: Array, offset: Type, vector: Vector, count: Type) -> Typed:
    """At most `count` lanes."""

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        address, value, count = address_of(context, to, array, *args[:2]), *args[2:]
        part = to.icmp_signed("<", count, count.type(vector.lanes))
        spare = to.bitcast(cgutils.alloca_once(to, value.type), address.type)
        write(to, to.select(part, spare, address), value)
        with to.if_then(part, likely=False):
            cgutils.raw_memcpy(to, address, spare, count, itemsize_of(array))

    return types.none(array, types.intp, vector, types.intp), build


@intrinsic
def prefetch(_: Context, array: Array, offset: Type, lines: types.IntegerLiteral) -> Typed:
    """Ask for cache lines ahead of their use. They may lie beyond the array.

    The hardware cannot follow as many streams as a factor or a tile has rows.
    """
    if not isinstance(lines, types.IntegerLiteral):
        return None

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        address = to.bitcast(address_of(context, to, array, *args[:2]), cgutils.voidptr_t)
        for line in range(lines.literal_value):
            fetch_line(to, to.gep(address, [_INT(64 * line)]))

    return types.none(array, types.intp, lines), build


@intrinsic
def transpose8(
    _: Context, rhs: Array, into: Type, down: Type, source: Array, at: Type, step: Type
) -> Typed:
    """Transpose an 8 x 8 tile. Its rows are `step` apart in `source` and `down` in `rhs`."""

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        def row(kind: Array, i: int, array: Value, offset: Value, stride: Value) -> Value:
            first = to.add(offset, to.mul(stride, stride.type(i)))
            return address_of(context, to, kind, array, first)

        kind = context.get_value_type(Vector(source.dtype, 8))
        rows = [read(to, row(source, i, *args[3:]), kind) for i in range(8)]
        for bit in (1, 2, 4):  # Swap this bit of the row's number with that of the lane's.
            low = [8 + lane - bit if lane & bit else lane for lane in range(8)]
            rows = [
                lanes_of(to, rows[i & ~bit], rows[i | bit], [lane + (i & bit) for lane in low])
                for i in range(8)
            ]
        for i in range(8):
            write(to, row(rhs, i, *args[:3]), rows[i])

    index = types.intp
    return types.none(rhs, index, index, source, index, index), build


@intrinsic
def _misalignment(_: Context, array: Array) -> Typed:
    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> Value:
        whole = context.get_value_type(types.intp)
        return to.ptrtoint(address_of(context, to, array, args[0], whole(0)), whole)

    return types.intp(array), build


@compiled
def scratch_array(like: np.generic, size: int) -> np.ndarray:
    """An empty array of the type of the number `like`, that starts on a cache line."""
    raw = np.empty(size + 16, type(like))
    start = (-_misalignment(raw) & 63) // raw.itemsize
    return raw[start : start + size]


def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """`scratch_array` from NumPy, which asks the system for large pages when an array is large."""
    if size < 1 << 18:
        return scratch_array(dtype.type(0), size)
    raw = np.empty(size + 16, dtype)
    return raw[-raw.ctypes.data % 64 // raw.itemsize :][:size]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


# Arithmetic on the vectors of `simd`, lane by lane.
#
# A number stands for that number in every lane. The four operators work on vectors too.


def _lanewise(operation: Callable[..., Value], *kinds: Type, result: Type | None = None) -> Typed:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def build(context: BaseContext, to: IRBuilder, sig: Signature, args: Sequence[Value]) -> Value:
        pairs = zip(args, sig.args, strict=True)
        return operation(to, *(spread(context, to, *pair, vector) for pair in pairs))

    return (result or vector)(*kinds), build


def _define(symbol: Callable, instruction: str) -> None:
    def typer(a: Type, b: Type) -> Type | None:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    def build(context: BaseContext, to: IRBuilder, sig: Signature, args: Sequence[Value]) -> Value:
        x, y = (
            spread(context, to, *pair, sig.return_type) for pair in zip(args, sig.args, strict=True)
        )
        return getattr(to, instruction)(x, y)

    type_callable(symbol)(lambda context: typer)
    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(symbol, *kinds)(build)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _constant(kind: ir.VectorType, number: float) -> Value:
    return ir.Constant(kind, [number] * kind.count)


def _maximum(to: IRBuilder, x: Value, y: Value) -> Value:
    return to.select(to.fcmp_ordered(">", y, x), y, x)


def _minimum(to: IRBuilder, x: Value, y: Value) -> Value:
    return to.select(to.fcmp_ordered("<", y, x), y, x)


@intrinsic
def fma(_: Context, a: Type, b: Type, c: Type) -> Typed:
    """``a * b + c``."""
    return _lanewise(fused, a, b, c)


@intrinsic
def zero_like(_: Context, a: Type) -> Typed:
    return _lanewise(lambda to, x: ir.Constant(x.type, None), a)


@intrinsic
def maximum(_: Context, a: Type, bar: Type) -> Typed:
    """NaN in `a` stays, here and in `minimum` and `keep_above`."""
    return _lanewise(_maximum, a, bar)


@intrinsic
def minimum(_: Context, a: Type, bar: Type) -> Typed:
    return _lanewise(_minimum, a, bar)


@intrinsic
def keep_above(_: Context, a: Type, bar: Type) -> Typed:
    """`a`, with 0 wherever it is at most `bar`."""

    def operation(to: IRBuilder, x: Value, y: Value) -> Value:
        return to.select(to.fcmp_ordered("<=", x, y), ir.Constant(x.type, None), x)

    return _lanewise(operation, a, bar)


@intrinsic
def where_above(_: Context, a: Type, bar: Type, then: Type, otherwise: Type) -> Typed:
    def operation(to: IRBuilder, x: Value, y: Value, first: Value, second: Value) -> Value:
        return to.select(to.fcmp_ordered(">", x, y), first, second)

    return _lanewise(operation, a, bar, then, otherwise)


@intrinsic
def count_above(_: Context, a: Type, bar: Type) -> Typed:
    def operation(to: IRBuilder, x: Value, y: Value) -> Value:
        bits = to.bitcast(to.fcmp_ordered(">", x, y), ir.IntType(x.type.count))
        return to.ctpop(to.zext(bits, ir.IntType(64)))

    return _lanewise(operation, a, bar, result=types.int64)


def _fold(to: IRBuilder, vector: Value) -> Value:
    while (half := vector.type.count // 2) > 0:
        low, high = (lanes_of(to, vector, vector, range(at, at + half)) for at in (0, half))
        vector = to.fadd(low, high)
    return to.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def sum_lanes(_: Context, a: Vector) -> Typed:
    """The sum of the lanes."""
    return _lanewise(_fold, a, result=a.dtype)


@intrinsic
def sum_lanes64(_: Context, a: Vector) -> Typed:
    """The sum of the lanes, added in float64."""
    wide = ir.VectorType(ir.DoubleType(), a.lanes)
    return _lanewise(lambda to, x: _fold(to, to.fpext(x, wide)), a, result=types.float64)


@intrinsic
def sqrt(_: Context, a: Vector) -> Typed:
    def operation(to: IRBuilder, x: Value) -> Value:
        name = f"llvm.sqrt.v{a.lanes}{x.type.element.intrinsic_name}"
        kind = ir.FunctionType(x.type, [x.type])
        return to.call(to.module.globals.get(name) or ir.Function(to.module, kind, name), [x])

    return _lanewise(operation, a)


def _polynomial(to: IRBuilder, x: Value, coefficients: Sequence[float]) -> Value:
    value = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = fused(to, value, x, _constant(x.type, coefficient))
    return value


def _format(x: Value) -> tuple[np.finfo, ir.VectorType]:
    """The format of the lanes, and the vector of integers of the same size."""
    info = np.finfo(np.float32 if x.type.element == ir.FloatType() else np.float64)
    return info, ir.VectorType(ir.IntType(info.bits), x.type.count)


def _log(to: IRBuilder, x: Value) -> Value:
    """With x = 2^e (1 + f) and 1 + f within a factor √2 of 1, a polynomial in f."""
    info, whole = _format(x)
    bits, shift = to.bitcast(x, whole), _constant(whole, info.nmant)
    lowest = np.array(0.5**0.5, info.dtype).view(f"i{info.bits // 8}").item()
    e = to.ashr(to.sub(bits, _constant(whole, lowest)), shift)
    f = to.fsub(to.bitcast(to.sub(bits, to.shl(e, shift)), x.type), _constant(x.type, 1.0))
    if info.bits == 32:
        span = 0.5**0.5 - 1, 2**0.5 - 1
        fit = np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, 7, span)
        series = _polynomial(to, f, fit.convert(kind=np.polynomial.Polynomial).coef.real.tolist())
    else:  # The series of 2 artanh.
        f = to.fdiv(f, to.fadd(f, _constant(x.type, 2.0)))
        series = _polynomial(to, to.fmul(f, f), [2 / n for n in range(1, 21, 2)])
    e = to.sitofp(to.trunc(e, ir.VectorType(ir.IntType(32), whole.count)), x.type)
    return fused(to, e, _constant(x.type, math.log(2)), to.fmul(f, series))


def _exp(to: IRBuilder, x: Value) -> Value:
    """With x = e log 2 + f, Taylor's series in f. It saturates, and never overflows."""
    info, whole = _format(x)
    most = (info.maxexp - 3) * math.log(2)
    x = _minimum(to, _maximum(to, x, _constant(x.type, -most)), _constant(x.type, most))
    shifted = fused(to, x, _constant(x.type, 1 / math.log(2)), _constant(x.type, info.maxexp + 0.5))
    small = ir.VectorType(ir.IntType(32), whole.count)
    e = to.sub(to.fptosi(shifted, small), _constant(small, info.maxexp))
    f = fused(to, to.sitofp(e, x.type), _constant(x.type, -math.log(2)), x)
    series = _polynomial(
        to, f, [1 / math.factorial(n) for n in range(7 if info.bits == 32 else 13)]
    )
    power = to.shl(to.sext(e, whole), _constant(whole, info.nmant))
    return to.bitcast(to.add(to.bitcast(series, whole), power), x.type)


@intrinsic
def log(_: Context, a: Vector) -> Typed:
    """Finite for any argument, so overflow must be kept visible by other means."""
    return _lanewise(_log, a)


@intrinsic
def exp(_: Context, a: Vector) -> Typed:
    return _lanewise(_exp, a)
