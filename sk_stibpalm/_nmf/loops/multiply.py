"""The small matrix product at the heart of the dense loops, written directly in LLVM."""

from collections.abc import Sequence

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Array, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .simd import (
    VECTOR_BYTES,
    Typed,
    Vector,
    address_of,
    fetch_line,
    fused,
    itemsize_of,
    read,
    spread,
    write,
)

# The bands in a tile.
TILE_DEPTH = 64
# The rows of sums that stay in registers.
_ROWS = 6


@intrinsic
def multiply(
    _: Context,
    out: Array,
    A: Array,
    B: Array,
    ahead: Array,
    offsets: Type,
    steps: Type,
    shape: Type,
    add: Type,
) -> Typed:
    """The bands in `out` become A times the bands in B, or gain that if `add`.

    The four arrays start at `offsets`. A has `shape`, and its rows and columns are `steps` apart.
    Meanwhile the tile in `ahead` is brought into the cache, a little with each multiply-add.
    """
    band, arrays = Vector(out.dtype, VECTOR_BYTES // itemsize_of(out)), (out, A, B, ahead)

    def build(context: BaseContext, to: IRBuilder, _: Signature, args: Sequence[Value]) -> None:
        starts, *pairs = (cgutils.unpack_tuple(to, numbers) for numbers in args[4:7])
        values = [
            address_of(context, to, *place) for place in zip(arrays, args, starts, strict=False)
        ]
        values += [*pairs[0], *pairs[1], args[7]]
        # One function serves every call in a module, which keeps compiling short.
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(to.module, kind, f"multiply_{out.dtype}")
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            _write_product(context, function, band)
        to.call(function, values)

    pair = types.UniTuple(types.intp, 2)
    return types.none(*arrays, types.UniTuple(types.intp, 4), pair, pair, types.boolean), build


def _write_product(context: BaseContext, function: ir.Function, band: Vector) -> None:
    to, kind = IRBuilder(function.append_basic_block()), context.get_value_type(band)
    out, A, B, ahead, down, along, n_rows, count, add = function.args
    number = n_rows.type
    sums = [cgutils.alloca_once(to, kind) for _ in range(_ROWS)]
    cursor = cgutils.alloca_once_value(to, to.bitcast(ahead, cgutils.voidptr_t))
    # Blocks of even size, since one of a few rows would wait on its own sums.
    blocks = to.udiv(to.add(n_rows, number(_ROWS - 1)), number(_ROWS))
    least, longer = to.udiv(n_rows, blocks), to.urem(n_rows, blocks)
    pace = to.add(to.udiv(number(TILE_DEPTH * VECTOR_BYTES - 1), to.mul(blocks, count)), number(1))

    def block(first: Value, size: int) -> None:
        rows = [to.add(first, number(i)) for i in range(size)]
        starts = [to.gep(A, [to.mul(row, down)]) for row in rows]
        places = [to.gep(out, [to.mul(row, number(band.lanes))]) for row in rows]
        for own in sums[:size]:
            to.store(ir.Constant(kind, None), own)
        with cgutils.for_range(to, count) as loop:
            fetch_line(to, to.load(cursor))
            to.store(to.gep(to.load(cursor), [pace]), cursor)
            right = read(to, to.gep(B, [to.mul(loop.index, number(band.lanes))]), kind)
            for own, start in zip(sums, starts, strict=False):
                left = to.load(to.gep(start, [to.mul(loop.index, along)]))
                left = spread(context, to, left, band.dtype, band)
                to.store(fused(to, left, right, to.load(own)), own)
        with to.if_then(add):
            for own, place in zip(sums, places, strict=False):
                to.store(to.fadd(to.load(own), read(to, place, kind)), own)
        for own, place in zip(sums, places, strict=False):
            write(to, place, to.load(own))

    with cgutils.for_range(to, blocks) as loop:
        early = to.icmp_signed("<", loop.index, longer)
        first = to.add(to.mul(loop.index, least), to.select(early, loop.index, longer))
        size = to.add(least, to.zext(early, number))
        for rows in range(1, _ROWS + 1):
            with to.if_then(to.icmp_signed("==", size, number(rows))):
                block(first, rows)
    to.ret_void()
