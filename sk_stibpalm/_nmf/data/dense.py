"""A shard of dense rows, ready for arithmetic."""

import sys
from collections.abc import Iterator

import numpy as np

from ..._runtime.threads import parallel_map
from ..loops import sparse
from ..loops.products import inner
from ..loops.simd import HAS_FMA
from ..loops.tiles import Flat, lay_out, product
from .factor import Factor, once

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
