"""Gram matrices, inner products and the Frobenius gradient."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Array, Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import parallel_map, split_range
from .beta import differentiate
from .simd import (
    VECTOR_BYTES,
    WIDE_BYTES,
    Typed,
    Vector,
    address_of,
    aligned,
    fetch_line,
    fma,
    fused,
    itemsize_of,
    load8,
    load_partial,
    load_vector,
    load_wide_partial,
    prefetch,
    read,
    round_up,
    scratch_array,
    spread,
    store,
    store_partial,
    sum_lanes,
    sum_lanes64,
    transpose8,
    write,
    zero_like,
)

# Above this rank a tile outgrows the cache, and BLAS does better.
_SMALL_RANK = 96
# Sums in float32 go on in float64 after this many items.
BLOCK = 256
# A long sum has up to this many parts for threads to share, each of so many multiply-adds.
_PARTS, _LEAST_WORK = 16, 1 << 22
# The rows of a tile are this far apart, which spreads them over the cache.
TILE_STRIDE = BLOCK + 64


def part_of(length: int) -> int:
    """A sum over the items is made of parts of this length, whichever threads make them."""
    return BLOCK * math.ceil(max(length, 1) / (BLOCK * _PARTS))


def gram(factor: np.ndarray) -> np.ndarray:
    """``factor @ factor.T`` in float64, accurate enough to take differences of objectives."""
    rank, length = factor.shape
    if factor.itemsize == 8:
        return factor.dot(factor.T)
    if rank > _SMALL_RANK:
        return gram(factor.astype(np.float64))

    def part_sum(start: int, stop: int) -> np.ndarray:
        gram_range(factor, out := np.empty((rank, rank)), start, min(stop, length))
        return out

    if rank * rank * length <= _LEAST_WORK:
        return part_sum(0, length)
    part = max(part_of(length), _LEAST_WORK // (rank * rank))
    starts = range(0, length, math.ceil(length / math.ceil(length / part)))
    parts = parallel_map(lambda at: part_sum(at, at + starts.step), starts)
    return sum(parts[1:], parts[0])


@inner_loop
def take(work: np.ndarray, to: int, factor: np.ndarray, first: int, count: int) -> None:
    """Copy `count` items of a factor into a tile, and fill their last strip with zeros."""
    for k in range(factor.shape[0]):
        for i in range(0, count, WIDE_BYTES // factor.itemsize):
            at = k * factor.shape[1] + first + i
            prefetch(factor, at + BLOCK, 4)
            store(work, to + k * TILE_STRIDE + i, load_wide_partial(factor, at, count - i))


@inner_loop
def add_dots(work: np.ndarray, left: tuple, right: tuple, count: int, sums: np.ndarray) -> None:
    """Add the dot products between the rows of two tiles, each given by its offset and height.

    Of a tile with itself, only the lower triangle is sure. Four are taken at a time, so `work`
    needs three spare rows.
    """
    for j in range(0, right[1], 4):
        for k in range(j if left[0] == right[0] else 0, left[1]):
            a = b = c = d = zero_like(load_vector(work, 0))
            for i in range(0, count, VECTOR_BYTES // work.itemsize):
                own, at = (
                    load_vector(work, left[0] + k * TILE_STRIDE + i),
                    right[0] + j * TILE_STRIDE + i,
                )
                a = fma(own, load_vector(work, at), a)
                b = fma(own, load_vector(work, at + TILE_STRIDE), b)
                c = fma(own, load_vector(work, at + 2 * TILE_STRIDE), c)
                d = fma(own, load_vector(work, at + 3 * TILE_STRIDE), d)
            sums[k, j] += sum_lanes(a)
            if j + 1 < right[1]:
                sums[k, j + 1] += sum_lanes(b)
            if j + 2 < right[1]:
                sums[k, j + 2] += sum_lanes(c)
            if j + 3 < right[1]:
                sums[k, j + 3] += sum_lanes(d)


@compiled
def gram_range(factor: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    rank, first = len(factor), start * 0  # A plain 0 would compile the callees once more.
    tile = scratch_array(factor.dtype.type(0), (rank + 3) * TILE_STRIDE)
    for i in range(rank * TILE_STRIDE, tile.size, 8):
        store(tile, i, zero_like(load8(tile, 0)))
    for k in range(rank):
        for j in range(rank):
            out[k, j] = 0
    for at in range(start, stop, BLOCK):
        count = stop - at if stop - at < BLOCK else BLOCK
        take(tile, first, factor, at, count)
        add_dots(tile, (first, rank), (first, rank), count, out)
    for k in range(rank):
        for j in range(k):
            out[j, k] = out[k, j]


def inner(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of two C-contiguous arrays of one size and dtype, added in float64."""
    if a.itemsize == 8:
        return float(np.vdot(a, b))
    a, b = a.reshape(-1), b.reshape(-1)
    a.flags.writeable = b.flags.writeable = False  # One form of the loop serves all arrays.
    return _inner(a, b)


