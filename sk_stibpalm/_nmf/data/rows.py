"""A shard of rows of X, dense or sparse, and its products with a factor.

Missing values are entry weights of 0 and 1. A shard with entry weights holds them in its
`weight_matrix`, and X times the weights in its `values`. Sample weights are kept apart, because
they enter sums over the rows but not a row's code.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, Generic, TypeGuard, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._runtime.simd import HAS_FMA
from ..._runtime.threads import n_threads, parallel_map, split_range
from ..._types import Array
from ..kernels import dense, sparse
from ..kernels.hals import multiply_per_item

T = TypeVar("T")

# The entries of W H that are formed at a time, for losses that need them all.
_PIECE_ENTRIES = 1 << 17
# The rows' Gram matrices are held for this many entries at a time.
_MAX_GRAM_ENTRIES = 1 << 19
# Above this rank, BLAS is faster than the tiled product although it copies X each time.
_MAX_TILED_RANK = 128
# Threads share a wide shard by blocks of columns. A dense block has about so many entries.
_BLOCK_ENTRIES, _MIN_BLOCK_COLUMNS, _MAX_SPARSE_BLOCKS = 1 << 19, 1024, 16
# Long sparse rows are copied into blocks of about so many columns, whose part of H fits the cache.
# An average row keeps at least so many entries in a block, since each visit has its overhead.
_CACHED_COLUMNS, _MIN_BLOCK_ENTRIES = 1024, 48


class cached(Generic[T]):
    """`functools.cached_property` without its lock, which before Python 3.12 all threads share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute

    def __get__(self, instance: object, _: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self.compute.__name__)
        value = vars(instance)[self.compute.__name__] = self.compute(instance)
        return value


