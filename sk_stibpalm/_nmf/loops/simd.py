"""Vector values for compiled code.

LLVM's vectoriser will not keep a 64-number accumulator in registers across a loop, and that
is what the sweeps and the sparse products need. These few operations say it directly, in
portable LLVM vectors. Offsets are flat indices into C-contiguous arrays, and are unchecked.
Wherever a vector is expected, a number stands for that number in every lane.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Array, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model
from numba.np.numpy_support import as_dtype

# Eight 256-bit registers: enough independent sums to hide the latency of a multiply-add.
STRIP_BYTES = 256
_INT = ir.IntType(32)

# What an intrinsic returns: its signature and the function that writes its code.
Typed = tuple[Signature, Callable] | None


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def scratch(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `aligned`, for use within one compiled call: a thread gets its small arrays again."""
    if math.prod(shape) > 1 << 15:
        return aligned(shape, dtype)
    return _reused(threading.get_ident(), shape, dtype)


@lru_cache(maxsize=64)
def _reused(thread: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return aligned(shape, dtype)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class Vector(types.Type):
    def __init__(self, dtype: Type, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _itemsize(array: Array) -> int:
    return as_dtype(array.dtype).itemsize


def _address(
    context: BaseContext, builder: IRBuilder, kind: Type, array: Value, offset: Value
) -> Value:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _read(builder: IRBuilder, address: Value, vector_type: ir.VectorType) -> Value:
    return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=4)


def _write(builder: IRBuilder, address: Value, value: Value) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


def _pick(builder: IRBuilder, first: Value, second: Value, lanes: Sequence[int]) -> Value:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _spread(
    context: BaseContext, builder: IRBuilder, value: Value, kind: Type, vector: Vector
) -> Value:
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    number = context.cast(builder, value, kind, vector.dtype)
    return _pick(builder, builder.insert_element(blank, number, _INT(0)), blank, [0] * vector.lanes)


def _loader(lanes_of: Callable[[int], int]) -> Callable:
    def load(_: Context, array: Array, offset: Type) -> Typed:
        vector = Vector(array.dtype, lanes_of(_itemsize(array)))

        def build(
            context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]
        ) -> Value:
            address = _address(context, builder, array, *args)
            return _read(builder, address, context.get_value_type(vector))

        return vector(array, types.intp), build

    return intrinsic(load)


