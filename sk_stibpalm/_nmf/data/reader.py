"""From a block of checked data to rows in working units."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._runtime.threads import split_range
from ..._types import Precision
from ..loops.weights import weigh
from .rows import AllBut, DenseRows, Rows, SparseRows
from .weights import Entries, RawRows


def unread(block: RawRows) -> RawRows:
    """In place of a `Reader`, for tasks that want the rows as they are stored."""
    return block


def _in_rising_runs(values: np.ndarray) -> bool:
    first, last = values.strides[0], values.strides[-1]
    return values.flags.aligned and last == values.itemsize and first >= last * values[:1].size


@dataclass(frozen=True)
class Reader:
    """Turns a block of checked data into `Rows`: divided by `scale`, and in `dtype`."""

    dtype: Precision
    scale: float
    missing: float | None = None
    tiled: bool = False  # The rows may be laid out for many products, which copies dense ones.
    has_entry_weights: bool = (
        False  # Entries have weights: 0 and 1, unless the block brings others.
    )
    max_weight: float = 1.0  # Those are divided by this.

    def __call__(self, block: RawRows) -> Rows:
        plain = block.entries is None and not self.has_entry_weights
        entries = Entries(block.X, None, None) if plain else block.spelled_out(self.missing)
        rows = self._dense(entries) if isinstance(entries.X, np.ndarray) else self._sparse(entries)
        rows.sample_weight = (
            None if block.sample_weight is None else block.sample_weight.astype(self.dtype)
        )
        rows.weights_vary = self.has_entry_weights and block.entries is not None
        return rows

    def _convert(self, values: np.ndarray) -> np.ndarray:
        if self.scale == 1 and values.dtype == self.dtype and _in_rising_runs(values):
            return values
        out = np.empty(values.shape, self.dtype)
        # Dividing is exact for the largest entry and safe for denormal ones, but slower.
        moderate = 1e-30 < self.scale < 1e30
        scale, by = (np.multiply, 1 / self.scale) if moderate else (np.divide, self.scale)
        work = values.dtype if moderate and values.dtype == self.dtype else np.float64

        def convert(start: int, stop: int) -> None:
            scale(values[start:stop], by, out=out[start:stop], dtype=work, casting="unsafe")

        split_range(convert, len(values), 32 * values[:1].size, multiple=1)
        return out

    def _weighed(self, X: np.ndarray, V: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """The values times their weights, the weights, and the rows' squared norms."""
        missing = np.nan if self.missing is None else self.missing
        with np.errstate(over="ignore"):  # The marker is rounded as the values are.
            missing = float(X.dtype.type(missing) if X.dtype.kind == "f" else missing)
        values, weight_matrix = np.empty(X.shape, self.dtype), np.empty(X.shape, self.dtype)
        given = _native(X, X.shape), _native(np.ones(1) if V is None else V, X.shape)
        numbers = missing, float(self.scale), float(self.max_weight)
        squares = np.empty(len(given[0]))
        weigh(*given, numbers, (np.atleast_2d(values), np.atleast_2d(weight_matrix), squares))
        return values, weight_matrix, squares

    def _dense(self, entries: Entries) -> DenseRows:
        if not self.has_entry_weights:
            return DenseRows(self._convert(entries.X), None, self.tiled)
        values, weight_matrix, squares = self._weighed(entries.X, entries.stored)
        rows = DenseRows(values, DenseRows(weight_matrix), self.tiled)
        rows.row_squares = squares
        return rows

    def _sparse(self, entries: Entries) -> SparseRows:
        X: sp.csr_array = entries.X
        stored, omitted = entries[1:]
        values, weight_matrix = (
            self._weighed(X.data, stored)[:2]
            if self.has_entry_weights
            else (self._convert(X.data), None)
        )
        # Unsigned indices spare the compiled loops their tests for negative ones.
        indices = np.require(X.indices, np.int32, ["C", "W"]).view(np.uint32)
        values = np.require(values, requirements=["C", "W"])
        rows = SparseRows(X.indptr.astype(np.uint64), indices, values, X.shape[1])
        if weight_matrix is not None and omitted is None:
            rows, weight_matrix = rows.select(weight_matrix > 0), weight_matrix[weight_matrix > 0]
        if self.tiled:
            rows.cut()
        if weight_matrix is None:
            return rows
        rows.weights = weight_matrix
        if omitted is None:
            rows.weight_matrix = rows.holding(weight_matrix)
        else:
            top = float(omitted[0].max(initial=0)) or 1.0
            sides = omitted[0] / top, omitted[1] * (top / self.max_weight)
            sides = sides[0].astype(self.dtype), sides[1].astype(self.dtype)
            rows.weight_matrix = AllBut(
                rows.holding(np.ones_like(values)).select(weight_matrix == 0), *sides
            )
        return rows


def _native(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Read-only, in two dimensions and in floats that compiled code can read."""
    plain = array.dtype in (np.float32, np.float64) and array.flags.aligned
    return np.atleast_2d(np.broadcast_to(array if plain else array.astype(np.float64), shape))