class Factor:
    """W or H as a C-contiguous (rank, n_items) array, with a cache of what is derived from it.

    `gram`, `row_sums` and `pair_products` count each item as often as its `sample_weight` says.
    """

    def __init__(self, array: Array, sample_weight: Array | None = None) -> None:
        self.array, self.sample_weight = array, sample_weight

    def __reduce__(self) -> tuple:
        return Factor, (self.array, self.sample_weight)  # The cache is not sent to other processes.

    @property
    def weighted(self) -> Factor:
        """The factor with each item multiplied by its sample weight."""
        return self if self.sample_weight is None else self._weighted

    @cached
    def _weighted(self) -> Factor:
        return Factor(self.array * self.sample_weight)

    def columns(self, items: slice) -> Factor:
        sample_weight = None if self.sample_weight is None else self.sample_weight[items]
        return Factor(np.ascontiguousarray(self.array[:, items]), sample_weight)

    @cached
    def gram(self) -> Array:
        if self.sample_weight is None:
            return dense.gram(self.array)
        return dense.gram(self.array * np.sqrt(self.sample_weight))

    @cached
    def exact_gram(self) -> Array:
        """The Gram matrix without the rounding of float32, which could make it indefinite."""
        return self.gram if self.array.itemsize == 8 else dense.gram(self.array.astype(float))

    @cached
    def packed(self) -> Array:
        return sparse.pack(self.array)

    @cached
    def row_sums(self) -> Array:
        out = np.empty((len(self.array), 1), self.array.dtype)
        dense.row_sums(self.weighted.array, out)
        return out

    @cached
    def row_maxima(self) -> Array:
        return np.abs(self.array).max(axis=1)

    @cached
    def pair_products(self) -> Factor:
        """The product of every two rows, in the order of `pair_index`."""
        rank, index = len(self.array), pair_index(len(self.array))
        out = np.empty((rank * (rank + 1) // 2, self.array.shape[1]), self.array.dtype)
        for k, row in enumerate(self.weighted.array):
            np.multiply(row, self.array[k:], out=out[index[k, k] : index[k, -1] + 1])
        return Factor(out)


@cache
def pair_index(rank: int) -> Array:
    """Return where each entry (k, j) of a symmetric matrix lies in its packed upper triangle."""
    index = np.empty((rank, rank), np.intp)
    k, j = np.triu_indices(rank)
    index[k, j] = index[j, k] = np.arange(len(k))
    return index


def per_item_product(grams: Array, x: Array) -> Array:
    """Multiply each column of x by the symmetric matrix packed in the same column of `grams`."""
    x, grams = np.ascontiguousarray(x), np.ascontiguousarray(grams, x.dtype)
    out, (rank, n_items) = np.empty(x.shape, x.dtype), x.shape
    split_range(multiply_per_item, n_items, 8 * rank**2, grams, pair_index(rank), x, out)
    return out


class DenseRows:
    """Dense rows. If `tiled`, they are copied into tiles at the first product, for speed."""

    sample_weight: Array | None = None
    weights_vary = False  # There are other entry weights than 0 and 1.

    def __init__(
        self, values: Array, weight_matrix: DenseRows | None = None, tiled: bool = False
    ) -> None:
        self.values, self.weight_matrix, self.tiled = values, weight_matrix, tiled
        self.shape, self.dtype, self.n_stored = values.shape, values.dtype, values.size

    def __reduce__(self) -> tuple:
        attributes = {"sample_weight": self.sample_weight, "weights_vary": self.weights_vary}
        return DenseRows, (self.values, self.weight_matrix, self.tiled), attributes

    def __sizeof__(self) -> int:  # Dask sends a task to where its largest input lies.
        return self.values.nbytes + sys.getsizeof(self.weight_matrix)

    @property
    def stored_weights(self) -> Array | None:
        return None if self.weight_matrix is None else self.weight_matrix.values

    @property
    def X(self) -> Array:
        """The values without their weights."""
        if self.weight_matrix is None or not self.weights_vary:
            return self.values
        return divide_by_weights(self.values, self.weight_matrix.values)

    @cached
    def column_blocks(self) -> list[slice]:
        """The blocks of a large, wide shard. They fix the rounding, so cores do not affect them."""
        step = max(_BLOCK_ENTRIES // max(self.shape[0], 1), _MIN_BLOCK_COLUMNS)
        return stepped_slices(self.shape[1], step) if self.shape[1] > 3 * step else []

    @cached
    def flat(self) -> tuple[Array, int, Array]:
        """For kernels: the flat values, their row stride, and the weights or an empty array."""
        values, stride = dense.flatten(self.values)
        weights = self.stored_weights
        return values, stride, values[:0] if weights is None else dense.flatten(weights)[0]

    @cached
    def tiles(self) -> tuple[Array, Array]:
        """The tiles for `dot_Xt` and those for `dot_X`. They are empty unless `tiled`."""
        (values, stride, _), empty = self.flat, np.empty(0, self.dtype)
        return dense.tile_matrix(values, stride, *self.shape) if self.tiled else (empty, empty)

    @cached
    def squared_norm(self) -> float:
        """The sum of X², with the entry weights and the sample weights."""
        values, stride, _ = self.flat
        if stride == self.shape[1] and self.sample_weight is None and not self.weights_vary:
            return dense.vdot(values, values)
        return weighted_sum(self.row_squares, self.sample_weight)

    @cached
    def row_squares(self) -> Array:
        return np.einsum("ij,ij->i", self.values, self.X)

    def row_sums(self) -> Array:
        return np.einsum("ij->i", self.values)

    def row_counts(self) -> Array:
        """Count each row's non-zeros. For a weight matrix, those are the observed entries."""
        return np.count_nonzero(self.values, axis=1)

    def with_values(self, values: Array) -> DenseRows:
        return DenseRows(values)

    def scale_rows(self, values: Array, factors: Array) -> Array:
        return np.multiply(values, factors[:, None], order="C")

    def spread_columns(self, numbers: Array) -> Array:
        """Give each entry the number of its column. Broadcasting does that."""
        return numbers

    def take_rows(self, keep: Array | slice) -> DenseRows:
        weights = self.weight_matrix and DenseRows(self.weight_matrix.values[keep])
        rows = DenseRows(self.values[keep], weights)
        rows.weights_vary = self.weights_vary
        return rows

    def dense_pieces(self) -> Iterator[tuple[slice, DenseRows]]:
        slices = stepped_slices(self.shape[0], _PIECE_ENTRIES // self.shape[1])
        return ((rows, self.take_rows(rows)) for rows in slices)

    def dot_Xt(self, H: Factor) -> Array:
        """Return ``H @ values.T``, of shape (rank, n_rows)."""
        if self.tiled and HAS_FMA and len(H.array) <= _MAX_TILED_RANK:
            return dense.tiled_product(H.array, self.tiles[0], self.shape[0])
        if self.shape[1] < 192 or (self.dtype == np.float64 and not self.column_blocks):
            return H.array @ self.values.T
        # In float32, BLAS is quicker this way round, by more than the transposition costs.
        blocks = self.column_blocks or [slice(None)]
        parts = parallel_map(lambda at: self.values[:, at] @ H.array[:, at].T, blocks)
        return np.ascontiguousarray(sum(parts[1:], parts[0]).T)

    def dot_X(self, W: Factor) -> Array:
        """Return ``W @ values``, of shape (rank, n_features)."""
        if self.tiled and HAS_FMA and len(W.array) <= _MAX_TILED_RANK:
            return dense.tiled_product(W.array, self.tiles[1], self.shape[1])
        if not (blocks := self.column_blocks):
            return W.array @ self.values
        out = np.empty((len(W.array), self.shape[1]), self.dtype)
        parallel_map(lambda at: np.matmul(W.array, self.values[:, at], out=out[:, at]), blocks)
        return out

    def row_grams(self, H: Factor, rows: slice) -> Array:
        """For a weight matrix: return ``H @ diag(row) @ H.T`` for some rows, in float64."""
        packed = self.values[rows] @ H.pair_products.array.T
        return packed.astype(np.float64, copy=False).take(pair_index(len(H.array)), axis=1)

    @cached
    def unobserved(self) -> SparseRows:
        """For a weight matrix: rows that store a 1 wherever the weight is 0."""
        (n_rows, n_features), places = self.shape, np.flatnonzero(self.values == 0)
        indptr = np.searchsorted(places, np.arange(n_rows + 1) * n_features).astype(np.uint64)
        indices = (places % n_features).astype(np.uint32)
        return SparseRows(indptr, indices, np.ones(len(places), self.dtype), n_features)

    # These two serve a dense shard among sparse ones.

    def dot_Xt_packed(self, packed_H: Array, rank: int) -> Array:
        return self.dot_Xt(Factor(sparse.unpack(packed_H, rank)))

    def dot_X_packed(self, W: Factor) -> Array:
        return sparse.pack(self.dot_X(W))


class SparseRows:
    """CSR rows, with the methods of `DenseRows`. Values for "each entry" are for the stored ones.

    The `weight_matrix` is `SparseRows` if only stored entries are observed, and `RankOneWeights`
    if the zeros that are not stored are observed too.
    """

    sample_weight: Array | None = None
    weights_vary = False
    stored_weights: Array | None = None
    stacked: sparse.Blocks | None = None  # A copy in blocks of columns, if the rows are long.

    def __init__(self, indptr: Array, indices: Array, values: Array, n_features: int) -> None:
        self.indptr, self.indices, self.values = indptr, indices, values
        self.csr, self.shape = (indptr, indices, values), (len(indptr) - 1, n_features)
        self.dtype, self.n_stored = values.dtype, len(values)
        self.weight_matrix: SparseRows | RankOneWeights | None = None
        self.edges: Sequence[int] = (0, n_features)  # Of the blocks of columns.

    def __sizeof__(self) -> int:
        return self.values.nbytes + self.indices.nbytes + sys.getsizeof(self.weight_matrix)

    @cached
    def positions(self) -> Array:
        """For each of the `edges`, the positions at which the rows reach it."""
        return np.stack([self.indptr[:-1], self.indptr[1:]])

    def split_columns(self, stack: bool) -> None:
        """Cut wide rows into blocks for threads and, if `stack`, copy long ones for the cache.

        The indices must be sorted. Only the copy changes the rounding, and it ignores the threads.
        """
        n_rows, n_features = self.shape
        most_blocks = self.n_stored // (_MIN_BLOCK_ENTRIES * n_rows or 1)
        n_blocks = min(round(n_features / _CACHED_COLUMNS), most_blocks)
        if not (stack := stack and n_blocks > 1):
            n_blocks = min(n_features // _MIN_BLOCK_COLUMNS, _MAX_SPARSE_BLOCKS)
        if stack or (n_blocks > 1 and n_threads() > 1):
            edges = np.linspace(0, n_features, n_blocks + 1).astype(np.intp)
            out = np.empty((n_blocks + 1, n_rows), np.uint64)
            split_range(sparse.find_block_starts, n_rows, self._row_cost(1), self.csr, edges, out)
            self.edges, self.positions = edges.tolist(), out
            if isinstance(weights := self.weight_matrix, SparseRows):
                weights.edges, weights.positions = self.edges, out
            self.stacked = sparse.stack_blocks(self.csr, out) if stack else None

    def _blocks(self, start: int = 0, stop: int | None = None) -> sparse.Blocks:
        """Return the entries between two of the `edges`, or else all, for the kernels."""
        if (stacked := self.stacked) is not None:
            begins, ends = stacked.begins[start:stop], stacked.ends[start:stop]
            return stacked._replace(begins=begins, ends=ends)
        begins, ends = self.positions[start], self.positions[-1 if stop is None else stop]
        return sparse.Blocks(begins[None], ends[None], self.indices, self.values)

    def _row_cost(self, rank: int) -> int:
        """Estimate the time of one row's product, in multiply-adds."""
        return (2 * self.n_stored // max(self.shape[0], 1) + 16) * sparse.padded_rank(rank)

    @property
    def X(self) -> Array:
        weights = self.stored_weights
        if weights is None or not self.weights_vary:
            return self.values
        return divide_by_weights(self.values, weights)

    @cached
    def squared_norm(self) -> float:
        return dense.vdot(self.times_sample_weight(self.values), self.X)

    @cached
    def _sample_weight_of_entries(self) -> Array:
        assert self.sample_weight is not None
        return np.repeat(self.sample_weight, self.row_counts())

    def times_sample_weight(self, values: Array) -> Array:
        return values if self.sample_weight is None else values * self._sample_weight_of_entries

    def row_sums(self) -> Array:
        sums = np.zeros(self.shape[0], self.dtype)
        filled = self.indptr[:-1] < self.indptr[1:]
        sums[filled] = np.add.reduceat(self.values, self.indptr[:-1][filled].astype(np.intp))
        return sums

    def row_counts(self) -> Array:
        return np.diff(self.indptr.astype(np.intp))

    def with_values(self, values: Array) -> SparseRows:
        """Return unweighted rows that store other values at the same positions."""
        rows = SparseRows(self.indptr, self.indices, values, self.shape[1])
        rows.edges, rows.positions = self.edges, self.positions
        return rows

    def with_weights(self, values: Array, weights: Array) -> SparseRows:
        """Return rows in which just these positions are observed, with the given weights."""
        rows = self.with_values(values)
        rows.stored_weights, rows.weight_matrix = weights, self.with_values(weights)
        rows.weights_vary = True
        return rows

    def scale_rows(self, values: Array, factors: Array) -> Array:
        return values * np.repeat(factors, self.row_counts())

    def spread_columns(self, numbers: Array) -> Array:
        return numbers[self.indices]

    def take_rows(self, keep: Array) -> SparseRows:
        """Return the rows where `keep` is true. Only stored entries may be observed."""
        assert self.stored_weights is not None
        lengths = self.row_counts()
        stored = np.repeat(keep, lengths)
        indptr = np.append(0, lengths[keep].cumsum())
        indices, values = self.indices[stored], self.values[stored]
        rows = SparseRows(indptr.astype(np.uint64), indices, values, self.shape[1])
        return rows.with_weights(values, self.stored_weights[stored])

    def take_entries(self, keep: Array) -> SparseRows:
        indptr = np.concatenate([[0], np.cumsum(keep)])[self.indptr].astype(np.uint64)
        return SparseRows(indptr, self.indices[keep], self.values[keep], self.shape[1])

    def dense_pieces(self) -> Iterator[tuple[slice, DenseRows]]:
        """Yield a few dense rows at a time, for the losses that depend on every entry of W H."""
        for rows in stepped_slices(self.shape[0], _PIECE_ENTRIES // self.shape[1]):
            piece = DenseRows(self.toarray(rows))
            if self.weight_matrix is not None:
                piece.weight_matrix = DenseRows(self.weight_matrix.toarray(rows))
            piece.weights_vary = self.weights_vary
            yield rows, piece

    def toarray(self, rows: slice) -> Array:
        indptr = self.indptr[rows.start : rows.stop + 1].astype(np.intp)
        stored = slice(indptr[0], indptr[-1])
        out = np.zeros((len(indptr) - 1, self.shape[1]), self.dtype)
        row_indices = np.repeat(np.arange(len(out)), np.diff(indptr))
        out[row_indices, self.indices[stored]] = self.values[stored]
        return out

    def dot_Xt(self, H: Factor) -> Array:
        return self.dot_Xt_packed(H.packed, len(H.array))

    def dot_Xt_packed(self, packed_H: Array, rank: int) -> Array:
        """Return `dot_Xt` of a factor that is given in its packed form."""
        n_rows, out = self.shape[0], np.empty((rank, self.shape[0]), self.dtype)
        packed = sparse.empty_packed(rank, n_rows, self.dtype)
        blocks, width = self._blocks(), sparse.vector_width(packed)

        def multiply(start: int, stop: int) -> None:
            sparse.csr_product(blocks, packed_H, width, packed, start, stop)
            sparse.transpose(out, packed, False, start, stop)

        split_range(multiply, n_rows, self._row_cost(rank))
        return out

    def dot_X(self, W: Factor) -> Array:
        out = np.empty((len(W.array), self.shape[1]), self.dtype)
        self.dot_X_packed(W, out)
        return out

    def dot_X_packed(self, W: Factor, unpacked: Array | None = None) -> Array:
        """Return `dot_X` packed. Each thread owns whole columns, so threads change no sum."""
        rank, codes, n_blocks = len(W.array), W.packed, len(self.edges) - 1
        out = sparse.empty_packed(rank, self.shape[1], self.dtype)
        width = sparse.vector_width(out)

        def multiply(start: int, stop: int) -> None:
            first, last = self.edges[start], self.edges[stop]
            out[first:last] = 0
            sparse.csr_transposed_product(self._blocks(start, stop), codes, width, out)
            if unpacked is not None:
                sparse.transpose(unpacked, out, False, first, last)

        cost = self._row_cost(rank) * self.shape[0] + 32 * out.size
        split_range(multiply, n_blocks, cost // n_blocks, multiple=1)
        return out

    def fitted(self, W: Factor, H: Factor) -> Array:
        """Return the entries of W H at the stored positions."""
        out = np.empty_like(self.values)
        arguments = self.csr, W.packed, H.packed, sparse.vector_width(H.packed), out
        split_range(sparse.csr_fitted, self.shape[0], self._row_cost(len(H.array)), *arguments)
        return out

    def row_grams(self, H: Factor, rows: slice) -> Array:
        """For a weight matrix: return ``H @ diag(row) @ H.T`` for some rows, in float64."""
        numbers, rank = np.arange(*rows.indices(self.shape[0])), len(H.array)
        out = np.empty((len(numbers), rank, H.packed.shape[1]), self.dtype)
        arguments = self.csr, numbers, H.packed, out
        cost = rank * self._row_cost(rank)
        split_range(sparse.csr_row_grams, len(out), cost, *arguments, multiple=1)
        return out[:, :, :rank].astype(np.float64, order="C")

    @cached
    def by_length(self) -> Array:
        """The rows' numbers, in the order of their lengths."""
        return np.argsort(self.row_counts(), kind="stable")

    @cached
    def transposed_weights(self) -> SparseRows:
        """The transposed `weight_matrix`, with the sample weights in it."""
        assert self.stored_weights is not None
        weights = self.times_sample_weight(self.stored_weights)
        indices, indptr = self.indices.view(np.int32), self.indptr.astype(np.intp)
        columns = sp.csr_array((weights, indices, indptr), self.shape).tocsc()
        indptr, indices = columns.indptr.astype(np.uint64), columns.indices.astype(np.uint32)
        return SparseRows(indptr, indices, columns.data, self.shape[0])

    def ratio_product(
        self, W: Factor, H: Factor, floor: float, relative_floor: float, for_codes: bool
    ) -> tuple[Array, Array]:
        """Return `dot_Xt` if `for_codes`, or else `dot_X`, of R = X / (W H).

        Also return the entries of R, in the order of the `stacked` copy if there is one.
        """
        n_rows, n_features = self.shape
        rank = len(W.array)
        ratios = np.empty_like(self.values)
        # One pass can form R and sum its columns, but only on one thread.
        serial = not for_codes and (n_threads() == 1 or len(self.edges) == 2)
        for_W = sparse.empty_packed(rank, n_rows * for_codes, self.dtype)
        for_H = sparse.empty_packed(rank, n_features, self.dtype) if serial else for_W[:0]
        for_H.fill(0)
        factors = W.packed, H.packed, W.weighted.packed, sparse.vector_width(for_W)
        arguments = self._blocks(), *factors, floor, relative_floor, ratios, for_W, for_H
        cost = 0 if serial else 2 * self._row_cost(rank)
        split_range(sparse.csr_ratios, n_rows, cost, *arguments)
        if for_codes or serial:
            return sparse.unpack(for_W if for_codes else for_H, rank), ratios
        R = self.with_values(ratios)
        R.stacked = self.stacked and self.stacked._replace(values=ratios)
        return R.dot_X(W.weighted), ratios


@dataclass(frozen=True)
class RankOneWeights:
    """The weights ``np.outer(of_rows, of_columns)``, but 0 where `unobserved` stores a 1."""

    unobserved: SparseRows
    of_rows: Array
    of_columns: Array

    def dot_Xt(self, H: Factor) -> Array:
        H = Factor(H.array * self.of_columns)
        return _difference(H.row_sums, self.unobserved.dot_Xt(H), H.array.dtype) * self.of_rows

    def dot_X(self, W: Factor) -> Array:
        W = Factor(W.array * self.of_rows)
        return _difference(W.row_sums, self.unobserved.dot_X(W), W.array.dtype) * self.of_columns

    def row_grams(self, H: Factor, rows: slice) -> Array:
        H = Factor(H.array * np.sqrt(self.of_columns))
        grams = _difference(H.exact_gram, self.unobserved.row_grams(H, rows), H.array.dtype)
        return grams * self.of_rows[rows, None, None]

    def toarray(self, rows: slice) -> Array:
        return (1 - self.unobserved.toarray(rows)) * np.outer(self.of_rows[rows], self.of_columns)

    def row_counts(self) -> Array:
        is_positive = Factor((self.of_columns > 0)[None].astype(self.unobserved.dtype))
        counts = np.count_nonzero(self.of_columns) - self.unobserved.dot_Xt(is_positive)[0]
        return counts * (self.of_rows > 0)


Rows = DenseRows | SparseRows


def _difference(total: Array, part: Array, dtype: np.dtype) -> Array:
    """Return ``total - part``, with 0 where that is only the rounding of `dtype`."""
    rest = total - part
    rest[abs(rest) < 100 * np.finfo(dtype).eps * abs(total)] = 0
    return rest


def stepped_slices(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into runs of `step`, or of 1 if that is 0."""
    return [slice(*ends) for ends in pairwise([*range(0, length, step or 1), length])]


def gram_slices(n_rows: int, rank: int) -> list[slice]:
    """Cut the rows into runs whose Gram matrices take little memory."""
    return stepped_slices(n_rows, _MAX_GRAM_ENTRIES // rank**2)


def divide_by_weights(values: Array, weights: Array) -> Array:
    return values / np.maximum(weights, np.finfo(weights.dtype).tiny)


def weighted_sum(values: Array, weights: Array | None = None) -> float:
    return float((values if weights is None else values * weights).sum(dtype=np.float64))


def only_stored_observed(rows: Rows) -> TypeGuard[SparseRows]:
    """Whether the rows are sparse, and the entries that they do not store are missing."""
    return isinstance(rows.weight_matrix, SparseRows)


def row_weights(rows: Rows) -> Array:
    """Return the sum of each row's entry weights."""
    if rows.weight_matrix is None:
        return np.full(rows.shape[0], rows.shape[1], rows.dtype)
    return rows.weight_matrix.dot_Xt(Factor(np.ones((1, rows.shape[1]), rows.dtype)))[0]


def column_weights(rows: Rows) -> Array:
    """Return the sum of each column's entry weights, each times its row's sample weight."""
    return _column_sums(rows, rows.weight_matrix)


def column_counts(rows: Rows) -> Array:
    """Return the number of observed entries in each column, counted with the sample weights."""
    weights = rows.weight_matrix
    if isinstance(weights, RankOneWeights):
        sides = (np.sign(side) for side in (weights.of_rows, weights.of_columns))
        return _column_sums(rows, RankOneWeights(weights.unobserved, *sides))
    return _column_sums(rows, weights and weights.with_values(np.sign(weights.values)))


def _column_sums(rows: Rows, matrix: Rows | RankOneWeights | None) -> Array:
    of_rows = (
        np.ones(rows.shape[0], rows.dtype) if rows.sample_weight is None else rows.sample_weight
    )
    if matrix is None:
        return np.full(rows.shape[1], of_rows.sum(dtype=np.float64))
    return matrix.dot_X(Factor(of_rows[None]))[0].astype(np.float64)
