"""Products with a CSR matrix.

These loops take factors *packed*: item-major, with the rank padded with zeros to 16 or to a
multiple of 32, so that each stored entry costs one vector multiply-add. `wide` says which.
"""

import numpy as np

from ..._runtime.jit import compiled
from ..._runtime.threads import split_range
from .simd import (
    aligned,
    fma,
    load8,
    load_packed,
    prefetch,
    round_up,
    store,
    sum_lanes,
    transpose8,
    zero_like,
)

# indptr, indices and data.
CSR = tuple[np.ndarray, np.ndarray, np.ndarray]
# Transposing a number takes as long as this many multiply-adds.
_MOVE = 16


def padded_rank(rank: int) -> int:
    return 16 if rank <= 16 else round_up(rank, 32)


def width_of(packed: np.ndarray) -> tuple[int, ...]:
    """The argument `wide`."""
    return (0,) if packed.shape[1] == 16 else (0, 0)


def packed_like(rank: int, length: int, dtype: np.dtype) -> np.ndarray:
    width = padded_rank(rank)
    return aligned(length * width, dtype).reshape(length, width)


def pack(factor: np.ndarray) -> np.ndarray:
    out = packed_like(len(factor), factor.shape[1], factor.dtype)
    split_range(transpose, len(out), _MOVE * out.shape[1], factor, out, True)
    return out


def unpack(packed: np.ndarray, rank: int) -> np.ndarray:
    out = np.empty((rank, len(packed)), packed.dtype)
    split_range(transpose, len(packed), _MOVE * rank, out, packed, False)
    return out


@compiled
def transpose(factor: np.ndarray, packed: np.ndarray, packing: bool, start: int, stop: int) -> None:
    rank, length = factor.shape
    width = packed.shape[1]
    whole = stop - (stop - start) % 8
    zero = zero_like(load8(packed, 0))
    for i in range(start, whole, 8):
        if i & 8 == 0:
            for k in range(rank):
                prefetch(factor, k * length + i + 64, 1)
        if packing:
            for row in range(i, i + 8):
                for k in range(rank - rank % 8, width, 8):
                    store(packed, row * width + k, zero)
        for k in range(0, rank if rank >= 8 else 0, 8):
            top = k if k + 8 <= rank else rank - 8  # The last tile overlaps the one before.
            if packing:
                transpose8(packed, i * width + top, width, factor, top * length + i, length)
            else:
                transpose8(factor, top * length + i, length, packed, i * width + top, width)
    for i in range(whole if rank >= 8 else start, stop):
        for k in range(width if packing else rank):
            if packing:
                packed[i, k] = factor[k, i] if k < rank else 0
            else:
                factor[k, i] = packed[i, k]


@compiled
def cut_rows(X: CSR, edges: np.ndarray, cuts: np.ndarray, start: int, stop: int) -> None:
    """Find where each row, whose indices must be sorted, reaches each of the columns `edges`."""
    indptr, indices, _ = X
    for i in range(start, stop):
        p = indptr[i]
        for block in range(len(edges)):
            while p < indptr[i + 1] and indices[p] < edges[block]:
                p += np.uint64(1)
            cuts[block, i] = p


@compiled
def csr_product(X: CSR, H: np.ndarray, wide: tuple, out: np.ndarray, start: int, stop: int) -> None:
    """Some rows of ``out = X @ H``."""
    (indptr, indices, data), width = X, H.shape[1]
    for k in range(0, width, 32):
        for i in range(start, stop):
            # Two sums, since one would wait on itself.
            even = odd = zero_like(load_packed(out, 0, wide))
            last = indptr[i + 1]
            pairs = last - (last - indptr[i]) % np.uint64(2)
            for p in range(indptr[i], pairs, np.uint64(2)):
                q = p + np.uint64(1)
                even = fma(load_packed(H, indices[p] * width + k, wide), data[p], even)
                odd = fma(load_packed(H, indices[q] * width + k, wide), data[q], odd)
            if pairs < last:
                even = fma(load_packed(H, indices[pairs] * width + k, wide), data[pairs], even)
            store(out, i * width + k, even + odd)


@compiled
def csr_transposed_product(
    X: tuple, W: np.ndarray, wide: tuple, out: np.ndarray, columns: tuple
) -> None:
    """Some rows of ``out = X.T @ W``. `X` begins with where each row enters and leaves them."""
    (first, last, indices, data), width = X, W.shape[1]
    for at in range(columns[0] * width, columns[1] * width, 16 * len(wide)):
        store(out, at, zero_like(load_packed(out, at, wide)))
    for k in range(0, width, 32):
        for i in range(W.shape[0]):
            code = load_packed(W, i * width + k, wide)
            for p in range(first[i], last[i]):
                at = indices[p] * width + k
                store(out, at, fma(code, data[p], load_packed(out, at, wide)))


@compiled
def csr_fitted(X: CSR, W: np.ndarray, H: np.ndarray, wide: tuple, out: np.ndarray) -> None:
    """The entries of ``W @ H.T`` at the stored places."""
    (indptr, indices, _), width = X, W.shape[1]
    for i in range(W.shape[0]):
        for p in range(indptr[i], indptr[i + 1]):
            value = zero_like(load_packed(W, 0, wide))
            for k in range(0, width, 32):
                code = load_packed(W, i * width + k, wide)
                value = fma(code, load_packed(H, indices[p] * width + k, wide), value)
            out[p] = sum_lanes(value)


@compiled
def csr_ratios(
    X: CSR, factors: tuple, wide: tuple, floors: tuple, results: tuple, start: int, stop: int
) -> None:
    """Some rows of ``R = X / (W @ H.T)``, and in the same pass of its products.

    `ratios` receives the stored entries of R. ``out = R @ H`` and ``sums += R.T @ counted`` may be
    empty. `floors` are those of `differentiate`.
    """
    (indptr, indices, data), (W, H, counted), (out, sums, ratios) = X, factors, results
    floor, share, width = data.dtype.type(floors[0]), data.dtype.type(floors[1]), W.shape[1]
    for i in range(start, stop):
        # Short loops over one row, whose part of H stays in cache, overlap their entries better
        # than one long chain of dependent operations would.
        first, last = indptr[i], indptr[i + 1]
        for k in range(0, width, 32):
            code = load_packed(W, i * width + k, wide)
            for p in range(first, last):
                part = sum_lanes(code * load_packed(H, indices[p] * width + k, wide))
                fitted = part + ratios[p] if k else part
                ratios[p] = fitted
        for p in range(first, last):
            least = share * data[p] if share * data[p] > floor else floor
            ratios[p] = data[p] / (ratios[p] if ratios[p] > least else least)
        for k in range(0, width if out.size else 0, 32):
            value = zero_like(load_packed(W, 0, wide))
            for p in range(first, last):
                value = fma(load_packed(H, indices[p] * width + k, wide), ratios[p], value)
            store(out, i * width + k, value)
        for k in range(0, width if sums.size else 0, 32):
            code = load_packed(counted, i * width + k, wide)
            for p in range(first, last):
                at = indices[p] * width + k
                store(sums, at, fma(code, ratios[p], load_packed(sums, at, wide)))
