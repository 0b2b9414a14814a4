"""Dense products: of a factor with itself, and of a factor with X.

A product with X works on *tiles* that stay in the first-level cache. A tile is one vector of the
items of the result, by `TILE_DEPTH` of the items that are summed over. For H X' it is a transposed
piece of X, so one loop serves both products, for tall X and wide. X is either copied into tiles
once (`tile_matrix`), or each tile is copied when it is needed, which takes no memory and about a
quarter longer.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._runtime import simd
from ..._runtime.jit import compiled, inner_loop
from ..._runtime.simd import (
    VECTOR_BYTES,
    WIDE_BYTES,
    fma,
    load_partial,
    load_vector,
    store,
    zero_like,
)
from ..._runtime.threads import parallel_map, split_range
from ..._types import Array

if TYPE_CHECKING:
    from ..._runtime.simd import Args, Context, Signature, Type, Typed

TILE_DEPTH = 64
# A sum over the items is made in blocks of this many. Across blocks it is added in float64.
BLOCK = 256
# The distance between the rows of a block's copy. The padding spreads them over the cache's sets.
BLOCK_STRIDE = BLOCK + 64
# Above this rank a block outgrows the cache, and BLAS does better.
_MAX_BLOCKED_RANK = 96
# For threads, a long sum is cut into at most so many parts, of at least so many multiply-adds.
_MAX_PARTS, _MIN_PART_WORK = 16, 1 << 22
# The vectors of sums that `small_matmul` keeps in registers.
_REGISTER_ROWS = 6


@intrinsic
def small_matmul(
    _: Any, out: Any, A: Type, B: Type, ahead: Type, at: Type, steps: Type, shape: Type, add: Type
) -> Typed:
    """Set ``out = A @ B``, or add that to `out`, where each row of B and `out` is one vector.

    The four arrays start at the four offsets `at`. A has the given `shape`, and the two `steps`
    from row to row and from column to column. Meanwhile the tile in `ahead` is prefetched.
    """
    vector = simd.Vector(out.dtype, VECTOR_BYTES // simd.itemsize_of(out))
    arrays, pair = (out, A, B, ahead), types.UniTuple(types.intp, 2)

    def build(context: Context, builder: IRBuilder, _: Signature, args: Args) -> None:
        """Call one function that serves the whole module, which keeps compiling short."""
        offsets, strides, lengths = (cgutils.unpack_tuple(builder, arg) for arg in args[4:7])
        starts = zip(arrays, args, offsets, strict=False)
        values = [simd.address_of(context, builder, *start) for start in starts]
        values += [*strides, *lengths, args[7]]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(builder.module, kind, f"multiply_{out.dtype}")
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            _emit_matmul(context, function, vector)
        builder.call(function, values)

    return types.none(*arrays, types.UniTuple(types.intp, 4), pair, pair, types.boolean), build


def _emit_matmul(context: Context, function: ir.Function, vector: simd.Vector) -> None:
    """Write the body of `small_matmul`, which handles the rows of A in groups."""
    builder = IRBuilder(function.append_basic_block())
    kind = context.get_value_type(vector)
    out, A, B, ahead, row_step, column_step, n_rows, n_columns, add = function.args
    integer, mul, gep = n_rows.type, builder.mul, builder.gep
    sums = [cgutils.alloca_once(builder, kind) for _ in range(_REGISTER_ROWS)]
    # The groups have nearly equal sizes, since one of a few rows would wait on its own sums.
    rounded_up = builder.add(n_rows, integer(_REGISTER_ROWS - 1))
    n_groups = builder.udiv(rounded_up, integer(_REGISTER_ROWS))
    base_size = builder.udiv(n_rows, n_groups)
    n_larger = builder.urem(n_rows, n_groups)
    # The prefetch advances so many bytes with each column, to cover one tile in all.
    cursor = cgutils.alloca_once_value(builder, builder.bitcast(ahead, cgutils.voidptr_t))
    advance = builder.udiv(integer(TILE_DEPTH * VECTOR_BYTES - 1), mul(n_groups, n_columns))
    advance = builder.add(advance, integer(1))

    def emit_group(first: Value, size: int) -> None:
        """Write the product of `size` rows of A, from the row `first`, with B."""
        rows = [builder.add(first, integer(i)) for i in range(size)]
        rows_of_A = [gep(A, [mul(row, row_step)]) for row in rows]
        rows_of_out = [gep(out, [mul(row, integer(vector.lanes))]) for row in rows]
        for total in sums[:size]:
            builder.store(ir.Constant(kind, None), total)
        with cgutils.for_range(builder, n_columns) as loop:
            simd.emit_prefetch(builder, builder.load(cursor))
            builder.store(gep(builder.load(cursor), [advance]), cursor)
            right = simd.emit_load(builder, gep(B, [mul(loop.index, integer(vector.lanes))]), kind)
            for total, row in zip(sums, rows_of_A, strict=False):
                left = builder.load(gep(row, [mul(loop.index, column_step)]))
                left = simd.broadcast(context, builder, left, vector.dtype, vector)
                builder.store(simd.emit_fma(builder, left, right, builder.load(total)), total)
        with builder.if_then(add):
            for total, row in zip(sums, rows_of_out, strict=False):
                old = simd.emit_load(builder, row, kind)
                builder.store(builder.fadd(builder.load(total), old), total)
        for total, row in zip(sums, rows_of_out, strict=False):
            simd.emit_store(builder, row, builder.load(total))

    with cgutils.for_range(builder, n_groups) as loop:
        is_larger = builder.icmp_signed("<", loop.index, n_larger)
        extra_rows = builder.select(is_larger, loop.index, n_larger)
        first = builder.add(mul(loop.index, base_size), extra_rows)
        size = builder.add(base_size, builder.zext(is_larger, integer))
        for possible_size in range(1, _REGISTER_ROWS + 1):
            with builder.if_then(builder.icmp_signed("==", size, integer(possible_size))):
                emit_group(first, possible_size)
    builder.ret_void()


def part_length(n_items: int) -> int:
    """Return the length of the parts of a sum over the items, whichever threads make them."""
    return BLOCK * math.ceil(max(n_items, 1) / (BLOCK * _MAX_PARTS))


def gram(factor: Array) -> Array:
    """Return ``factor @ factor.T`` in float64, accurate enough for differences of objectives."""
    rank, n_items = factor.shape
    if factor.itemsize == 8:
        return factor.dot(factor.T)
    if rank > _MAX_BLOCKED_RANK:
        return gram(factor.astype(np.float64))

    def partial_sum(start: int, stop: int) -> Array:
        out = np.empty((rank, rank))
        _gram_range(factor, out, start, min(stop, n_items))
        return out

    if rank * rank * n_items <= _MIN_PART_WORK:
        return partial_sum(0, n_items)
    n_parts = math.ceil(n_items / max(part_length(n_items), _MIN_PART_WORK // (rank * rank)))
    length = math.ceil(n_items / n_parts)
    parts = parallel_map(lambda at: partial_sum(at, at + length), range(0, n_items, length))
    return sum(parts[1:], parts[0])


@inner_loop
def copy_block(work: Array, offset: int, factor: Array, first: int, count: int) -> None:
    """Copy `count` items of a factor into a block of `work`, and pad its rows with zeros."""
    for k in range(factor.shape[0]):
        for i in range(0, count, WIDE_BYTES // factor.itemsize):
            at = k * factor.shape[1] + first + i
            simd.prefetch(factor, at + BLOCK, 4)
            values = simd.load_wide_partial(factor, at, count - i)
            store(work, offset + k * BLOCK_STRIDE + i, values)


@inner_loop
def add_block_product(
    work: Array, left: int, n_left: int, right: int, n_right: int, count: int, out: Array
) -> None:
    """Add L @ R.T to `out`, where L and R are blocks of `count` items at two offsets in `work`.

    L has `n_left` rows and R has `n_right`. If they are the same block, only the lower triangle is
    complete. Four rows of R are read at a time, so `work` needs three spare rows.
    """
    for j in range(0, n_right, 4):
        for k in range(j if left == right else 0, n_left):
            a = b = c = d = zero_like(load_vector(work, 0))
            for i in range(0, count, VECTOR_BYTES // work.itemsize):
                row = load_vector(work, left + k * BLOCK_STRIDE + i)
                at = right + j * BLOCK_STRIDE + i
                a = fma(row, load_vector(work, at), a)
                b = fma(row, load_vector(work, at + BLOCK_STRIDE), b)
                c = fma(row, load_vector(work, at + 2 * BLOCK_STRIDE), c)
                d = fma(row, load_vector(work, at + 3 * BLOCK_STRIDE), d)
            out[k, j] += simd.sum_lanes(a)
            if j + 1 < n_right:
                out[k, j + 1] += simd.sum_lanes(b)
            if j + 2 < n_right:
                out[k, j + 2] += simd.sum_lanes(c)
            if j + 3 < n_right:
                out[k, j + 3] += simd.sum_lanes(d)


@compiled
def _gram_range(factor: Array, out: Array, start: int, stop: int) -> None:
    """Write the (rank, rank) Gram matrix of a range of the items to `out`."""
    rank, offset = len(factor), start * 0  # A literal 0 would compile the callees once more.
    work = simd.scratch_array(factor.dtype.type(0), (rank + 3) * BLOCK_STRIDE)
    for i in range(rank * BLOCK_STRIDE, work.size, 8):
        store(work, i, zero_like(simd.load8(work, 0)))
    for k in range(rank):
        for j in range(rank):
            out[k, j] = 0
    for first in range(start, stop, BLOCK):
        count = stop - first if stop - first < BLOCK else BLOCK
        copy_block(work, offset, factor, first, count)
        add_block_product(work, offset, rank, offset, rank, count, out)
    for k in range(rank):
        for j in range(k):
            out[j, k] = out[k, j]


def vdot(a: Array, b: Array) -> float:
    """Return the inner product of two C-contiguous arrays of one dtype, added in float64."""
    if a.itemsize == 8:
        return float(np.vdot(a, b))
    a, b = a.reshape(-1), b.reshape(-1)
    a.flags.writeable = b.flags.writeable = False  # Then one compiled form serves all arrays.
    return _vdot(a, b)


@compiled
def _vdot(a: Array, b: Array) -> float:
    total, lanes = 0.0, VECTOR_BYTES // a.itemsize
    for at in range(0, a.size, 8 * lanes):
        sums = zero_like(load_partial(a, 0, 0))
        for i in range(at, at + 8 * lanes if at + 8 * lanes < a.size else a.size, lanes):
            sums = fma(load_partial(a, i, a.size - i), load_partial(b, i, a.size - i), sums)
        total += simd.sum_lanes64(sums)
    return total


@compiled
def squared_sines(A: Array, B: Array) -> float:
    """Return the sum over k of sin² of the angle between A[k] and B[k], for small angles."""
    (rank, n_items), total = A.shape, 0.0
    for k in range(rank):
        b_b = b_change = change_change = zero_like(load_partial(A, 0, 0))
        for i in range(0, n_items, VECTOR_BYTES // A.itemsize):
            b = load_partial(B, k * n_items + i, n_items - i)
            change = b - load_partial(A, k * n_items + i, n_items - i)
            b_b, b_change = fma(b, b, b_b), fma(b, change, b_change)
            change_change = fma(change, change, change_change)
        squared_norm = simd.sum_lanes64(b_b)
        if squared_norm > 0:
            parallel_part = simd.sum_lanes64(b_change) ** 2 / squared_norm
            total += abs(simd.sum_lanes64(change_change) - parallel_part) / squared_norm
    return total


@compiled
def row_sums(factor: Array, out: Array) -> None:
    """Write the sums of the rows of a factor to `out`, of shape (rank, 1)."""
    (rank, n_items), lanes = factor.shape, VECTOR_BYTES // factor.itemsize
    for k in range(rank):
        sums = zero_like(load_partial(factor, 0, 0))
        for i in range(0, n_items, lanes):
            sums = sums + load_partial(factor, k * n_items + i, n_items - i)
        out[k, 0] = simd.sum_lanes64(sums)


def quadratic_gradient(gram: Array, x: Array, rhs: Array, scale: float = 1.0) -> Array:
    """Return ``scale * (gram @ x - rhs)``, where x and `rhs` have the shape (rank, n_items)."""
    if len(x) > _MAX_BLOCKED_RANK:
        return scale * (gram.astype(x.dtype) @ x - rhs)
    out = np.empty_like(x)
    split_range(_quadratic_gradient, x.shape[1], gram.size, gram, x, rhs, float(scale), out)
    return out


@compiled
def _quadratic_gradient(
    gram: Array, x: Array, rhs: Array, scale: float, out: Array, start: int, stop: int
) -> None:
    """Write a range of the items of `quadratic_gradient` to `out`."""
    (rank, n_items), lanes = x.shape, VECTOR_BYTES // x.itemsize
    product_at, gram_at = rank * lanes, 2 * rank * lanes  # A vector of each row of x comes first.
    work = simd.scratch_array(x.dtype.type(0), gram_at + rank * rank)
    for k in range(rank):
        for j in range(rank):
            work[gram_at + k * rank + j] = gram[k, j]
    for first in range(start, stop, lanes):
        count, offsets = stop - first, (product_at, gram_at, 0, 0)
        for k in range(rank):
            store(work, k * lanes, load_partial(x, k * n_items + first, count))
        small_matmul(work, work, work, work, offsets, (rank, 1), (rank, rank), False)
        for k in range(rank):
            at, product = k * n_items + first, load_vector(work, product_at + k * lanes)
            simd.store_partial(out, at, (product - load_partial(rhs, at, count)) * scale, count)


def flatten(matrix: Array) -> tuple[Array, int]:
    """Return a matrix's memory as one read-only array, and the distance between its rows.

    A kernel then compiles once, whatever the flags of the matrix. The entries of each row must be
    adjacent, and the rows in rising order.
    """
    n_rows, n_columns = matrix.shape
    if matrix.flags.c_contiguous:
        memory, stride = matrix.reshape(-1), n_columns
    else:
        stride = matrix.strides[0] // matrix.itemsize
        length = (n_rows - 1) * stride + n_columns
        memory = np.lib.stride_tricks.as_strided(matrix, (length,), (matrix.itemsize,))
    memory.flags.writeable = False
    return memory, stride


# The first index and the number of some consecutive items.
Span = tuple[int, int]


@inner_loop
def tile_spans(index: int, depth_first: bool, lanes: int, n_out: int, n_summed: int) -> tuple:
    """Return two `Span`s of the tile numbered `index`: its items of the result, and those summed.

    If `depth_first`, consecutive tiles continue the same sums.
    """
    n_across, n_deep = -(-n_out // lanes), -(-n_summed // TILE_DEPTH)
    first = (index // n_deep if depth_first else index % n_across) * lanes
    top = (index % n_deep if depth_first else index // n_across) * TILE_DEPTH
    width = n_out - first if n_out - first < lanes else lanes
    depth = n_summed - top if n_summed - top < TILE_DEPTH else TILE_DEPTH
    return (first, width), (top, depth)


@inner_loop
def copy_tile(
    out: Array, offset: int, X: Array, stride: int, transpose: bool, across: Span, down: Span
) -> None:
    """Copy a tile of the flattened X. Its vectors lie `across` columns, or rows if `transpose`."""
    (first, width), (top, depth), lanes = across, down, VECTOR_BYTES // X.itemsize
    if not transpose:
        for t in range(depth):
            at = (top + t) * stride + first
            simd.prefetch(X, at + 2 * lanes, 2)
            store(out, offset + t * lanes, load_partial(X, at, width))
        return
    if width < lanes:
        for t in range(depth):
            store(out, offset + t * lanes, zero_like(load_vector(out, offset)))
    if width < 8 or depth < 8:
        for i in range(width):
            row_at = (first + i) * stride + top
            for t in range(depth):
                out[np.uint64(offset + t * lanes + i)] = X[np.uint64(row_at + t)]
        return
    for row in range(0, width, 8):
        i = row if row + 8 <= width else width - 8  # The last square overlaps the one before.
        for column in range(0, depth, 8):
            t = column if column + 8 <= depth else depth - 8
            simd.prefetch(X, (first + i + column // 8) * stride + top + TILE_DEPTH, 4)
            at = (first + i) * stride + top + t
            simd.transpose8(out, offset + t * lanes + i, lanes, X, at, stride)


def tile_matrix(X: Array, stride: int, n_rows: int, n_columns: int) -> tuple[Array, Array]:
    """Copy the flattened X into the tiles for H X', and into those for W X."""
    lanes = VECTOR_BYTES // X.itemsize
    split = simd.round_up(n_rows, lanes) * n_columns
    # As one array they more often get huge pages.
    both = simd.aligned_empty(split + simd.round_up(n_columns, lanes) * n_rows, X.dtype)
    split_range(_tile_range, n_rows, 32 * n_columns, X, stride, True, n_columns, both[:split])
    split_range(_tile_range, n_columns, 32 * n_rows, X, stride, False, n_rows, both[split:])
    return both[:split], both[split:]


