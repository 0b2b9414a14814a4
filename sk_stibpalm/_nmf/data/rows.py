"""A factor, and what the products with X derive from it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeGuard, TypeVar

import numpy as np

from ..._runtime.threads import n_threads, parallel_map, split_range
from ..kernels import dense as products
from ..kernels import sparse
from ..kernels.dense import Flat, inner, lay_out, product
from ..kernels.hals import multiply_columns
from ..kernels.simd import HAS_FMA

S = TypeVar("S")
T = TypeVar("T")


class once(Generic[S, T]):
    """functools.cached_property, which before Python 3.12 makes all threads take turns."""

    def __init__(self, derive: Callable[[S], T]) -> None:
        self.derive = derive

    def __get__(self, owner: S, _: type | None = None) -> T:
        if owner is None:
            raise AttributeError(self.derive.__name__)
        value = vars(owner)[self.derive.__name__] = self.derive(owner)
        return value


class Factor:
    """A C-contiguous (rank, items) array, and what has been derived from it so far.

    Sums over the items count each as often as `sample_weight` says.
    """

    def __init__(self, array: np.ndarray, sample_weight: np.ndarray | None = None) -> None:
        self.array, self.sample_weight = array, sample_weight

    def __reduce__(self) -> tuple:
        return Factor, (
            self.array,
            self.sample_weight,
        )  # Only the factor travels between processes.

    @property
    def weighted_by_sample(self) -> "Factor":
        """Each item times its count."""
        return self if self.sample_weight is None else self._counted

    @once
    def _counted(self) -> "Factor":
        return Factor(self.array * self.sample_weight)

    def part(self, items: slice) -> "Factor":
        sample_weight = None if self.sample_weight is None else self.sample_weight[items]
        return Factor(np.ascontiguousarray(self.array[:, items]), sample_weight)

    @once
    def gram(self) -> np.ndarray:
        if self.sample_weight is None:
            return products.gram(self.array)
        return products.gram(self.array * np.sqrt(self.sample_weight))

    @once
    def exact_gram(self) -> np.ndarray:
        """Without the rounding of float32, which could make it indefinite."""
        return self.gram if self.array.itemsize == 8 else products.gram(self.array.astype(float))

    @once
    def packed(self) -> np.ndarray:
        return sparse.pack(self.array)

    @once
    def sums(self) -> np.ndarray:
        out = np.empty((len(self.array), 1), self.array.dtype)
        products.row_sums(self.weighted_by_sample.array, out)
        return out

    @once
    def peaks(self) -> np.ndarray:
        """The largest size in each row."""
        return np.abs(self.array).max(axis=1)

    @once
    def pairs(self) -> "Factor":
        """The product of every two components, in the order of `numpy.triu_indices`."""
        rank, table = len(self.array), pair_table(len(self.array))
        out = np.empty((rank * (rank + 1) // 2, self.array.shape[1]), self.array.dtype)
        for k, row in enumerate(self.weighted_by_sample.array):
            np.multiply(row, self.array[k:], out=out[table[k, k] : table[k, -1] + 1])
        return Factor(out)


@cache
def pair_table(rank: int) -> np.ndarray:
    """Where entry (k, j) of a symmetric matrix lies in its packed upper triangle."""
    table = np.empty((rank, rank), np.intp)
    k, j = np.triu_indices(rank)
    table[k, j] = table[j, k] = np.arange(len(k))
    return table


def pair_product(triangles: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each column of x, times the symmetric matrix packed in that column of `triangles`."""
    x, out = np.ascontiguousarray(x), np.empty(x.shape, x.dtype)
    matrices = np.ascontiguousarray(triangles, x.dtype), pair_table(len(x))
    split_range(multiply_columns, x.shape[1], 8 * len(x) ** 2, *matrices, x, out)
    return out


# A shard of dense rows, ready for arithmetic.


# The entries of W H that are formed at a time.
_PIECE = 1 << 17
# Above this rank, BLAS makes up for its own copying of X.
_TILED_RANK = 128
# A wide shard goes to BLAS in blocks of columns of about this many entries, for threads to share.
_BLOCK = 1 << 19


