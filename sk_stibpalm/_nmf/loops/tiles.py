"""Products and beta-divergences on dense rows, in tiles that stay in the first-level cache.

One factor, the *own* one, lies along the lanes of the vectors, and the *other* is summed over. A
tile of X is a band of the own items by `TILE_DEPTH` of the others, transposed when the own items are
rows. So one loop serves W and H, tall data and wide, and W H is never formed.

X is either *laid out* in such tiles beforehand, band after band, or each tile is copied as its
turn comes, which takes no memory and about a quarter longer.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import compiled, inner_loop
from ..._runtime.threads import split_range
from .entries import differentiate
from .multiply import TILE_DEPTH, multiply
from .simd import (
    VECTOR_BYTES,
    aligned,
    load_partial,
    load_vector,
    prefetch,
    round_up,
    scratch_array,
    store,
    store_partial,
    transpose8,
)
from .vectors import zero_like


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