@compiled
def _tile_range(
    X: Array, stride: int, transpose: bool, n_summed: int, out: Array, start: int, stop: int
) -> None:
    lanes = VECTOR_BYTES // X.itemsize
    for index in range(-(-(stop - start) // lanes) * -(-n_summed // TILE_DEPTH)):
        (first, width), (top, depth) = tile_spans(index, transpose, lanes, stop - start, n_summed)
        offset = (start + first) * n_summed + top * lanes
        copy_tile(out, offset, X, stride, transpose, (start + first, width), (top, depth))


def tiled_product(factor: Array, tiles: Array, n_out: int) -> Array:
    """Return H X' or W X, of shape (rank, n_out), from the matching result of `tile_matrix`."""
    out = np.empty((len(factor), n_out), factor.dtype)
    split_range(_tiled_product, n_out, factor.size, factor, tiles, out)
    return out


@compiled
def _tiled_product(factor: Array, tiles: Array, out: Array, start: int, stop: int) -> None:
    """Write a range of the items of `tiled_product` to `out`."""
    (rank, n_summed), n_out, lanes = factor.shape, out.shape[1], VECTOR_BYTES // tiles.itemsize
    sums = simd.scratch_array(factor.dtype.type(0), rank * lanes)
    for first in range(start, stop, lanes):
        for top in range(0, n_summed, TILE_DEPTH):
            at = first * n_summed + top * lanes
            depth = n_summed - top if n_summed - top < TILE_DEPTH else TILE_DEPTH
            offsets = 0, top, at, at + (depth + TILE_DEPTH) * lanes
            small_matmul(sums, factor, tiles, tiles, offsets, (n_summed, 1), (rank, depth), top > 0)
        for k in range(rank):
            simd.store_partial(out, k * n_out + first, load_vector(sums, k * lanes), n_out - first)
