"""Gram matrices, the Frobenius gradient, and products with a CSR matrix.

The sparse loops take factors *packed*: item-major, with the rank padded with zeros to a
multiple of 32, so that each stored entry costs one vector multiply-add.
"""

import numpy as np

from ..._compile import compiled
from ..._threads import split_range
from .simd import (
    STRIP_BYTES,
    aligned,
    copy,
    fma,
    load8,
    load32,
    load_strip,
    prefetch,
    round_up,
    scratch,
    store,
    times,
    total,
    total64,
    transpose8,
    zero_like,
)

# Above this rank a tile outgrows the cache, and BLAS does better.
_SMALL_RANK = 96


def gram(factor: np.ndarray) -> np.ndarray:
    """``factor @ factor.T`` in float64, accurate enough to take differences of objectives."""
    rank = len(factor)
    if factor.dtype == np.float64 or rank > _SMALL_RANK:
        wide = factor.astype(np.float64, copy=False)
        return wide @ wide.T
    out = np.zeros((round_up(rank, 4),) * 2)
    _gram(factor, scratch((len(out), 256), factor.dtype), out)
    return out[:rank, :rank].copy()


@compiled
def _gram(factor: np.ndarray, tile: np.ndarray, out: np.ndarray) -> None:
    rank, length = factor.shape
    zero = zero_like(load8(tile, 0))
    for at in range(0, length, 256):
        count = length - at if length - at < 256 else 256
        if at == 0 or count < 256:
            for i in range(0, tile.size, 8):
                store(tile, i, zero)
        for k in range(rank):
            copy(tile, k * 256, factor, k * length + at, count)
        for k in range(rank):
            for j in range(0, k + 1, 4):
                a = b = c = d = zero
                for i in range(0, count, 8):
                    own = load8(tile, k * 256 + i)
                    a = fma(own, load8(tile, j * 256 + i), a)
                    b = fma(own, load8(tile, j * 256 + 256 + i), b)
                    c = fma(own, load8(tile, j * 256 + 512 + i), c)
                    d = fma(own, load8(tile, j * 256 + 768 + i), d)
                out[k, j] += total64(a)
                out[k, j + 1] += total64(b)
                out[k, j + 2] += total64(c)
                out[k, j + 3] += total64(d)
    for k in range(rank):
        for j in range(k):
            out[j, k] = out[k, j]


def affine(matrix: np.ndarray, x: np.ndarray, target: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """``scale * (matrix @ x - target)`` for a square matrix: the gradient of a batch."""
    matrix = matrix.astype(x.dtype)
    if len(x) > _SMALL_RANK:
        return scale * (matrix @ x - target)
    out = np.empty_like(x)

    def run(start: int, stop: int) -> None:
        tile = scratch((len(x) + 1, STRIP_BYTES // x.itemsize), x.dtype)
        _affine(matrix, x, target, float(scale), tile, out, start, stop)

    split_range(run, x.shape[1], matrix.size)
    return out


@compiled
def _affine(
    matrix: np.ndarray,
    x: np.ndarray,
    target: np.ndarray,
    scale: float,
    tile: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    rank, length = x.shape
    width = tile.shape[1]
    row = rank * width
    for k in range(rank + 1):  # Stray bits in unused lanes could be slow denormals.
        store(tile, k * width, zero_like(load_strip(tile, 0)))
    for at in range(start, stop, width):
        count = stop - at if stop - at < width else width
        for k in range(rank):
            copy(tile, k * width, x, k * length + at, count)
        for k in range(rank):
            prefetch(x, k * length + at + width)
            prefetch(target, k * length + at + 2 * width)
            prefetch(out, k * length + at + width)
            store(tile, row, zero_like(load_strip(tile, 0)))
            copy(tile, row, target, k * length + at, count)
            value = times(load_strip(tile, row), -1.0)
            for j in range(rank):
                value = fma(load_strip(tile, j * width), matrix[k, j], value)
            store(tile, row, times(value, scale))
            copy(out, k * length + at, tile, row, count)


def packed_like(rank: int, length: int, dtype: np.dtype) -> np.ndarray:
    return aligned((length, round_up(rank, 32)), dtype)


def pack(factor: np.ndarray) -> np.ndarray:
    out = packed_like(len(factor), factor.shape[1], factor.dtype)

    split_range(_transpose, len(out), 16 * out.shape[1], factor, out, True)
    return out


def unpack(packed: np.ndarray, rank: int) -> np.ndarray:
    out = np.empty((rank, len(packed)), packed.dtype)

    split_range(_transpose, len(packed), 16 * rank, out, packed, False)
    return out


@compiled
def _transpose(
    factor: np.ndarray, packed: np.ndarray, packing: bool, start: int, stop: int
) -> None:
    rank, length = factor.shape
    width = packed.shape[1]
    whole = stop - (stop - start) % 8
    zero = zero_like(load8(packed, 0))
    for i in range(start, whole, 8):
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
def csr_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, H: np.ndarray, out: np.ndarray
) -> None:
    """``out = X @ H``."""
    width = H.shape[1]
    for k in range(0, width, 32):
        for i in range(out.shape[0]):
            value = zero_like(load32(out, 0))
            for p in range(indptr[i], indptr[i + 1]):
                value = fma(load32(H, indices[p] * width + k), data[p], value)
            store(out, i * width + k, value)


@compiled
def csr_transposed_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, W: np.ndarray, out: np.ndarray
) -> None:
    """``out += X.T @ W``."""
    width = W.shape[1]
    for k in range(0, width, 32):
        for i in range(W.shape[0]):
            code = load32(W, i * width + k)
            for p in range(indptr[i], indptr[i + 1]):
                at = indices[p] * width + k
                store(out, at, fma(code, data[p], load32(out, at)))


@compiled
def csr_fitted(
    indptr: np.ndarray, indices: np.ndarray, W: np.ndarray, H: np.ndarray, out: np.ndarray
) -> None:
    """The entries of ``W @ H.T`` at the stored places."""
    width = W.shape[1]
    for i in range(W.shape[0]):
        for p in range(indptr[i], indptr[i + 1]):
            value = zero_like(load32(W, 0))
            for k in range(0, width, 32):
                value = fma(load32(W, i * width + k), load32(H, indices[p] * width + k), value)
            out[p] = total(value)


@compiled
def csr_kullback_leibler(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    W: np.ndarray,
    H: np.ndarray,
    floor: float,
    for_codes: bool,
    ratios: np.ndarray,
    out: np.ndarray,
) -> None:
    """With ``R = X / (W @ H.T)``, set ``out = R @ H`` or ``out += R.T @ W``, in one pass.

    `ratios` receives the stored entries of R.
    """
    width = W.shape[1]
    for i in range(W.shape[0]):
        # Short loops over one row, whose part of H stays in cache, overlap their entries better
        # than one long chain of dependent operations would.
        first, last = indptr[i], indptr[i + 1]
        for k in range(0, width, 32):
            code = load32(W, i * width + k)
            for p in range(first, last):
                part = total(times(code, load32(H, indices[p] * width + k)))
                fitted = part + ratios[p] if k else part
                ratios[p] = (
                    fitted if k + 32 < width else data[p] / (fitted if fitted > floor else floor)
                )
        for k in range(0, width, 32):
            if for_codes:
                value = zero_like(load32(W, 0))
                for p in range(first, last):
                    value = fma(load32(H, indices[p] * width + k), ratios[p], value)
                store(out, i * width + k, value)
            else:
                code = load32(W, i * width + k)
                for p in range(first, last):
                    at = indices[p] * width + k
                    store(out, at, fma(code, ratios[p], load32(out, at)))
