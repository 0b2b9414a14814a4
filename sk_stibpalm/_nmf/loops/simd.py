"""Vector values for compiled code.

LLVM's vectoriser will not keep a 64-number accumulator in registers across a loop, and that
is what the sweeps and the sparse products need. These few operations say it directly, in
portable LLVM vectors. Offsets are flat indices into C-contiguous arrays, and are unchecked.
Wherever a vector is expected, a number stands for that number in every lane.
"""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# Eight 256-bit registers: enough independent sums to hide the latency of a multiply-add.
STRIP_BYTES = 256
_INT = ir.IntType(32)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def scratch(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Like `aligned`, for use within one compiled call: a thread gets its small arrays again."""
    if math.prod(shape) > 1 << 15:
        return aligned(shape, dtype)
    return _reused(threading.get_ident(), shape, dtype)


@lru_cache(maxsize=64)
def _reused(thread: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return aligned(shape, dtype)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _read(builder: Any, address: Any, vector_type: Any) -> Any:
    return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=4)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


def _pick(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    number = context.cast(builder, value, kind, vector.dtype)
    return _pick(builder, builder.insert_element(blank, number, _INT(0)), blank, [0] * vector.lanes)


def _loader(lanes_of: Callable[[int], int]) -> Any:
    def load(_: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype, lanes_of(array.dtype.bitwidth // 8))

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, array, *args)
            return _read(builder, address, context.get_value_type(vector))

        return vector(array, types.intp), build

    return intrinsic(load)


load8 = _loader(lambda itemsize: 8)
load32 = _loader(lambda itemsize: 32)
load_strip = _loader(lambda itemsize: STRIP_BYTES // itemsize)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, _address(context, builder, array, *args[:2]), args[2])

    return types.none(array, types.intp, vector), build


@intrinsic
def copy(_: Any, target: Any, to: Any, source: Any, at: Any, count: Any) -> Any:
    """``target.flat[to:to + count] = source.flat[at:at + count]``, for equal dtypes."""
    if target.dtype != source.dtype:
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _address(context, builder, target, *args[:2])
        second = _address(context, builder, source, *args[2:4])
        itemsize = target.dtype.bitwidth // 8
        strip = Vector(target.dtype, STRIP_BYTES // itemsize)
        # Most copies are of one strip, for which a call of memcpy costs more than the copy.
        with builder.if_else(builder.icmp_signed("==", args[4], args[4].type(strip.lanes))) as ways:
            with ways[0]:
                _write(builder, first, _read(builder, second, context.get_value_type(strip)))
            with ways[1]:
                cgutils.raw_memcpy(builder, first, second, args[4], itemsize)

    return types.none(target, types.intp, source, types.intp, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a strip ahead of its use. It may lie beyond the array.

    The hardware cannot follow as many streams as a factor has rows.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args[:2]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(STRIP_BYTES // 64):
            ahead = builder.gep(address, [_INT(64 * line)])
            builder.call(function, [ahead, _INT(0), _INT(2), _INT(1)])

    return types.none(array, types.intp), build


def _lanewise(operation: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return operation(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

    return (result or vector)(*kinds), build


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    fuse = ["contract"]
    return _lanewise(lambda to, x, y, z: to.fadd(to.fmul(x, y, flags=fuse), z, flags=fuse), a, b, c)


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda to, x, y: to.fmul(x, y), a, b)


@intrinsic
def zero_like(_: Any, a: Any) -> Any:
    return _lanewise(lambda to, x: ir.Constant(x.type, None), a)


@intrinsic
def above(_: Any, a: Any, bar: Any) -> Any:
    """`a`, with 0 wherever it is at most `bar`. NaN stays."""

    def operation(to: Any, x: Any, y: Any) -> Any:
        return to.select(to.fcmp_ordered("<=", x, y), ir.Constant(x.type, None), x)

    return _lanewise(operation, a, bar)


@intrinsic
def count_above(_: Any, a: Any, bar: Any) -> Any:
    def operation(to: Any, x: Any, y: Any) -> Any:
        bits = to.bitcast(to.fcmp_ordered(">", x, y), ir.IntType(x.type.count))
        return to.ctpop(to.zext(bits, ir.IntType(64)))

    return _lanewise(operation, a, bar, result=types.int64)


def _fold(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        low, high = (_pick(builder, vector, vector, range(at, at + half)) for at in (0, half))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INT(0))


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return _lanewise(_fold, a, result=a.dtype)


@intrinsic
def total64(_: Any, a: Any) -> Any:
    """The sum of the lanes, added in float64."""
    wide = ir.VectorType(ir.DoubleType(), a.lanes)
    return _lanewise(lambda to, x: _fold(to, to.fpext(x, wide)), a, result=types.float64)


@intrinsic
def transpose8(_: Any, target: Any, to: Any, down: Any, source: Any, at: Any, step: Any) -> Any:
    """Transpose an 8 x 8 tile. Its rows are `step` apart in `source` and `down` in `target`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(kind: Any, i: int, array: Any, offset: Any, stride: Any) -> Any:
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
