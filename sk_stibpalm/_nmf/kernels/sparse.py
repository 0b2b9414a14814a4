"""Products with a CSR matrix.

These kernels take *packed* factors, of shape (n_items, padded rank). The rank is padded with zeros
to a multiple of 8, and each stored entry costs one vector multiply-add. A high rank is cut into
several equal vectors. The argument `lanes8` is the result of `vector_width`.

Long rows are multiplied in blocks of columns, so that the block's part of H stays in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import simd
from ..._runtime.jit import compiled, inner_loop
from ..._runtime.simd import fma, load_packed, store, sum_lanes, zero_like
from ..._runtime.threads import split_range
from ..._types import Array

# indptr, indices and data. Both kinds of index are unsigned.
CSR = tuple[Array, Array, Array]
Width = tuple[int, ...]
# Transposing a number takes as long as this many multiply-adds.
_TRANSPOSE_COST = 16
# The sums of a wider vector would not stay in registers.
_MAX_LANES = 64


class Blocks(NamedTuple):
    """Sparse rows in blocks of columns. Row i's part of block b is ``begins[b, i]:ends[b, i]``."""

    begins: Array
    ends: Array
    indices: Array
    values: Array


def padded_rank(rank: int) -> int:
    return simd.round_up(rank, 8 * -(-rank // _MAX_LANES))


def vector_width(packed: Array) -> Width:
    """Return a tuple with an entry for every 8 lanes, so that each width compiles on its own."""
    width = packed.shape[1]
    return (0,) * (width // -(-width // _MAX_LANES) // 8)


def empty_packed(rank: int, n_items: int, dtype: np.dtype) -> Array:
    width = padded_rank(rank)
    return simd.aligned_empty(n_items * width, dtype).reshape(n_items, width)


def pack(factor: Array) -> Array:
    out = empty_packed(len(factor), factor.shape[1], factor.dtype)
    split_range(transpose, len(out), _TRANSPOSE_COST * out.shape[1], factor, out, True)
    return out


def unpack(packed: Array, rank: int) -> Array:
    out = np.empty((rank, len(packed)), packed.dtype)
    split_range(transpose, len(packed), _TRANSPOSE_COST * rank, out, packed, False)
    return out


@compiled
def transpose(factor: Array, packed: Array, packing: bool, start: int, stop: int) -> None:
    """Copy some items from `factor` to `packed` if `packing`, and otherwise the other way."""
    (rank, n_items), width = factor.shape, packed.shape[1]
    end_of_squares = stop - (stop - start) % 8
    zero = zero_like(simd.load8(packed, 0))
    for i in range(start, end_of_squares, 8):
        if i & 8 == 0:
            for k in range(rank):
                simd.prefetch(factor, k * n_items + i + 64, 1)
        if packing:
            for row in range(i, i + 8):
                for k in range(rank - rank % 8, width, 8):
                    store(packed, row * width + k, zero)
        for k in range(0, rank if rank >= 8 else 0, 8):
            top = k if k + 8 <= rank else rank - 8  # The last square overlaps the one before.
            if packing:
                simd.transpose8(packed, i * width + top, width, factor, top * n_items + i, n_items)
            else:
                simd.transpose8(factor, top * n_items + i, n_items, packed, i * width + top, width)
    for i in range(end_of_squares if rank >= 8 else start, stop):
        for k in range(width if packing else rank):
            if packing:
                packed[i, k] = factor[k, i] if k < rank else 0
            else:
                factor[k, i] = packed[i, k]


@compiled
def find_block_starts(X: CSR, edges: Array, out: Array, start: int, stop: int) -> None:
    """Set ``out[b, i]`` to the position of sorted row i's first entry from column ``edges[b]``."""
    indptr, indices, _ = X
    for i in range(start, stop):
        p = indptr[i]
        for block in range(len(edges)):
            while p < indptr[i + 1] and indices[p] < edges[block]:
                p += np.uint64(1)
            out[block, i] = p


def stack_blocks(X: CSR, positions: Array) -> Blocks:
    """Copy X so that each block is contiguous. `positions` is from `find_block_starts`.

    Reading a part of every row in place would defeat the processor's prefetcher.
    """
    lengths = positions[1:] - positions[:-1]
    ends = lengths.cumsum().reshape(lengths.shape)
    blocks = Blocks(ends - lengths, ends, np.empty_like(X[1]), np.empty_like(X[2]))
    _copy_to_blocks(X, positions, blocks)
    return blocks


@compiled
def _copy_to_blocks(X: CSR, positions: Array, out: Blocks) -> None:
    _, indices, values = X
    for i in range(positions.shape[1]):
        for block in range(len(out.begins)):
            source, target = positions[block, i], out.begins[block, i]
            for p in range(out.ends[block, i] - target):
                out.indices[target + p] = indices[source + p]
                out.values[target + p] = values[source + p]


@inner_loop
def _add_row_product(
    indices: Array, values: Array, begin: int, end: int, H: Array, k: int, lanes8: Width, total: Any
) -> Any:
    """Return `total` plus the product of some entries of a row with H, from its lane k."""
    width, other = H.shape[1], zero_like(total)  # One sum alone would wait on itself.
    end_of_pairs = end - (end - begin) % np.uint64(2) if len(lanes8) <= 4 else begin
    for p in range(begin, end_of_pairs, np.uint64(2)):
        q = p + np.uint64(1)
        total = fma(load_packed(H, indices[p] * width + k, lanes8), values[p], total)
        other = fma(load_packed(H, indices[q] * width + k, lanes8), values[q], other)
    for p in range(end_of_pairs, end):
        total = fma(load_packed(H, indices[p] * width + k, lanes8), values[p], total)
    return total + other


@inner_loop
def _scatter_row(
    indices: Array,
    values: Array,
    begin: int,
    end: int,
    out: Array,
    k: int,
    lanes8: Width,
    code: Any,
) -> None:
    """Add some entries of a row, times its `code`, to their columns' rows of `out`, from lane k."""
    for p in range(begin, end):
        at = indices[p] * out.shape[1] + k
        store(out, at, fma(code, values[p], load_packed(out, at, lanes8)))


@inner_loop
def _fitted_row(
    indices: Array, begin: int, end: int, W: Array, i: int, H: Array, lanes8: Width, out: Array
) -> None:
    """Write to `out` some entries of row i of ``W @ H.T``."""
    width, end_of_groups = W.shape[1], end - (end - begin) % np.uint64(8)
    for k in range(0, width, 8 * len(lanes8)):
        code = load_packed(W, i * width + k, lanes8)
        for p in range(begin, end_of_groups, np.uint64(8)):
            sums = simd.dot8(code, H, k, width, indices, p)
            store(out, p, sums + simd.load8(out, p) if k else sums)
        for p in range(end_of_groups, end):
            partial_sum = sum_lanes(code * load_packed(H, indices[p] * width + k, lanes8))
            fitted = partial_sum + out[p] if k else partial_sum
            out[p] = fitted


@compiled
def csr_product(X: Blocks, H: Array, lanes8: Width, out: Array, start: int, stop: int) -> None:
    """Write some rows of ``out = X @ H``."""
    (begins, ends, indices, data), width = X, H.shape[1]
    for k in range(0, width, 8 * len(lanes8)):
        for block in range(len(begins)):
            for i in range(start, stop):
                total = zero_like(load_packed(H, 0, lanes8))
                if block:
                    total = load_packed(out, i * width + k, lanes8)
                begin, end = begins[block, i], ends[block, i]
                total = _add_row_product(indices, data, begin, end, H, k, lanes8, total)
                store(out, i * width + k, total)


@compiled
def csr_transposed_product(X: Blocks, W: Array, lanes8: Width, out: Array) -> None:
    """Add ``X.T @ W`` to `out`."""
    (begins, ends, indices, data), width = X, W.shape[1]
    for k in range(0, width, 8 * len(lanes8)):
        for block in range(len(begins)):
            for i in range(W.shape[0]):
                code = load_packed(W, i * width + k, lanes8)
                _scatter_row(indices, data, begins[block, i], ends[block, i], out, k, lanes8, code)


@compiled
def csr_fitted(
    X: CSR, W: Array, H: Array, lanes8: Width, out: Array, start: int, stop: int
) -> None:
    """Write to `out` the entries of some rows of ``W @ H.T``, at the positions that X stores."""
    indptr, indices, _ = X
    for i in range(start, stop):
        _fitted_row(indices, indptr[i], indptr[i + 1], W, i, H, lanes8, out)


@compiled
def csr_ratios(
    X: Blocks,
    W: Array,
    H: Array,
    weighted_W: Array,
    lanes8: Width,
    floor: float,
    relative_floor: float,
    ratios: Array,
    for_W: Array,
    for_H: Array,
    start: int,
    stop: int,
) -> None:
    """Form some rows of ``R = X / (W @ H.T)``, and its products in the same pass.

    `ratios` receives the stored entries of R. Unless they are empty, ``for_W = R @ H`` and
    ``for_H += R.T @ weighted_W``. The floors are those of a `Divergence`.
    """
    (begins, ends, indices, data), width = X, W.shape[1]
    absolute, relative = data.dtype.type(floor), data.dtype.type(relative_floor)
    for block in range(len(begins)):
        for i in range(start, stop):
            # Short loops over one row, whose part of H stays in cache, overlap their entries better
            # than one long chain of dependent operations would.
            begin, end = begins[block, i], ends[block, i]
            _fitted_row(indices, begin, end, W, i, H, lanes8, ratios)
            for p in range(begin, end):
                lowest = relative * data[p] if relative * data[p] > absolute else absolute
                ratios[p] = data[p] / (ratios[p] if ratios[p] > lowest else lowest)
            for k in range(0, width if for_W.size else 0, 8 * len(lanes8)):
                total = zero_like(load_packed(W, 0, lanes8))
                if block:
                    total = load_packed(for_W, i * width + k, lanes8)
                total = _add_row_product(indices, ratios, begin, end, H, k, lanes8, total)
                store(for_W, i * width + k, total)
            for k in range(0, width if for_H.size else 0, 8 * len(lanes8)):
                code = load_packed(weighted_W, i * width + k, lanes8)
                _scatter_row(indices, ratios, begin, end, for_H, k, lanes8, code)


@compiled
def csr_row_grams(X: CSR, rows: Array, H: Array, out: Array, start: int, stop: int) -> None:
    """Write ``out[n] = H.T @ diag(X[rows[n]]) @ H``, each of shape (rank, padded rank)."""
    (indptr, indices, data), (_, rank, width) = X, out.shape
    for n in range(start, stop):
        begin, end = indptr[rows[n]], indptr[rows[n] + 1]
        for k in range(0, width, 8):
            for j in range(0, rank, 4):  # H is padded, so all four columns exist.
                a = b = c = d = zero_like(simd.load8(H, 0))
                for p in range(begin, end):
                    column = indices[p]
                    scaled = simd.load8(H, column * width + k) * data[p]
                    a, b = fma(scaled, H[column, j], a), fma(scaled, H[column, j + 1], b)
                    c, d = fma(scaled, H[column, j + 2], c), fma(scaled, H[column, j + 3], d)
                for t, total in enumerate((a, b, c, d)):
                    if j + t < rank:
                        store(out, (n * rank + j + t) * width + k, total)
