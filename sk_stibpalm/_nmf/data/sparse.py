"""A shard of sparse rows, ready for arithmetic."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._runtime.threads import n_threads, split_range
from ..loops import sparse
from ..loops.products import inner
from .dense import DenseRows, row_slices, unweighted
from .factor import Factor, once

# Columns are cut into blocks of at least this many, for threads to share.
_MIN_BLOCK_COLUMNS, _MOST_BLOCKS = 1024, 16


class SparseRows:
    """CSR rows, which are weighted as `DenseRows` are.

    `weight_matrix` is None, the stored places, or `AllBut` some places.
    """

    sample_weight: np.ndarray | None = None
    weights_vary = False
    weights: np.ndarray | None = None  # The mask at the stored places.

    def __init__(
        self, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, n_features: int
    ) -> None:
        self.indptr, self.indices, self.values = indptr, indices, values
        self.csr, self.shape = (indptr, indices, values), (len(indptr) - 1, n_features)
        self.dtype, self.n_stored = values.dtype, len(values)
        self.weight_matrix: SparseRows | AllBut | None = None
        # The edges of the blocks of columns, and where each row reaches each of them.
        self.edges: Sequence[int] = (0, n_features)
        self.cuts: Sequence[np.ndarray] = (indptr[:-1], indptr[1:])

    def cut(self) -> None:
        """Let threads share `gather`, if the rows are wide. Their indices must be sorted."""
        (n_rows, n_features), count = (
            self.shape,
            min(self.shape[1] // _MIN_BLOCK_COLUMNS, _MOST_BLOCKS),
        )
        if count > 1 and n_threads() > 1:
            edges = np.linspace(0, n_features, count + 1).astype(np.intp)
            cuts = np.empty((count + 1, n_rows), np.uint64)
            split_range(sparse.cut_rows, n_rows, self._cost(1), self.csr, edges, cuts)
            self.edges, self.cuts = edges.tolist(), list(cuts)

    def _cost(self, rank: int) -> int:
        """Of a row's product, in multiply-adds."""
        return (2 * self.n_stored // max(self.shape[0], 1) + 16) * sparse.padded_rank(rank)

    @once
    def squared_norm(self) -> float:
        return inner(self.weighted_by_sample(self.values), self.X)

    @property
    def X(self) -> np.ndarray:
        """The stored values without their weights."""
        return self.values if self.weights is None else unweighted(self.values, self.weights)

    @once
    def _entry_counts(self) -> np.ndarray:
        assert self.sample_weight is not None
        return np.repeat(self.sample_weight, self.n_observed())

    def weighted_by_sample(self, stored: np.ndarray) -> np.ndarray:
        """A number for each stored entry, times the count of its row."""
        return stored if self.sample_weight is None else stored * self._entry_counts

    def n_observed(self) -> np.ndarray:
        """In each row, if these rows are a mask."""
        return np.diff(self.indptr.astype(np.intp))

    def chosen(self, keep: np.ndarray) -> "SparseRows":
        """The rows where `keep` is true. Only stored entries may be observed."""
        assert self.weights is not None
        stored = np.repeat(keep, lengths := self.n_observed())
        indptr = np.append(0, lengths[keep].cumsum()).astype(np.uint64)
        rows = SparseRows(indptr, self.indices[stored], self.values[stored], self.shape[1])
        return rows.weighted(rows.values, self.weights[stored])

    def by_rows(self, stored: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """A number for each stored entry, times that of its row."""
        return stored * np.repeat(factors, self.n_observed())

    def by_columns(self, numbers: np.ndarray) -> np.ndarray:
        """For each stored entry, the number of its column."""
        return numbers[self.indices]

    def weighted(self, values: np.ndarray, weights: np.ndarray) -> "SparseRows":
        """Rows that observe just these places."""
        rows = self.holding(values)
        rows.weights, rows.weight_matrix, rows.weights_vary = weights, self.holding(weights), True
        return rows

    def __sizeof__(self) -> int:
        return self.values.nbytes + self.indices.nbytes + sys.getsizeof(self.weight_matrix)

    def holding(self, values: np.ndarray) -> "SparseRows":
        rows = SparseRows(self.indptr, self.indices, values, self.shape[1])
        rows.edges, rows.cuts = self.edges, self.cuts
        return rows

    def select(self, keep: np.ndarray) -> "SparseRows":
        """Only the stored entries where `keep` is true."""
        indptr = np.concatenate([[0], np.cumsum(keep)])[self.indptr].astype(np.uint64)
        return SparseRows(indptr, self.indices[keep], self.values[keep], self.shape[1])

    def dot_Xt(self, H: Factor) -> np.ndarray:
        return self.dot_Xt_packed(H.packed, len(H.array))

    def dot_Xt_packed(self, H: np.ndarray, rank: int) -> np.ndarray:
        n_rows, out = self.shape[0], np.empty((rank, self.shape[0]), self.dtype)
        packed = sparse.packed_like(rank, n_rows, self.dtype)

        def some_rows(*rows: int) -> None:
            sparse.csr_product(self.csr, H, sparse.width_of(H), packed, *rows)
            sparse.transpose(out, packed, False, *rows)

        split_range(some_rows, n_rows, self._cost(rank))
        return out

    def dot_X(self, W: Factor) -> np.ndarray:
        out = np.empty((len(W.array), self.shape[1]), self.dtype)
        self.dot_X_packed(W, out)
        return out

    def dot_X_packed(self, W: Factor, unpacked: np.ndarray | None = None) -> np.ndarray:
        """Each task owns some blocks of columns, so their number changes no sum."""
        rank, codes, count = len(W.array), W.packed, len(self.edges) - 1
        out = sparse.packed_like(rank, self.shape[1], self.dtype)

        def some_blocks(start: int, stop: int) -> None:
            X = self.cuts[start], self.cuts[stop], self.indices, self.values
            columns = self.edges[start], self.edges[stop]
            sparse.csr_transposed_product(X, codes, sparse.width_of(out), out, columns)
            if unpacked is not None:
                sparse.transpose(unpacked, out, False, *columns)

        work = self._cost(rank) * self.shape[0] + 32 * out.size
        split_range(some_blocks, count, work // count, multiple=1)
        return out

    def fitted(self, W: Factor, H: Factor) -> np.ndarray:
        out = np.empty_like(self.values)
        sparse.csr_fitted(self.csr, W.packed, H.packed, sparse.width_of(H.packed), out)
        return out

    def ratio_product(
        self, W: Factor, H: Factor, floors: tuple[float, float], for_codes: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """`project` or `gather` of X / (W H), and the stored entries of that quotient."""
        (n_rows, n_features), rank, ratios = self.shape, len(W.array), np.empty_like(self.values)
        # Threads that share the rows cannot share the sums of the columns.
        at_once = not for_codes and (n_threads() == 1 or len(self.edges) == 2)
        out = sparse.packed_like(rank, n_rows * for_codes, self.dtype)
        sums = sparse.packed_like(rank, n_features, self.dtype) if at_once else out[:0]
        sums.fill(0)
        factors = W.packed, H.packed, W.weighted_by_sample.packed
        problem = self.csr, factors, sparse.width_of(out), floors, (out, sums, ratios)
        split_range(sparse.csr_ratios, n_rows, 0 if at_once else 2 * self._cost(rank), *problem)
        if for_codes or at_once:
            return sparse.unpack(out if for_codes else sums, rank), ratios
        return self.holding(ratios).dot_X(W.weighted_by_sample), ratios

    def row_sums(self) -> np.ndarray:
        sums, filled = np.zeros(self.shape[0], self.dtype), self.indptr[:-1] < self.indptr[1:]
        sums[filled] = np.add.reduceat(self.values, self.indptr[:-1][filled].astype(np.intp))
        return sums

    def pieces(self) -> Iterator[tuple[slice, DenseRows]]:
        """A few dense rows at a time, for the losses that depend on every entry of W H."""
        for rows in row_slices(self.shape):
            weight_matrix = (
                None if self.weight_matrix is None else DenseRows(self.weight_matrix.dense(rows))
            )
            piece = DenseRows(self.dense(rows), weight_matrix)
            piece.weights_vary = self.weights_vary
            yield rows, piece

    def dense(self, rows: slice) -> np.ndarray:
        indptr = self.indptr[rows.start : rows.stop + 1].astype(np.intp)
        stored = slice(indptr[0], indptr[-1])
        out = np.zeros((len(indptr) - 1, self.shape[1]), self.dtype)
        places = np.repeat(np.arange(len(out)), np.diff(indptr)), self.indices[stored]
        out[places] = self.values[stored]
        return out


@dataclass(frozen=True)
class AllBut:
    """The outer product of `rows` and `columns`, with zeros at the stored places of `holes`."""

    holes: SparseRows
    rows: np.ndarray
    columns: np.ndarray

    def dot_Xt(self, H: Factor) -> np.ndarray:
        H = Factor(H.array * self.columns)
        return _remainder(H.sums, self.holes.dot_Xt(H)) * self.rows

    def dot_X(self, W: Factor) -> np.ndarray:
        W = Factor(W.array * self.rows)
        return _remainder(W.sums, self.holes.dot_X(W)) * self.columns

    def dense(self, rows: slice) -> np.ndarray:
        return (1 - self.holes.dense(rows)) * np.outer(self.rows[rows], self.columns)

    def n_observed(self) -> np.ndarray:
        counted = Factor((self.columns > 0)[None].astype(self.holes.dtype))
        return (np.count_nonzero(self.columns) - self.holes.dot_Xt(counted)[0]) * (self.rows > 0)


def _remainder(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    rest = whole - part
    rest[abs(rest) < 100 * np.finfo(part.dtype).eps * abs(whole)] = 0  # That is only rounding.
    return rest
