"""Gram matrices, inner products and the Frobenius gradient."""

import math

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import parallel_map, split_range
from .multiply import multiply
from .simd import (
    VECTOR_BYTES,
    WIDE_BYTES,
    load8,
    load_partial,
    load_vector,
    load_wide_partial,
    prefetch,
    scratch_array,
    store,
    store_partial,
)
from .vectors import fma, sum_lanes, sum_lanes64, zero_like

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