@compiled
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    value, lanes = 0.0, VECTOR_BYTES // a.itemsize
    for at in range(0, a.size, 8 * lanes):
        sums = zero_like(load_partial(a, 0, 0))
        for i in range(at, at + 8 * lanes if at + 8 * lanes < a.size else a.size, lanes):
            sums = fma(load_partial(a, i, a.size - i), load_partial(b, i, a.size - i), sums)
        value += sum_lanes64(sums)
    return value


@compiled
def squared_sines(A: np.ndarray, B: np.ndarray) -> float:
    """Their sum over the angles between the rows of A and of B, if these are small."""
    (rank, length), value = A.shape, 0.0
    for k in range(rank):
        own = along = moved = zero_like(load_partial(A, 0, 0))
        for i in range(0, length, VECTOR_BYTES // A.itemsize):
            b = load_partial(B, k * length + i, length - i)
            change = b - load_partial(A, k * length + i, length - i)
            own, along, moved = fma(b, b, own), fma(b, change, along), fma(change, change, moved)
        square = sum_lanes64(own)
        if square > 0:
            value += abs(sum_lanes64(moved) - sum_lanes64(along) ** 2 / square) / square
    return value


@compiled
def row_sums(factor: np.ndarray, out: np.ndarray) -> None:
    """`out` is a column."""
    (rank, length), lanes = factor.shape, VECTOR_BYTES // factor.itemsize
    for k in range(rank):
        sums = zero_like(load_partial(factor, 0, 0))
        for i in range(0, length, lanes):
            sums = sums + load_partial(factor, k * length + i, length - i)
        out[k, 0] = sum_lanes64(sums)


def affine(matrix: np.ndarray, x: np.ndarray, rhs: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """``scale * (matrix @ x - rhs)`` for a square matrix: the gradient of a batch."""
    if len(x) > _SMALL_RANK:
        return scale * (matrix.astype(x.dtype) @ x - rhs)
    out = np.empty_like(x)
    split_range(_affine, x.shape[1], matrix.size, (matrix, rhs, float(scale)), x, out)
    return out


@compiled
def _affine(terms: tuple, x: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    (matrix, rhs, scale), (rank, length), lanes = terms, x.shape, VECTOR_BYTES // x.itemsize
    sums, square = rank * lanes, 2 * rank * lanes
    work = scratch_array(x.dtype.type(0), square + rank * rank)
    for k in range(rank):
        for j in range(rank):
            work[square + k * rank + j] = matrix[k, j]
    for at in range(start, stop, lanes):
        for k in range(rank):
            store(work, k * lanes, load_partial(x, k * length + at, stop - at))
        multiply(work, work, work, work, (sums, square, 0, 0), (rank, 1), (rank, rank), False)
        for k in range(rank):
            here, product = k * length + at, load_vector(work, sums + k * lanes)
            store_partial(
                out, here, (product - load_partial(rhs, here, stop - at)) * scale, stop - at
            )


# The small matrix product at the heart of the dense loops, written directly in LLVM.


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


# Products and beta-divergences on dense rows, in tiles that stay in the first-level cache.
#
# One factor, the *own* one, lies along the lanes of the vectors, and the *other* is summed over. A
# tile of X is a band of the own items by `TILE_DEPTH` of the others, transposed when the own items are
# rows. So one loop serves W and H, tall data and wide, and W H is never formed.
#
# X is either *laid out* in such tiles beforehand, band after band, or each tile is copied as its
# turn comes, which takes no memory and about a quarter longer.


class Flat(NamedTuple):
    """A matrix as one read-only run of memory, whatever its flags, so that it compiles once."""

    memory: np.ndarray
    step: int  # From one row to the next.

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Flat":
        """The entries of each row must be adjacent, and the rows in rising order."""
        n_rows, width = matrix.shape
        if matrix.flags.c_contiguous:
            memory, step = matrix.reshape(-1), width
        else:
            step = matrix.strides[0] // matrix.itemsize
            span = (n_rows - 1) * step + width
            memory = np.lib.stride_tricks.as_strided(matrix, (span,), (matrix.itemsize,))
        memory.flags.writeable = False
        return cls(memory, step)


@inner_loop
def _fetch(
    work: np.ndarray, to: int, X: np.ndarray, step: int, by_row: bool, own: tuple, other: tuple
) -> None:
    """Copy a tile of X. `own` and `other` are its first index and count along each side."""
    lanes = VECTOR_BYTES // X.itemsize
    (first, width), (top, depth) = own, other
    if not by_row:
        for t in range(depth):
            at = (top + t) * step + first
            prefetch(X, at + 2 * lanes, 2)
            store(work, to + t * lanes, load_partial(X, at, width))
        return
    if width < lanes:
        for t in range(depth):
            store(work, to + t * lanes, zero_like(load_vector(work, to)))
    if width < 8 or depth < 8:
        for i in range(width):
            for t in range(depth):
                work[np.uint64(to + t * lanes + i)] = X[np.uint64((first + i) * step + top + t)]
        return
    for row in range(0, width, 8):
        i = row if row + 8 <= width else width - 8  # The last square overlaps the one before.
        for column in range(0, depth, 8):
            t = column if column + 8 <= depth else depth - 8
            prefetch(X, (first + i + column // 8) * step + top + TILE_DEPTH, 4)
            transpose8(work, to + t * lanes + i, lanes, X, (first + i) * step + top + t, step)


@inner_loop
def _copy_items(
    work: np.ndarray, to: int, factor: np.ndarray, first: int, count: int, room: int
) -> None:
    """Copy some items of a factor, into rows of length `room`."""
    for k in range(factor.shape[0]):
        for i in range(0, count, VECTOR_BYTES // factor.itemsize):
            at = k * factor.shape[1] + first + i
            store(work, to + k * room + i, load_partial(factor, at, count - i))


@inner_loop
def _add(out: np.ndarray, first: int, count: int, work: np.ndarray, at: int, fresh: bool) -> None:
    for k in range(out.shape[0]):
        to, value = (
            k * out.shape[1] + first,
            load_vector(work, at + k * (VECTOR_BYTES // out.itemsize)),
        )
        store_partial(out, to, value if fresh else value + load_partial(out, to, count), count)


@inner_loop
def _tile(index: int, by_row: bool, lanes: int, n_own: int, n_other: int) -> tuple:
    """The own and other items of a tile: band after band if `by_row`, and otherwise across."""
    bands, blocks = -(-n_own // lanes), -(-n_other // TILE_DEPTH)
    first = (index // blocks if by_row else index % bands) * lanes
    top = (index % blocks if by_row else index // bands) * TILE_DEPTH
    width, depth = n_own - first, n_other - top
    return (first, width if width < lanes else lanes), (
        top,
        depth if depth < TILE_DEPTH else TILE_DEPTH,
    )


def lay_out(X: Flat, n_rows: int, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The tiles by row and by column. As one array they more often get the system's large pages."""
    lanes = VECTOR_BYTES // X.memory.itemsize
    first = round_up(n_rows, lanes) * n_columns
    both = aligned(first + round_up(n_columns, lanes) * n_rows, X.memory.dtype)
    split_range(_lay_out, n_rows, 32 * n_columns, *X, True, n_columns, both[:first])
    split_range(_lay_out, n_columns, 32 * n_rows, *X, False, n_rows, both[first:])
    return both[:first], both[first:]


@compiled
def _lay_out(
    X: np.ndarray, step: int, by_row: bool, n_other: int, out: np.ndarray, start: int, stop: int
) -> None:
    lanes = VECTOR_BYTES // X.itemsize
    for index in range(-(-(stop - start) // lanes) * -(-n_other // TILE_DEPTH)):
        (first, width), other = _tile(index, by_row, lanes, stop - start, n_other)
        to = (start + first) * n_other + other[0] * lanes
        _fetch(out, to, X, step, by_row, (start + first, width), other)


def product(tiles: np.ndarray, other: np.ndarray, n_own: int) -> np.ndarray:
    """``other @ X`` or ``other @ X.T``, according to how the `tiles` were laid out."""
    out = np.empty((len(other), n_own), other.dtype)
    split_range(product_range, n_own, other.size, tiles, other, out)
    return out


@compiled
def product_range(
    tiles: np.ndarray, other: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    (rank, n_other), n_own, lanes = other.shape, out.shape[1], VECTOR_BYTES // tiles.itemsize
    sums = scratch_array(other.dtype.type(0), rank * lanes)
    for first in range(start, stop, lanes):
        for top in range(0, n_other, TILE_DEPTH):
            at = first * n_other + top * lanes
            depth = n_other - top if n_other - top < TILE_DEPTH else TILE_DEPTH
            offsets = 0, top, at, at + (depth + TILE_DEPTH) * lanes
            multiply(sums, other, tiles, tiles, offsets, (n_other, 1), (rank, depth), top > 0)
        for k in range(rank):
            store_partial(out, k * n_own + first, load_vector(sums, k * lanes), n_own - first)


@compiled
def divergence_terms(
    rows: tuple[np.ndarray, int, np.ndarray],
    tiles: np.ndarray,
    by_row: bool,
    factors: tuple[np.ndarray, np.ndarray],
    form: np.ndarray,
    measure: bool,
    out: tuple[np.ndarray, np.ndarray],
    sample_weight: np.ndarray | None,
) -> float:
    """The two parts of a beta-divergence's gradient in `own`, and the divergence if `measure`.

    `weight_matrix` has the shape of X and no gaps. It, the `tiles` of X and `plus` may be empty. `sample_weight`
    weigh the other items.
    """
    (X, step, weight_matrix), (own, other), (plus, minus) = rows, factors, out
    (rank, n_own), n_other, lanes = own.shape, other.shape[1], VECTOR_BYTES // X.itemsize
    size, has_entry_weights, value = TILE_DEPTH * lanes, weight_matrix.size > 0, 0.0
    fitted, seen, others = size, 2 * size, 3 * size
    owns = others + rank * TILE_DEPTH
    sums = owns + rank * lanes
    work = scratch_array(own.dtype.type(0), sums + rank * lanes)
    flags = has_entry_weights, measure
    source, banded = tiles if tiles.size else work, by_row or tiles.size > 0
    for index in range(-(-n_own // lanes) * -(-n_other // TILE_DEPTH)):
        (first, width), (top, depth) = _tile(index, banded, lanes, n_own, n_other)
        at = first * n_other + top * lanes if tiles.size else 0
        if not tiles.size:
            _fetch(work, at, X, step, by_row, (first, width), (top, depth))
        if has_entry_weights:
            row = n_other if by_row else n_own
            _fetch(work, seen, weight_matrix, row, by_row, (first, width), (top, depth))
        if banded or first == 0:
            _copy_items(work, others, other, top, depth, np.intp(TILE_DEPTH))
        if top == 0 or not banded:
            _copy_items(work, owns, own, first, width, lanes)
        offsets = fitted, others, owns, at + depth * lanes
        multiply(work, work, work, source, offsets, (1, TILE_DEPTH), (depth, rank), False)
        places, steps, shape = (at, fitted, seen), (TILE_DEPTH, 1), (rank, depth)
        own_counts = None if sample_weight is None else sample_weight[top:]
        value += differentiate(source, work, places, depth * lanes, form, flags, own_counts)
        multiply(work, work, work, work, (sums, others, fitted, 0), steps, shape, False)
        _add(minus, first, width, work, sums, top == 0)
        if plus.size:
            multiply(work, work, work, work, (sums, others, seen, 0), steps, shape, False)
            _add(plus, first, width, work, sums, top == 0)
    return value