class DenseRows:
    """`weight_matrix` holds the entries' weights, 0 for the unobserved, and `values` X times those."""

    sample_weight: np.ndarray | None = None  # How often each row counts.
    weights_vary = False  # The mask has other weights than 0 and 1.

    def __init__(
        self, values: np.ndarray, weight_matrix: "DenseRows | None" = None, tiled: bool = False
    ) -> None:
        self.values, self.weight_matrix, self.tiled = values, weight_matrix, tiled
        self.shape, self.dtype, self.n_stored = values.shape, values.dtype, values.size

    def __reduce__(self) -> tuple:
        weights = {"sample_weight": self.sample_weight, "weights_vary": self.weights_vary}
        return DenseRows, (self.values, self.weight_matrix, self.tiled), weights

    def __sizeof__(self) -> int:  # Dask sends a task to where its largest input lies.
        return self.values.nbytes + sys.getsizeof(self.weight_matrix)

    @once
    def blocks(self) -> list[slice]:
        """Empty but for a large, wide shard. BLAS rounds by the shape, so the cores have no say."""
        step = max(_BLOCK // max(self.shape[0], 1), 1024)
        starts = range(0, self.shape[1], step)
        return [slice(at, at + step) for at in starts] if len(starts) > 3 else []

    @once
    def flat(self) -> Flat:
        return Flat.of(self.values)

    @once
    def tiles(self) -> tuple[np.ndarray, np.ndarray]:
        """By row and by column. They are empty unless `tiled`."""
        empty = np.empty(0, self.dtype)
        return lay_out(self.flat, *self.shape) if self.tiled else (empty, empty)

    @once
    def arrays(self) -> tuple[np.ndarray, int, np.ndarray]:
        """The memory, its step, and the mask's memory, which is empty if there is none."""
        return *self.flat, self.flat.memory[
            :0
        ] if self.weight_matrix is None else self.weight_matrix.flat.memory

    @once
    def squared_norm(self) -> float:
        """With the weights of the entries and of the rows."""
        memory, step = self.flat
        if step == self.shape[1] and self.sample_weight is None and not self.weights_vary:
            return inner(memory, memory)
        return counted_sum(self.row_squares, self.sample_weight)

    @once
    def row_squares(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.values, self.X)

    @property
    def weights(self) -> np.ndarray | None:
        return None if self.weight_matrix is None else self.weight_matrix.values

    def holding(self, values: np.ndarray) -> "DenseRows":
        return DenseRows(values)

    def by_rows(self, stored: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """A number for each entry, times that of its row."""
        return np.multiply(stored, factors[:, None], order="C")

    def by_columns(self, numbers: np.ndarray) -> np.ndarray:
        """For each entry, the number of its column."""
        return numbers

    @property
    def X(self) -> np.ndarray:
        """Without the weights."""
        return (
            unweighted(self.values, self.weight_matrix.values)
            if self.weight_matrix and self.weights_vary
            else self.values
        )

    def n_observed(self) -> np.ndarray:
        """In each row, if these rows are a mask."""
        return np.count_nonzero(self.values, axis=1)

    def chosen(self, keep: np.ndarray | slice) -> "DenseRows":
        """Some of the rows."""
        rows = DenseRows(
            self.values[keep], self.weight_matrix and DenseRows(self.weight_matrix.values[keep])
        )
        rows.weights_vary = self.weights_vary
        return rows

    def dot_Xt(self, H: Factor) -> np.ndarray:
        """``H @ X.T``."""
        if self.tiled and HAS_FMA and len(H.array) <= _TILED_RANK:
            return product(self.tiles[0], H.array, self.shape[0])
        if self.shape[1] < 192 or (self.dtype == np.float64 and not self.blocks):
            return H.array @ self.values.T
        # In float32, BLAS is quicker this way round, by more than the copy costs.
        parts = parallel_map(
            lambda at: self.values[:, at] @ H.array[:, at].T, self.blocks or [slice(None)]
        )
        return np.ascontiguousarray(sum(parts[1:], parts[0]).T)

    def dot_X(self, W: Factor) -> np.ndarray:
        """``W @ X``."""
        if self.tiled and HAS_FMA and len(W.array) <= _TILED_RANK:
            return product(self.tiles[1], W.array, self.shape[1])
        if not self.blocks:
            return W.array @ self.values
        out = np.empty((len(W.array), self.shape[1]), self.dtype)
        parallel_map(lambda at: np.matmul(W.array, self.values[:, at], out=out[:, at]), self.blocks)
        return out

    def dot_Xt_packed(self, H: np.ndarray, rank: int) -> np.ndarray:
        """With `gather_packed`, for a dense block among sparse ones."""
        return self.dot_Xt(Factor(sparse.unpack(H, rank)))

    def dot_X_packed(self, W: Factor) -> np.ndarray:
        return sparse.pack(self.dot_X(W))

    def row_sums(self) -> np.ndarray:
        return np.einsum("ij->i", self.values)

    def pieces(self) -> Iterator[tuple[slice, "DenseRows"]]:
        return ((rows, self.chosen(rows)) for rows in row_slices(self.shape))


def unweighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return values / np.maximum(weights, np.finfo(weights.dtype).tiny)


def counted_sum(each: np.ndarray, sample_weight: np.ndarray | None) -> float:
    return float((each if sample_weight is None else each * sample_weight).sum(dtype=np.float64))


def row_slices(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(_PIECE // shape[1], 1)
    return (slice(at, min(at + step, shape[0])) for at in range(0, shape[0], step))


# A shard of sparse rows, ready for arithmetic.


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


# The two kinds of shard, which have the same products.


Rows = DenseRows | SparseRows


def stored_only(rows: Rows) -> TypeGuard[SparseRows]:
    """Whether the stored entries are all that was observed."""
    return isinstance(rows.weight_matrix, SparseRows)


def row_weights(rows: Rows) -> np.ndarray:
    """The summed weights of each row's entries."""
    if rows.weight_matrix is None:
        return np.full(rows.shape[0], rows.shape[1], rows.dtype)
    return rows.weight_matrix.dot_Xt(Factor(np.ones((1, rows.shape[1]), rows.dtype)))[0]


def total_weight(rows: Rows) -> float:
    """That of all entries, with each row's own."""
    return counted_sum(row_weights(rows), rows.sample_weight)
