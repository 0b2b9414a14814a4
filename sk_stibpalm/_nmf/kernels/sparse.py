"""Products with a CSR matrix.

These kernels take *packed* factors, of shape (n_items, padded rank). The rank is padded with zeros
to 16 or to a multiple of 32, so that each stored entry costs one vector multiply-add. The argument
`lanes16` is the result of `vector_width`.
"""

import numpy as np

from ..._runtime.jit import compiled
from ..._runtime.threads import split_range
from ..._types import Array
from . import simd
from .simd import fma, load_packed, store, sum_lanes, zero_like

# indptr, indices and data. Both kinds of index are unsigned.
CSR = tuple[Array, Array, Array]
Width = tuple[int, ...]
# Transposing a number takes as long as this many multiply-adds.
_TRANSPOSE_COST = 16


def padded_rank(rank: int) -> int:
    return 16 if rank <= 16 else simd.round_up(rank, 32)


def vector_width(packed: Array) -> Width:
    """Return a tuple with an entry for every 16 lanes, so that each width compiles on its own."""
    return (0,) if packed.shape[1] == 16 else (0, 0)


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


@compiled
def csr_product(X: CSR, H: Array, lanes16: Width, out: Array, start: int, stop: int) -> None:
    """Write some rows of ``out = X @ H``."""
    (indptr, indices, data), width = X, H.shape[1]
    for k in range(0, width, 32):
        for i in range(start, stop):
            even = odd = zero_like(load_packed(out, 0, lanes16))  # One sum would wait on itself.
            end = indptr[i + 1]
            end_of_pairs = end - (end - indptr[i]) % np.uint64(2)
            for p in range(indptr[i], end_of_pairs, np.uint64(2)):
                q = p + np.uint64(1)
                even = fma(load_packed(H, indices[p] * width + k, lanes16), data[p], even)
                odd = fma(load_packed(H, indices[q] * width + k, lanes16), data[q], odd)
            if end_of_pairs < end:
                last = end_of_pairs
                even = fma(load_packed(H, indices[last] * width + k, lanes16), data[last], even)
            store(out, i * width + k, even + odd)


@compiled
def csr_transposed_product(
    X: CSR, begins: Array, ends: Array, W: Array, lanes16: Width, out: Array, start: int, stop: int
) -> None:
    """Write some rows of ``out = X.T @ W``.

    Row i of X stores those columns at the positions ``begins[i]`` to ``ends[i]``.
    """
    (_, indices, data), width = X, W.shape[1]
    for at in range(start * width, stop * width, 16 * len(lanes16)):
        store(out, at, zero_like(load_packed(out, at, lanes16)))
    for k in range(0, width, 32):
        for i in range(W.shape[0]):
            code = load_packed(W, i * width + k, lanes16)
            for p in range(begins[i], ends[i]):
                at = indices[p] * width + k
                store(out, at, fma(code, data[p], load_packed(out, at, lanes16)))


@compiled
def csr_fitted(X: CSR, W: Array, H: Array, lanes16: Width, out: Array) -> None:
    """Write to `out` the entries of ``W @ H.T`` at the positions that X stores."""
    (indptr, indices, _), width = X, W.shape[1]
    for i in range(W.shape[0]):
        for p in range(indptr[i], indptr[i + 1]):
            products = zero_like(load_packed(W, 0, lanes16))
            for k in range(0, width, 32):
                code = load_packed(W, i * width + k, lanes16)
                products = fma(code, load_packed(H, indices[p] * width + k, lanes16), products)
            out[p] = sum_lanes(products)


@compiled
def csr_ratios(
    X: CSR,
    W: Array,
    H: Array,
    weighted_W: Array,
    lanes16: Width,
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
    (indptr, indices, data), width = X, W.shape[1]
    absolute, relative = data.dtype.type(floor), data.dtype.type(relative_floor)
    for i in range(start, stop):
        # Short loops over one row, whose part of H stays in cache, overlap their entries better
        # than one long chain of dependent operations would.
        begin, end = indptr[i], indptr[i + 1]
        for k in range(0, width, 32):
            code = load_packed(W, i * width + k, lanes16)
            for p in range(begin, end):
                partial_sum = sum_lanes(code * load_packed(H, indices[p] * width + k, lanes16))
                fitted = partial_sum + ratios[p] if k else partial_sum
                ratios[p] = fitted
        for p in range(begin, end):
            lowest = relative * data[p] if relative * data[p] > absolute else absolute
            ratios[p] = data[p] / (ratios[p] if ratios[p] > lowest else lowest)
        for k in range(0, width if for_W.size else 0, 32):
            total = zero_like(load_packed(W, 0, lanes16))
            for p in range(begin, end):
                total = fma(load_packed(H, indices[p] * width + k, lanes16), ratios[p], total)
            store(for_W, i * width + k, total)
        for k in range(0, width if for_H.size else 0, 32):
            code = load_packed(weighted_W, i * width + k, lanes16)
            for p in range(begin, end):
                at = indices[p] * width + k
                store(for_H, at, fma(code, ratios[p], load_packed(for_H, at, lanes16)))
