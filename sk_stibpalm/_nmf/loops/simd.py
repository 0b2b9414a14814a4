"""Vector values for compiled code, and their movement to and from arrays.

LLVM's vectoriser will not keep a 64-number accumulator in registers across a loop, and that
is what the sweeps and the products need. These few operations say it directly, in portable LLVM
vectors. Offsets are flat indices into C-contiguous arrays, and are unchecked.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.types import Array, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model
from numba.np.numpy_support import as_dtype

from ..._compile import compiled

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDE_REGISTERS = "+avx512f" in _FEATURES
# A strip has enough independent sums to hide the latency of a multiply-add.
STRIP_BYTES = 256
# A band is two registers, so that six bands of sums fit beside their operands.
BAND_BYTES = 128 if WIDE_REGISTERS else 64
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


def _itemsize(array: Array) -> int:
    return as_dtype(array.dtype).itemsize


def _address(context: BaseContext, to: IRBuilder, kind: Array, array: Value, at: Value) -> Value:
    return to.gep(context.make_array(kind)(context, to, array).data, [at])


def _read(to: IRBuilder, address: Value, kind: ir.VectorType) -> Value:
    return to.load(to.bitcast(address, kind.as_pointer()), align=4)


def _write(to: IRBuilder, address: Value, value: Value) -> None:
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


def _load(array: Array, lanes: int, *more: Type) -> Typed:
    vector = Vector(array.dtype, lanes)

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> Value:
        return _read(to, _address(context, to, array, *args[:2]), context.get_value_type(vector))

    return vector(array, types.intp, *more), build


def _load_some(array: Array, lanes: int) -> Typed:
    vector = Vector(array.dtype, lanes)

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> Value:
        address, count = _address(context, to, array, *args[:2]), args[2]
        kind = context.get_value_type(vector)
        part, spare = to.icmp_signed("<", count, count.type(lanes)), cgutils.alloca_once(to, kind)
        first = to.bitcast(spare, address.type)
        with to.if_then(part, likely=False):
            _write(to, first, ir.Constant(kind, None))
            cgutils.raw_memcpy(to, first, address, count, _itemsize(array))
        return _read(to, to.select(part, first, address), kind)

    return vector(array, types.intp, types.intp), build


@intrinsic
def load(_: Context, array: Array, offset: Type, width: types.UniTuple) -> Typed:
    """16 numbers for each item of the tuple `width`, which is known when compiling."""
    return _load(array, 16 * len(width), width)


@intrinsic
def load8(_: Context, array: Array, offset: Type) -> Typed:
    return _load(array, 8)


@intrinsic
def load_strip(_: Context, array: Array, offset: Type) -> Typed:
    return _load(array, STRIP_BYTES // _itemsize(array))


@intrinsic
def load_band(_: Context, array: Array, offset: Type) -> Typed:
    return _load(array, BAND_BYTES // _itemsize(array))


@intrinsic
def part_strip(_: Context, array: Array, offset: Type, count: Type) -> Typed:
    """At most `count` numbers, and zeros after them."""
    return _load_some(array, STRIP_BYTES // _itemsize(array))


@intrinsic
def part_band(_: Context, array: Array, offset: Type, count: Type) -> Typed:
    return _load_some(array, BAND_BYTES // _itemsize(array))


@intrinsic
def store(_: Context, array: Array, offset: Type, vector: Vector) -> Typed:
    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        _write(to, _address(context, to, array, *args[:2]), args[2])

    return types.none(array, types.intp, vector), build


@intrinsic
def store_part(_: Context, array: Array, offset: Type, vector: Vector, count: Type) -> Typed:
    """At most `count` lanes."""

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        address, value, count = _address(context, to, array, *args[:2]), *args[2:]
        part = to.icmp_signed("<", count, count.type(vector.lanes))
        spare = to.bitcast(cgutils.alloca_once(to, value.type), address.type)
        _write(to, to.select(part, spare, address), value)
        with to.if_then(part, likely=False):
            cgutils.raw_memcpy(to, address, spare, count, _itemsize(array))

    return types.none(array, types.intp, vector, types.intp), build


@intrinsic
def prefetch(_: Context, array: Array, offset: Type, lines: types.IntegerLiteral) -> Typed:
    """Ask for cache lines ahead of their use. They may lie beyond the array.

    The hardware cannot follow as many streams as a factor or a tile has rows.
    """
    if not isinstance(lines, types.IntegerLiteral):
        return None

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        address = to.bitcast(_address(context, to, array, *args[:2]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(to.module, kind, "llvm.prefetch.p0")
        for line in range(lines.literal_value):
            to.call(function, [to.gep(address, [_INT(64 * line)]), _INT(0), _INT(2), _INT(1)])

    return types.none(array, types.intp, lines), build


@intrinsic
def transpose8(
    _: Context, target: Array, into: Type, down: Type, source: Array, at: Type, step: Type
) -> Typed:
    """Transpose an 8 x 8 tile. Its rows are `step` apart in `source` and `down` in `target`."""

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        def row(kind: Array, i: int, array: Value, offset: Value, stride: Value) -> Value:
            return _address(
                context, to, kind, array, to.add(offset, to.mul(stride, stride.type(i)))
            )

        kind = context.get_value_type(Vector(source.dtype, 8))
        rows = [_read(to, row(source, i, *args[3:]), kind) for i in range(8)]
        for bit in (1, 2, 4):  # Swap this bit of the row's number with that of the lane's.
            low = [8 + lane - bit if lane & bit else lane for lane in range(8)]
            rows = [
                lanes_of(to, rows[i & ~bit], rows[i | bit], [lane + (i & bit) for lane in low])
                for i in range(8)
            ]
        for i in range(8):
            _write(to, row(target, i, *args[:3]), rows[i])

    index = types.intp
    return types.none(target, index, index, source, index, index), build


@intrinsic
def multiply(
    _: Context, work: Array, out: Type, A: Type, steps: Type, B: Type, shape: Type
) -> Typed:
    """A small matrix product within `work`: the bands at `out` become A times the bands at B.

    A has `shape`, and its rows and columns are `steps` apart. Up to six rows of sums stay in
    registers.
    """
    band = Vector(work.dtype, BAND_BYTES // _itemsize(work))

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        # One function serves every call in a module, which keeps compiling short.
        out, A, B = (_address(context, to, work, args[0], args[i]) for i in (1, 2, 4))
        values = [out, A, B, *cgutils.unpack_tuple(to, args[3]), *cgutils.unpack_tuple(to, args[5])]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(to.module, kind, f"multiply_{work.dtype}")
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            _write_product(context, function, band)
        to.call(function, values)

    index, pair = types.intp, types.UniTuple(types.intp, 2)
    return types.none(work, index, index, pair, index, pair), build


def _write_product(context: BaseContext, function: ir.Function, band: Vector) -> None:
    to, kind = IRBuilder(function.append_basic_block()), context.get_value_type(band)
    out, A, B, down, along, n_rows, count = function.args
    number = n_rows.type
    sums = [cgutils.alloca_once(to, kind) for _ in range(6)]

    def block(first: Value, size: int) -> None:
        rows = [to.add(first, number(i)) for i in range(size)]
        starts = [to.gep(A, [to.mul(row, down)]) for row in rows]
        for own in sums[:size]:
            to.store(ir.Constant(kind, None), own)
        with cgutils.for_range(to, count) as loop:
            right = _read(to, to.gep(B, [to.mul(loop.index, number(band.lanes))]), kind)
            for own, start in zip(sums, starts, strict=False):
                left = to.load(to.gep(start, [to.mul(loop.index, along)]))
                left = spread(context, to, left, band.dtype, band)
                to.store(fused(to, left, right, to.load(own)), own)
        for own, row in zip(sums, rows, strict=False):
            _write(to, to.gep(out, [to.mul(row, number(band.lanes))]), to.load(own))

    # Blocks of even size, since one of a few rows would wait on its own sums.
    blocks = to.udiv(to.add(n_rows, number(5)), number(6))
    least, longer = to.udiv(n_rows, blocks), to.urem(n_rows, blocks)
    with cgutils.for_range(to, blocks) as loop:
        early = to.icmp_signed("<", loop.index, longer)
        first = to.add(to.mul(loop.index, least), to.select(early, loop.index, longer))
        size = to.add(least, to.zext(early, number))
        for rows in range(1, 7):
            with to.if_then(to.icmp_signed("==", size, number(rows))):
                block(first, rows)
    to.ret_void()


@intrinsic
def _misalignment(_: Context, array: Array) -> Typed:
    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> Value:
        whole = context.get_value_type(types.intp)
        return to.ptrtoint(_address(context, to, array, args[0], whole(0)), whole)

    return types.intp(array), build


@compiled
def workspace(like: np.generic, size: int) -> np.ndarray:
    """An empty array of the type of the number `like`, that starts on a cache line."""
    raw = np.empty(size + 16, type(like))
    start = (-_misalignment(raw) & 63) // raw.itemsize
    return raw[start : start + size]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