load8 = _loader(lambda itemsize: 8)
load32 = _loader(lambda itemsize: 32)
load_strip = _loader(lambda itemsize: STRIP_BYTES // itemsize)


@intrinsic
def store(_: Context, array: Array, offset: Type, vector: Type) -> Typed:
    def build(
        context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        _write(builder, _address(context, builder, array, *args[:2]), args[2])

    return types.none(array, types.intp, vector), build


@intrinsic
def copy(_: Context, target: Array, to: Type, source: Array, at: Type, count: Type) -> Typed:
    """``target.flat[to:to + count] = source.flat[at:at + count]``, for equal dtypes."""
    if target.dtype != source.dtype:
        return None

    def build(
        context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        first = _address(context, builder, target, *args[:2])
        second = _address(context, builder, source, *args[2:4])
        itemsize = _itemsize(target)
        strip = Vector(target.dtype, STRIP_BYTES // itemsize)
        # Most copies are of one strip, for which a call of memcpy costs more than the copy.
        with builder.if_else(builder.icmp_signed("==", args[4], args[4].type(strip.lanes))) as ways:
            with ways[0]:
                _write(builder, first, _read(builder, second, context.get_value_type(strip)))
            with ways[1]:
                cgutils.raw_memcpy(builder, first, second, args[4], itemsize)

    return types.none(target, types.intp, source, types.intp, types.intp), build


@intrinsic
def prefetch(_: Context, array: Array, offset: Type) -> Typed:
    """Ask for a strip ahead of its use. It may lie beyond the array.

    The hardware cannot follow as many streams as a factor has rows.
    """

    def build(
        context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        address = builder.bitcast(_address(context, builder, array, *args[:2]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(STRIP_BYTES // 64):
            ahead = builder.gep(address, [_INT(64 * line)])
            builder.call(function, [ahead, _INT(0), _INT(2), _INT(1)])

    return types.none(array, types.intp), build


def _lanewise(operation: Callable[..., Value], *kinds: Type, result: Type | None = None) -> Typed:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def build(
        context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> Value:
        pairs = zip(args, signature.args, strict=True)
        return operation(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

    return (result or vector)(*kinds), build


@intrinsic
def fma(_: Context, a: Type, b: Type, c: Type) -> Typed:
    """``a * b + c``."""
    fuse = ["contract"]
    return _lanewise(lambda to, x, y, z: to.fadd(to.fmul(x, y, flags=fuse), z, flags=fuse), a, b, c)


@intrinsic
def times(_: Context, a: Type, b: Type) -> Typed:
    return _lanewise(lambda to, x, y: to.fmul(x, y), a, b)


@intrinsic
def zero_like(_: Context, a: Type) -> Typed:
    return _lanewise(lambda to, x: ir.Constant(x.type, None), a)


@intrinsic
def above(_: Context, a: Type, bar: Type) -> Typed:
    """`a`, with 0 wherever it is at most `bar`. NaN stays."""

    def operation(to: IRBuilder, x: Value, y: Value) -> Value:
        return to.select(to.fcmp_ordered("<=", x, y), ir.Constant(x.type, None), x)

    return _lanewise(operation, a, bar)


@intrinsic
def count_above(_: Context, a: Type, bar: Type) -> Typed:
    def operation(to: IRBuilder, x: Value, y: Value) -> Value:
        bits = to.bitcast(to.fcmp_ordered(">", x, y), ir.IntType(x.type.count))
        return to.ctpop(to.zext(bits, ir.IntType(64)))

    return _lanewise(operation, a, bar, result=types.int64)


def _fold(builder: IRBuilder, vector: Value) -> Value:
    while (half := vector.type.count // 2) > 0:
        low, high = (_pick(builder, vector, vector, range(at, at + half)) for at in (0, half))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INT(0))


@intrinsic
def total(_: Context, a: Vector) -> Typed:
    """The sum of the lanes."""
    return _lanewise(_fold, a, result=a.dtype)


@intrinsic
def total64(_: Context, a: Vector) -> Typed:
    """The sum of the lanes, added in float64."""
    wide = ir.VectorType(ir.DoubleType(), a.lanes)
    return _lanewise(lambda to, x: _fold(to, to.fpext(x, wide)), a, result=types.float64)


@intrinsic
def transpose8(
    _: Context, target: Array, to: Type, down: Type, source: Array, at: Type, step: Type
) -> Typed:
    """Transpose an 8 x 8 tile. Its rows are `step` apart in `source` and `down` in `target`."""

    def build(
        context: BaseContext, builder: IRBuilder, signature: Signature, args: Sequence[Value]
    ) -> None:
        def row(kind: Type, i: int, array: Value, offset: Value, stride: Value) -> Value:
            offset = builder.add(offset, builder.mul(stride, stride.type(i)))
            return _address(context, builder, kind, array, offset)

        vector_type = context.get_value_type(Vector(source.dtype, 8))
        rows = [_read(builder, row(source, i, *args[3:]), vector_type) for i in range(8)]
        for bit in (1, 2, 4):  # Swap this bit of the row's number with that of the lane's.
            low = [8 + lane - bit if lane & bit else lane for lane in range(8)]
            rows = [
                _pick(builder, rows[i & ~bit], rows[i | bit], [lane + (i & bit) for lane in low])
                for i in range(8)
            ]
        for i in range(8):
            _write(builder, row(target, i, *args[:3]), rows[i])

    index = types.intp
    return types.none(target, index, index, source, index, index), build
